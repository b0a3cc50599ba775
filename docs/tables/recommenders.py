"""The recommenders, on the scenario `returning` and on two files of ratings."""

import pandas as pd

from docs.tables._shared import FIRST_SEED, RATINGS, comparison, data_file, mean_and_margin, number
from popbias_gym import benchmark
from popbias_gym.reporting.intervals import mean_interval

SEEDS = 10
RANKERS = ("mf-qp", "mf-bayes", "mf", "mf-ips", "ease", "pd", "popularity", "random", "myopic")
CORRECTED = ("mf+dscale", "mf+fpc", "mf+xquad", "mf+fairco")
PAIRS = (("mf-qp", "mf"), ("mf-bayes", "mf"), ("mf-qp", "mf-bayes"))
COLUMNS = ["world", "ranker", "seed", "welfare", "selections", "exposure_gini", "aplt"]


def measure(jobs: int) -> pd.DataFrame:
    worlds = {"returning": {"rankers": RANKERS + CORRECTED, "scenario": "returning"}}
    for name, path in RATINGS.items():
        worlds[name] = {"rankers": RANKERS, "ratings": data_file(path), "observe": "ids"}
    return pd.concat(
        benchmark(seeds=SEEDS, first_seed=FIRST_SEED, jobs=jobs, **world).runs.assign(world=name)
        for name, world in worlds.items()
    )[COLUMNS]


def table(runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs[runs["ranker"].isin(RANKERS)]
    cells = comparison(runs, "welfare", by="world", decimals=3, best=max, given_truth=["myopic"])
    return cells.rename(index=_label).T.rename_axis("Welfare", axis="index")


def paired(runs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        _label(world): {f"`{one}` over `{other}`": _gain(rows, one, other) for one, other in PAIRS}
        for world, rows in runs.groupby("world", sort=False)
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("World")


def corrections(runs: pd.DataFrame) -> pd.DataFrame:
    runs, cells = runs[runs["world"] == "returning"], {}
    for name in ("mf", *CORRECTED):
        rows = runs[runs["ranker"] == name]
        cells[f"`{name}`"] = {
            "Welfare over `mf`": "" if name == "mf" else _gain(runs, name, "mf"),
            "Exposure Gini": mean_and_margin(rows["exposure_gini"], 3),
            "Tail's share of showings (APLT)": mean_and_margin(rows["aplt"], 2),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Ranker")


def _label(world: str) -> str:
    return world if world in RATINGS else f"`{world}`"


def _gain(runs: pd.DataFrame, ranker: str, baseline: str) -> str:
    """The paired difference in welfare and its interval, as a share of the baseline's mean."""
    welfare = runs.pivot(index="seed", columns="ranker", values="welfare")
    if not {ranker, baseline} <= set(welfare):
        return ""
    gains = 100 * (welfare[ranker] - welfare[baseline]) / abs(welfare[baseline].mean())
    mean, low, high = map(number, mean_interval(gains))
    return f"{mean}% ({low} to {high})"
