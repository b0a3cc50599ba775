"""What `tune=20`, and nothing else, makes of two recommenders in Zhu and others' world."""

import pandas as pd

from docs.tables._shared import data_file, mean_and_margin, number, with_tuning
from docs.tables.zhu_2021 import EXAMPLE, SEEDS

RANKERS, TRIALS = ["mf-ips", "mf-bayes"], 20


def measure(jobs: int) -> pd.DataFrame:
    likes = EXAMPLE["read_likes"](data_file("zhu-2021/likes.csv"))
    options = {"swayed": False, "seeds": SEEDS, "tune": TRIALS, "jobs": jobs}
    runs = with_tuning(EXAMPLE["run_experiment"](likes, RANKERS, **options), "selections")
    return runs[["ranker", "seed", "selections", "audience_gini", "first", "best", "settings"]]


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        f"`{name}`": {
            "Defaults, at tuning's seeds": number(rows["first"].iloc[0]),
            "Tuned": mean_and_margin(rows["selections"]),
            "Gini": mean_and_margin(rows["audience_gini"], 3),
            "Settings": f"`{rows['settings'].iloc[0]}`",
        }
        for name, rows in runs.groupby("ranker", sort=False)
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Selections")
