"""The built-in agents in the suite's trained track. These rows come with the package."""

import pandas as pd

from docs.tables._shared import number, paired_ratio
from docs.tables._trainings import settings_checksum, training
from popbias_gym.parallel.job_map import map_jobs
from popbias_gym.suites.entries import STORED_AGENTS, Entry, stored_entries
from popbias_gym.suites.protocol import TRAINED, USUAL_TASKS, WORLD_SEEDS

STORED = STORED_AGENTS
TASKS = USUAL_TASKS[TRAINED]
AGENTS = ("slate-planner", "slateq", "reinforce", "ppo", "sac")
# The best agent again, with no regard for later rounds.
UNDISCOUNTED = f"{AGENTS[0]} (γ=0)"
CHECKPOINTS = (5_000, 16_000)
# The worlds in which checkpoints are scored. Each takes a fifth as long as the training.
CURVE_SEEDS = WORLD_SEEDS[:1]
JOBS = [(r, task, seed) for r in (*AGENTS, UNDISCOUNTED) for task in TASKS for seed in WORLD_SEEDS]


def trained_row(job: tuple[str, str, int]) -> dict[str, object]:
    ranker, task, seed = job
    agent, keywords = ranker.split()[0], {"scenario": task, "world_seed": seed}
    curve = {"checkpoints": CHECKPOINTS} if seed in CURVE_SEEDS else {}
    options = {"gamma": 0.0} if ranker == UNDISCOUNTED else curve
    row = Entry(TRAINED, task, ranker, seed)._asdict() | training(agent, keywords, **options)
    return row | {"settings": settings_checksum(agent)}


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(trained_row, JOBS, jobs=jobs))


def oracles(task: str) -> pd.DataFrame:
    """The stored welfare of `random` and the oracles, with a row for each world."""
    rows = stored_entries().query("track == @TRAINED and task == @task")
    return rows.pivot(index="seed", columns="ranker", values="welfare")


def table(rows: pd.DataFrame) -> pd.DataFrame:
    """The share of the gap from `myopic` to `planner` that each agent closes."""
    cells = {}
    for ranker, own in rows.groupby("ranker", sort=False):
        cells[f"`{ranker}`"] = row = {}
        for task in ("trending", "ecosystem", "fatigue"):
            welfare, scale = own[own["task"] == task].set_index("seed")["welfare"], oracles(task)
            gain, gap = welfare - scale["myopic"], scale["planner"] - scale["myopic"]
            row[f"`{task}`"] = paired_ratio(gain, gap)
        row["CPU seconds for a training"] = number(own["cpu_seconds"].mean())
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Agent")


def discounts(rows: pd.DataFrame) -> pd.DataFrame:
    kinds = {
        "fatigue": "A dynamics, with ids (`fatigue`, `retention`)",
        "ecosystem": "A dynamics, without ids (`ecosystem`)",
        "trending": "Popularity fades or items leave (`trending`)",
    }
    gamma = rows.groupby(["ranker", "task"])["gamma"].first()
    cells = {
        f"`{a}`": {text: f"{gamma[a, task]:g}" for task, text in kinds.items()} for a in AGENTS
    }
    return pd.DataFrame(cells).rename_axis("Default γ")


def headline(rows: pd.DataFrame) -> pd.DataFrame:
    """For the README."""
    return table(rows[rows["ranker"] != UNDISCOUNTED]).iloc[:, :-1]
