"""The corrections at their published strengths, on `mf` with its defaults, in `returning`."""

import pandas as pd

from docs.tables._shared import FIRST_SEED, mean_and_margin
from docs.tables.recommenders import SEEDS, gain
from popbias_gym import benchmark

RANKERS = ("mf", "mf+dscale", "mf+fpc", "mf+xquad", "mf+fairco")


def measure(jobs: int) -> pd.DataFrame:
    options = {"seeds": SEEDS, "first_seed": FIRST_SEED, "jobs": jobs}
    runs = benchmark(RANKERS, scenario="returning", **options).runs
    return runs[["ranker", "seed", "welfare", "exposure_gini", "aplt"]]


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        f"`{name}`": {
            "Welfare over `mf`": "" if name == "mf" else gain(runs, name, "mf"),
            "Exposure Gini": mean_and_margin(rows["exposure_gini"], 3),
            "Tail's share of showings (APLT)": mean_and_margin(rows["aplt"], 2),
        }
        for name, rows in runs.groupby("ranker", sort=False)
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Ranker")
