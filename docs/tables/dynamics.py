"""What ranking by popularity does to creators and to users over time, on `returning`."""

import pandas as pd

from docs.tables._shared import FIRST_SEED, mean_and_margin
from popbias_gym import benchmark, make_world
from popbias_gym.dynamics import Creators

RANKERS = ("popularity", "mf", "myopic")
# Each dynamics, with who may leave under it.
LEAVERS = {"creators": "Creators", "churn": "Users"}


def periods(name: str, seeds: int, jobs: int) -> pd.DataFrame:
    """The share who remain at the end of each of the creators' periods, and its welfare."""
    running = {"seeds": seeds, "first_seed": FIRST_SEED, "jobs": jobs}
    curves = benchmark(RANKERS, scenario="returning", dynamics=name, **running).curves
    at_first = Creators.n_creators if name == "creators" else make_world("returning").n_users
    curves["remaining"] = 100 * curves[f"{LEAVERS[name].lower()}_remaining"] / at_first
    curves["round"] += -curves["round"] % Creators.period
    by_period = curves.assign(dynamics=name).groupby(["dynamics", "ranker", "seed", "round"])
    return by_period.agg({"remaining": "last", "welfare": "mean"}).reset_index()


def measure(jobs: int) -> pd.DataFrame:
    return pd.concat(periods(name, 10, jobs) for name in LEAVERS)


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
