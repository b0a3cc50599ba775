"""The regret of the built-in rankers, in the scenarios outside the suite and on ratings."""

from collections.abc import Sequence

import pandas as pd

from docs.tables._shared import FIRST_SEED, RATINGS, comparison, data_file
from popbias_gym import benchmark

RANKERS = (
    *("dynamic-qp", "thompson", "qp", "qp-theory"),
    *("greedy", "oblivious", "popularity", "random"),
)
SEEDS = {
    "paper": 40,
    "no_popularity": 40,
    "position_only": 3,
    "unidentifiable": 40,
    "MovieTweetings": 10,
    "MovieLens": 10,
}


def measure_world(name: str, rankers: Sequence[str], jobs: int) -> pd.DataFrame:
    source = {"ratings": data_file(RATINGS[name])} if name in RATINGS else {"scenario": name}
    runs = benchmark(rankers, seeds=SEEDS[name], first_seed=FIRST_SEED, jobs=jobs, **source).runs
    return runs.assign(world=name)[["world", "ranker", "seed", "regret", "regret_second_half"]]


def measure(jobs: int) -> pd.DataFrame:
    # A missing file must show now, not after minutes of work.
    for path in RATINGS.values():
        data_file(path)
    return pd.concat(measure_world(name, RANKERS, jobs) for name in SEEDS)


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = comparison(runs, "regret", by="world")
    cells.insert(0, "Seeds", runs.groupby("world")["seed"].nunique())
    return cells.rename(index=lambda name: name if name in RATINGS else f"`{name}`")
