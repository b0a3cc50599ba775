"""The recommenders, on the scenario `returning` and on two files of ratings, equally tuned."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from docs.tables._shared import FIRST_SEED, RATINGS, comparison, data_file, number, with_tuning
from popbias_gym import SCENARIOS, benchmark
from popbias_gym.reporting.intervals import mean_interval

SEEDS = 10
PUBLISHED = ("mf", "mf+fpc", "mf-ips", "pd", "ease")
RANKERS = ("mf-qp", "mf-bayes", *PUBLISHED, "item-thompson", "popularity", "random", "myopic")
WARM_START = "MovieLens, warm start"
WORLDS = ("returning", "MovieLens", WARM_START, "MovieTweetings")
COLUMNS = ["world", "ranker", "seed", "welfare", "ndcg", "first", "best", "settings"]


def measure(jobs: int) -> pd.DataFrame:
    return pd.concat(measure_world(world, RANKERS, jobs=jobs) for world in WORLDS)


def measure_world(name: str, rankers: Sequence[str], **options: Any) -> pd.DataFrame:
    if name == WARM_START:
        options |= {"history": "ratings", "tune": 10, "tune_seeds": 1}
    file = RATINGS.get(name.partition(",")[0])
    world = {"ratings": data_file(file)} if file else {"scenario": name}
    options = {"seeds": SEEDS, "first_seed": FIRST_SEED, "tune": 20, **world, **options}
    results = benchmark(rankers, observe="ids", **options)
    return with_tuning(results, "welfare").assign(world=name)[COLUMNS]


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = comparison(runs, "welfare", by="world", decimals=3, best=max, given_truth=["myopic"])
    return cells.rename(index=_label).T.rename_axis("Welfare", axis="index")


def paired(runs: pd.DataFrame) -> pd.DataFrame:
    """Our `mf-qp` over the best of the published methods, and each of the two over the bandit."""
    cells = {}
    for world, rows in runs.groupby("world", sort=False):
        means = rows[rows["ranker"].isin(PUBLISHED)].groupby("ranker")["welfare"].mean()
        best = str(means.idxmax())
        cells[_label(world)] = {
            "Best published method": f"`{best}`",
            "That method over `item-thompson`": gain(rows, best, "item-thompson"),
            "`mf-qp` over `item-thompson`": gain(rows, "mf-qp", "item-thompson"),
            "`mf-qp` over that method": gain(rows, "mf-qp", best),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Welfare, equally tuned")


def popularity_term(runs: pd.DataFrame) -> pd.DataFrame:
    """`mf-qp` over its own base."""
    worlds = runs.groupby("world", sort=False)
    cells = {_label(world): gain(rows, "mf-qp", "mf-bayes") for world, rows in worlds}
    return pd.DataFrame(cells, index=pd.Index(["`mf-qp` over `mf-bayes`"], name="Welfare"))


def tuning(runs: pd.DataFrame) -> pd.DataFrame:
    """The chosen trial's welfare over the defaults', at tuning's own seeds."""
    rows = runs.dropna(subset="best").groupby(["ranker", "world"], sort=False).first()
    ratios = (rows["best"] / rows["first"]).map("{:.2f}".format).unstack(sort=False)
    ratios = ratios.rename(index="`{}`".format, columns=_label)
    return ratios.rename_axis(index="Best trial ÷ defaults", columns=None)


def _label(world: str) -> str:
    return f"`{world}`" if world in SCENARIOS else world


def gain(runs: pd.DataFrame, ranker: str, baseline: str) -> str:
    """The paired difference in welfare and its interval, as a share of the baseline's mean."""
    welfare = runs.pivot(index="seed", columns="ranker", values="welfare")
    gains = 100 * (welfare[ranker] - welfare[baseline]) / abs(welfare[baseline].mean())
    mean, low, high = map(number, mean_interval(gains))
    return f"{mean}% ({low} to {high})"
