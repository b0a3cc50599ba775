"""The recommenders, on the scenario `returning` and on two files of ratings, equally tuned."""

import pandas as pd

from docs.tables._shared import FIRST_SEED, RATINGS, comparison, data_file, number, with_tuning
from popbias_gym import benchmark
from popbias_gym.reporting.intervals import mean_interval

SEEDS, TRIALS = 10, 20
PUBLISHED = ("mf", "mf+fpc", "mf-ips", "pd", "ease")
RANKERS = ("mf-qp", "mf-bayes", *PUBLISHED, "popularity", "random", "myopic")
WORLDS = ("returning", *RATINGS)
COLUMNS = ["world", "ranker", "seed", "welfare", "ndcg", "first", "best", "settings"]


def measure(jobs: int) -> pd.DataFrame:
    return pd.concat(measure_world(world, jobs) for world in WORLDS)


def measure_world(name: str, jobs: int) -> pd.DataFrame:
    world = {"ratings": data_file(RATINGS[name])} if name in RATINGS else {"scenario": name}
    options = {"seeds": SEEDS, "first_seed": FIRST_SEED, "tune": TRIALS, "jobs": jobs}
    results = benchmark(RANKERS, observe="ids", **world, **options)
    return with_tuning(results, "welfare").assign(world=name)[COLUMNS]


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = comparison(runs, "welfare", by="world", decimals=3, best=max, given_truth=["myopic"])
    return cells.rename(index=_label).T.rename_axis("Welfare", axis="index")


def paired(runs: pd.DataFrame) -> pd.DataFrame:
    """Our `mf-qp` over the best of the published methods, and over its own base."""
    cells = {}
    for world, rows in runs.groupby("world", sort=False):
        means = rows[rows["ranker"].isin(PUBLISHED)].groupby("ranker")["welfare"].mean()
        cells[_label(world)] = {
            "Best published method": f"`{means.idxmax()}`",
            "Our `mf-qp` over it": gain(rows, "mf-qp", means.idxmax()),
            "`mf-qp` over `mf-bayes`": gain(rows, "mf-qp", "mf-bayes"),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Welfare, equally tuned")


def tuning(runs: pd.DataFrame) -> pd.DataFrame:
    """The chosen trial's welfare over the defaults', at tuning's own seeds."""
    rows = runs.dropna(subset="best").groupby(["ranker", "world"], sort=False).first()
    ratios = (rows["best"] / rows["first"]).map("{:.2f}".format).unstack(sort=False)
    ratios = ratios.rename(index="`{}`".format, columns=_label)
    return ratios.rename_axis(index="Best trial ÷ defaults", columns=None)


def _label(world: str) -> str:
    return world if world in RATINGS else f"`{world}`"


def gain(runs: pd.DataFrame, ranker: str, baseline: str) -> str:
    """The paired difference in welfare and its interval, as a share of the baseline's mean."""
    welfare = runs.pivot(index="seed", columns="ranker", values="welfare")
    gains = 100 * (welfare[ranker] - welfare[baseline]) / abs(welfare[baseline].mean())
    mean, low, high = map(number, mean_interval(gains))
    return f"{mean}% ({low} to {high})"
