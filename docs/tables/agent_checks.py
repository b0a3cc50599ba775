"""Trainings outside the suite's usual tasks: from clicks or utility, and in two simpler worlds."""

from typing import Any, NamedTuple

import pandas as pd

from docs.tables._shared import mean_and_margin, paired_ratio
from docs.tables._trainings import training
from docs.tables.trained import AGENTS
from popbias_gym import benchmark
from popbias_gym.parallel.job_map import map_jobs
from popbias_gym.suites.entries import STORED_AGENTS
from popbias_gym.suites.protocol import EPISODE_SEEDS, STEPS, WORLD_SEEDS

RETURNING = {"scenario": "returning", "n_users": 100, "n_items": 100}
# The default of `popbias train`.
COMMAND_STEPS = 100_000


class Check(NamedTuple):
    """An agent or a ranker in one kind of world."""

    label: str
    keywords: dict[str, Any]
    gamma: float | None = None
    steps: int = STEPS


CHECKS = [
    Check("slateq (γ=0)", {"scenario": "retention"}, gamma=0.0),
    Check("slateq (utility)", {"scenario": "retention", "reward": "utility"}),
    *(Check(name, {"scenario": "retention"}) for name in ("myopic", "click-myopic")),
    *(Check(name, {"scenario": "confounded"}) for name in (*AGENTS, "myopic", "random")),
    Check("ppo", RETURNING, steps=COMMAND_STEPS),
    *(Check(name, RETURNING) for name in ("myopic", "random", "popularity")),
]
JOBS = [
    (check, seed)
    for check in CHECKS
    for seed in (WORLD_SEEDS if check.keywords["scenario"] == "retention" else WORLD_SEEDS[:1])
]


def checked_row(job: tuple[Check, int]) -> dict[str, object]:
    (label, keywords, gamma, steps), seed = job
    name, keywords = label.split()[0], {**keywords, "world_seed": seed}
    if name in AGENTS:
        means = training(name, keywords, gamma, steps)
    else:
        runs = benchmark([name], seeds=EPISODE_SEEDS, progress=False, **keywords).runs
        means = runs[["welfare", "click_rate"]].mean().to_dict()
    return {"task": keywords["scenario"], "ranker": label, "seed": seed, **means}


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(checked_row, JOBS, jobs=jobs))


def _by_world(rows: pd.DataFrame, task: str, metric: str = "welfare") -> pd.DataFrame:
    return rows[rows["task"] == task].pivot(index="seed", columns="ranker", values=metric)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """On `retention`. SlateQ from clicks is the suite's own stored training."""
    rows = pd.concat([rows, pd.read_csv(STORED_AGENTS)])
    welfare, clicks = (_by_world(rows, "retention", name) for name in ("welfare", "click_rate"))
    shown = {
        "myopic": ("`myopic`", "told the truth"),
        "slateq (utility)": ("`slateq`", "utility"),
        "slateq": ("`slateq`", "clicks"),
        "slateq (γ=0)": ("`slateq`, γ = 0", "clicks"),
        "click-myopic": ("`click-myopic`", "told the truth"),
    }
    return pd.DataFrame(
        {
            "Ranker": label,
            "Trained on": reward,
            "Welfare": mean_and_margin(welfare[name], 2),
            "Selections ÷ `click-myopic`'s": paired_ratio(clicks[name], clicks["click-myopic"], 1),
        }
        for name, (label, reward) in shown.items()
    )


def confounded(rows: pd.DataFrame) -> pd.DataFrame:
    welfare = _by_world(rows, "confounded")
    gains = welfare.sub(welfare["random"], axis=0)
    cells = {f"`{name}`": paired_ratio(gains[name], gains["myopic"], 3) for name in AGENTS}
    return pd.DataFrame([cells])


def returning(rows: pd.DataFrame) -> pd.DataFrame:
    welfare = _by_world(rows, "returning")
    names = welfare.mean().drop("popularity").sort_values(ascending=False).index
    cells = {f"`{name}`": paired_ratio(welfare[name], welfare["popularity"]) for name in names}
    return pd.DataFrame([cells])
