"""A sweep of `popularity_cap`, with the intercept fixed and with the base click rate held."""

import warnings

import pandas as pd

from docs.tables._shared import FIRST_SEED, mean_and_margin, number
from popbias_gym import sweep

SEEDS, CAPS = 20, [0, 2, 4]
WORLD = {"scenario": "returning", "n_items": 100, "popularity_increment": 4, "horizon": 1_000}
DESIGNS = {"fixed": None, "held": 0.3}
MEASURES = {"click_rate": "Click rate", "welfare": "Welfare", "quality": "Quality of a selection"}


def measure(jobs: int) -> pd.DataFrame:
    options = {**WORLD, "seeds": SEEDS, "first_seed": FIRST_SEED, "jobs": jobs}
    parts = []
    for design, rate in DESIGNS.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "popularity_cap also moves the click rate")
            grid = {"popularity_cap": CAPS}
            runs = sweep(["random", "popularity"], grid, base_click_rate=rate, **options).runs
        quality = runs["welfare"] * WORLD["horizon"] / runs["selections"]
        parts.append(runs.assign(design=design, quality=quality))
    return pd.concat(parts)[["design", "popularity_cap", "ranker", "seed", *MEASURES]]


def table(runs: pd.DataFrame, design: str) -> pd.DataFrame:
    rows = []
    for measure, name in MEASURES.items():
        for ranker, own in runs[runs["design"] == design].groupby("ranker", sort=False):
            by_cap = own.pivot(index="seed", columns="popularity_cap", values=measure)
            means = {f"Cap {cap}": number(by_cap[cap].mean(), 2) for cap in CAPS}
            change = mean_and_margin(by_cap[CAPS[-1]] - by_cap[CAPS[0]], 2)
            rows.append({"Measure": name, "Ranker": f"`{ranker}`", **means, "Change": change})
    return pd.DataFrame(rows)
