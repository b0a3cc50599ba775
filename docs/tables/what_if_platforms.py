"""`what_if` against the truth, on personalised, seasonal and trending logs without popularity."""

import warnings

import numpy as np
import pandas as pd

import popbias_gym
from docs.tables._platforms import Platform, simulate
from docs.tables._shared import FIRST_SEED
from popbias_gym.parallel.job_map import map_jobs

N_LOGS, N_ROUNDS, WORLDS = 40, 4_000, 8
KINDS = {
    "Personalised, 10% random": Platform(tastes="any", logger="personalised", exploring=0.1),
    "Personalised, none random": Platform(tastes="any", logger="personalised"),
    "Personalised, 3 visits a user": Platform(tastes="any", logger="personalised", n_users=1_333),
    "Personalised, 300 items": Platform(
        tastes="any", logger="personalised", n_users=400, n_items=300
    ),
    "Personalised by learning from the log": Platform(tastes="any", logger="learning"),
    "A season and trends": Platform(season="any", trends="any"),
    "Items go out of stock": Platform(stock=0.3),
}
RANKERS = ("random", "best")


class Shuffled(popbias_gym.Ranker):
    """The ranker `random`, in less time."""

    def rank(self, context: popbias_gym.Context) -> np.ndarray:
        order = self.rng.permutation(self.problem.n_items)
        return _offered_first(order, context)[: self.problem.slate_size]


class Best(popbias_gym.Ranker):
    """Shows everyone the items on offer that are best on average."""

    def __init__(self, quality: np.ndarray) -> None:
        self.order = np.argsort(-quality)

    def rank(self, context: popbias_gym.Context) -> np.ndarray:
        return _offered_first(self.order, context)[: self.problem.slate_size]


def _offered_first(order: np.ndarray, context: popbias_gym.Context) -> np.ndarray:
    if context.available is not None:
        order = order[np.argsort(~context.available[order], kind="stable")]
    return order


def trial(job: tuple[str, int]) -> dict[str, object]:
    kind, seed = job
    simulated = simulate(KINDS[kind]._replace(n_rounds=N_ROUNDS), seed)
    log = simulated.log
    logged = simulated.click_rate(log.item.to_numpy().reshape(N_ROUNDS, -1))
    # A ranker can show only the items that are in the log.
    simulated = simulated._replace(appeal=simulated.appeal[:, np.unique(log.item)])
    truths = {"random": simulated.random_click_rate(), "best": simulated.best_click_rate()}
    row = {"log": kind, "seed": seed, "logged": logged}
    return row | estimates(log, simulated.quality(), truths, seed)


def estimates(
    log: pd.DataFrame, quality: np.ndarray, truths: dict[str, float], seed: int
) -> dict[str, object]:
    """What `what_if` says of both rankers, beside the `truths`. `Best` goes by `quality`."""
    rankers = {"random": Shuffled, "best": Best(quality)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", popbias_gym.DataWarning)
        answer = popbias_gym.what_if(log, rankers, worlds=WORLDS, seed=seed, progress=False)
    row: dict[str, object] = {"winner": answer.winner}
    for name, own in answer.summary.set_index("ranker").loc[list(RANKERS)].iterrows():
        row |= {name: own.click_rate, f"{name}_low": own.low, f"{name}_high": own.high}
        row[f"{name}_truth"] = truths[name]
    return row


def jobs_to_run() -> list[tuple[str, int]]:
    return [(kind, FIRST_SEED + index) for kind in KINDS for index in range(N_LOGS)]


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(trial, jobs_to_run(), jobs=jobs, description="Logs"))


def table(logs: pd.DataFrame) -> pd.DataFrame:
    cells: dict[str, dict[str, str]] = {}
    for kind, rows in logs.groupby("log", sort=False):
        cells[kind], wrong = {}, 0
        for name in RANKERS:
            truth, title = rows[f"{name}_truth"], name.capitalize()
            covers = truth.between(rows[f"{name}_low"], rows[f"{name}_high"])
            cells[kind][f"{title}: error"] = f"{(rows[name] / truth - 1).abs().mean():.1%}"
            cells[kind][f"{title}: covers"] = f"{covers.mean():.0%}"
            wrong += ((rows.winner == name) & (truth <= rows.logged)).sum()
        cells[kind]["A loser named"] = f"{wrong} of {len(rows)}"
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Log")
