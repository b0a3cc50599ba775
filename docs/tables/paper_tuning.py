"""Tuning the three rankers of the paper's Figure 3 equally, in the paper's setting."""

import json

import pandas as pd

from docs.tables._shared import FIRST_SEED, number
from popbias_gym import benchmark

RANKERS = ("qp", "greedy", "oblivious")
TRIALS, SEEDS = 16, 8


def measure(jobs: int) -> pd.DataFrame:
    options = {"tune": TRIALS, "tune_seeds": SEEDS, "seeds": 1, "first_seed": FIRST_SEED}
    trials = benchmark(RANKERS, scenario="paper", jobs=jobs, **options).tuning
    trials = trials[["ranker", "trial", "chosen", "settings", "regret"]]
    return trials.assign(settings=trials["settings"].map(json.dumps))


def chosen(trials: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Each ranker's best settings, to two figures, as the studies use them."""
    best = trials[trials["chosen"]].set_index("ranker")["settings"].map(json.loads)
    return {name: {k: float(f"{v:.2g}") for k, v in best[name].items()} for name in RANKERS}


def table(trials: pd.DataFrame) -> pd.DataFrame:
    cells = {}
    for name, settings in chosen(trials).items():
        own = trials[trials["ranker"] == name]
        cells[f"`{name}`"] = {
            "Chosen": ", ".join(f"`{k}={v:g}`" for k, v in settings.items()) or "the defaults",
            "Regret with defaults": number(own.loc[own["trial"] == 0, "regret"].item()),
            "Tuned": number(own.loc[own["chosen"], "regret"].item()),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Ranker")
