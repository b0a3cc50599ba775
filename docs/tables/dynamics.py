"""What ranking by popularity does to creators and to users over time, on `returning`."""

import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from docs.tables._shared import FIRST_SEED, mean_and_margin
from popbias_gym import make_world
from popbias_gym.dynamics import Churn, Creators
from popbias_gym.ranking.episode import run_episode
from popbias_gym.ranking.registry import resolve

RANKERS = ("popularity", "mf", "myopic")
PERIOD = Creators.period
# Each dynamics, with who may leave under it.
LEAVERS = {"creators": "Creators", "churn": "Users"}


def _run(name: str, ranker: str, seed: int) -> pd.DataFrame:
    """The share who remain at the end of each period, and that period's welfare."""
    remaining: dict[int, list[float]] = {}

    class Watched({"creators": Creators, "churn": Churn}[name]):
        def after_round(self, user, slate, selected):
            super().after_round(user, slate, selected)
            if (self.round + 1) % PERIOD == 0:
                stay = self.active if name == "creators" else self.satisfaction >= self.threshold
                remaining.setdefault(id(self), []).append(100 * stay.mean())

    world = make_world("returning", world_seed=seed)
    episode = run_episode(resolve(ranker).make(), world, seed, dynamics=Watched)
    own, _ = remaining.values()  # The ranker's copy plays each round before the comparator's.
    columns = {
        "round": np.arange(1, len(own) + 1) * PERIOD,
        "remaining": own,
        "welfare": episode.expected_utility.reshape(-1, PERIOD).mean(1),
    }
    return pd.DataFrame({"dynamics": name, "ranker": ranker, "seed": seed, **columns})


def measure(jobs: int) -> pd.DataFrame:
    runs = itertools.product(LEAVERS, RANKERS, range(FIRST_SEED, FIRST_SEED + 10))
    return pd.concat(Parallel(jobs)(delayed(_run)(*run) for run in runs))


def table(rows: pd.DataFrame) -> pd.DataFrame:
    last, cells = rows[rows["round"] == rows["round"].max()], {}
    for name, who in LEAVERS.items():
        own = last[last["dynamics"] == name].pivot(index="seed", columns="ranker")
        for metric, label, decimals in (
            ("remaining", f"{who} remaining, %", 1),
            ("welfare", f"Welfare under `{name}`", 2),
        ):
            values = {f"`{ranker}`": own[metric, ranker] for ranker in RANKERS}
            values["`popularity` − `mf`"] = own[metric, "popularity"] - own[metric, "mf"]
            cells[label] = {
                column: mean_and_margin(each, decimals) for column, each in values.items()
            }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("In the last 1,000 rounds")
