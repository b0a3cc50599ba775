"""`what_if` and the estimates from propensities against the truth, on simulated logs.

The logs and the true click rates come from the loop below, and not from the env.
"""

# Numba seeds only NumPy's legacy functions.
# ruff: noqa: NPY002

import warnings
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
import pandas as pd

import popbias_gym
from docs.tables._shared import FIRST_SEED, number
from popbias_gym.parallel.job_map import map_jobs

N_ITEMS, N_ROUNDS, TRUE_EPISODES, WORLDS = 30, 4_000, 40, 16
RANK_BIAS = np.array([0, -0.25, -0.5])
RANDOM, NOISY, LOCKED = "random", "noisy most popular", "most popular, 30% random"
ESTIMATES = {
    "Default": ["click_rate", "low", "high"],
    "Steady": ["steady", "steady_low", "steady_high"],
    "IPS": ["ips", "ips_low", "ips_high"],
    "Doubly robust": ["dr", "dr_low", "dr_high"],
}


class Setting(NamedTuple):
    """A kind of world, with the ranker that logs it.

    Attributes:
        competes: Whether users choose by softmax, or else select each item independently.
        placement: The deviation of an effect of each item at each position, which `fit` lacks.
    """

    world: str
    logger: str
    increment: float = 0.05
    half_life: float = np.inf
    competes: bool = True
    placement: float = 0.0
    n_logs: int = 40


SETTINGS = [
    *(Setting("Popularity lasts", logger) for logger in (RANDOM, NOISY)),
    Setting("Popularity fades", RANDOM, half_life=500.0),
    # Intervals miss most often here, so it has more logs.
    Setting("Popularity fades", NOISY, half_life=500.0, n_logs=100),
    Setting("Popularity fades", LOCKED, half_life=500.0),
    Setting("No popularity", RANDOM, increment=0.0, competes=False),
    Setting("Wrong model", RANDOM, increment=0.0, competes=False, placement=1.0),
]


class Fixed(popbias_gym.Ranker):
    def __init__(self, slate: np.ndarray) -> None:
        self.slate = slate

    def rank(self, context: popbias_gym.Context) -> np.ndarray:
        return self.slate


@numba.njit
def logged_slate(logger, counts):
    """A slate, and the chance that each of its items had of being in its position."""
    if logger == LOCKED:
        top = np.argsort(-counts)[:3]
        slate = np.random.permutation(N_ITEMS)[:3] if np.random.random() < 0.3 else top
        return slate, 0.3 / N_ITEMS + 0.7 * (slate == top)
    # Sorting by log(1 + count) with Gumbel noise draws items in turn, in proportion to 1 + count.
    weights = 1 + counts * (logger == NOISY)
    shares = weights / weights.sum()
    slate = np.argsort(np.random.standard_exponential(N_ITEMS) / shares)[:3]
    chances = shares[slate] * np.array([1.0, 0.0, 0.0])
    for first in range(N_ITEMS):
        odds = shares[first] / (1 - shares[first])
        chances[1] += odds * shares[slate[1]] * (first != slate[1])
        for second in range(N_ITEMS):
            if first != second and first != slate[2] and second != slate[2]:
                left = 1 - shares[first] - shares[second]
                chances[2] += odds * shares[second] * shares[slate[2]] / left
    return slate, chances


@numba.njit
def simulate(setting, appeal, fixed, seed):
    """Items, propensities and selections, each (rounds, 3), of a `fixed` slate or the logger's."""
    np.random.seed(seed)
    counts, slate = np.zeros(N_ITEMS), fixed
    items, selected = np.zeros((N_ROUNDS, 3), np.int64), np.zeros((N_ROUNDS, 3), np.bool_)
    propensities = np.ones((N_ROUNDS, 3))
    for index in range(N_ROUNDS):
        if len(fixed) == 0:
            slate, propensities[index] = logged_slate(setting.logger, counts)
        popularity = np.minimum(setting.increment * counts[slate], 1.0)
        odds = np.exp(np.diag(appeal[slate]) + popularity)
        if setting.competes:
            passed = odds.cumsum() / (1 + odds.sum()) <= np.random.random()
            selected[index] = np.arange(3) == passed.sum()
        else:
            selected[index] = np.random.random(3) < odds / (1 + odds)
        items[index] = slate
        counts *= 0.5 ** (1 / setting.half_life)
        counts[slate] += selected[index]
    return items, propensities, selected


def record(setting: Setting, appeal: np.ndarray, seed: int) -> pd.DataFrame:
    arrays = simulate(setting, appeal, np.empty(0, np.int64), seed)
    names = ("round", "position", "item", "propensity", "selected")
    columns = map(np.ravel, (*np.indices((N_ROUNDS, 3)), *arrays))
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def trial(job: tuple[Setting, int]) -> dict[str, object]:
    """One log, and the click rate of always showing its world's three best items."""
    setting, seed = job
    rng = np.random.default_rng([seed, SETTINGS.index(setting)])
    effects = rng.normal(-2, 0.5, N_ITEMS)
    appeal = effects[:, None] + RANK_BIAS + rng.normal(0, setting.placement, (N_ITEMS, 3))
    best = np.argsort(-effects)[:3].copy()
    log_seed, *seeds = rng.integers(2**32, size=1 + TRUE_EPISODES)
    truth = np.mean([simulate(setting, appeal, best, each)[2].any(1) for each in seeds])
    log, row = record(setting, appeal, log_seed), {}
    ask = partial(popbias_gym.what_if, log, Fixed(best), seed=seed, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", popbias_gym.DataWarning)
        answer = ask(worlds=WORLDS // 2)
        if not setting.placement:
            steady = ask(worlds=WORLDS, time_effects=False, item_trends=False).summary.iloc[1]
            row = dict(zip(ESTIMATES["Steady"], steady[ESTIMATES["Default"]], strict=True))
    names = [name for key in ("Default", "IPS", "Doubly robust") for name in ESTIMATES[key]]
    return {
        **{"world": setting.world, "logger": setting.logger, "seed": seed, "truth": truth},
        **answer.summary.iloc[1][names],
        **row,
        "is_refused": answer.sentence.endswith("fails to reproduce it."),
    }


def jobs_to_run() -> list[tuple[Setting, int]]:
    # The seeds before these helped to choose the priors.
    return [(each, FIRST_SEED + 100 + index) for each in SETTINGS for index in range(each.n_logs)]


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(trial, jobs_to_run(), jobs=jobs, description="Logs"))


def _cell(rows: pd.DataFrame, estimate: str, low: str, high: str) -> str:
    """The mean error, and the share of intervals that hold the truth."""
    if estimate not in rows or (rows := rows.dropna(subset=estimate)).empty:
        return ""
    error = number(100 * (rows[estimate] / rows.truth - 1).abs().mean(), 1)
    return f"{error}% ({rows.truth.between(rows[low], rows[high]).mean():.0%})"


def table(logs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        key: {name: _cell(rows, *columns) for name, columns in ESTIMATES.items()}
        | {"Model rejected": f"{rows.is_refused.sum()} of {len(rows)} logs"}
        for key, rows in logs.groupby(["world", "logger"], sort=False)
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis(["World", "Logged by"])
