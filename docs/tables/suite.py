"""The suite's leaderboard. Its rows are the reference runs that come with the package."""

import itertools

import pandas as pd

from docs.tables._shared import mean_and_margin, paired_ratio
from popbias_gym import suite
from popbias_gym._checks import FloatArray
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.benchmarking.ranker_factories import ranker_factories
from popbias_gym.parallel.job_map import map_jobs
from popbias_gym.suites import protocol
from popbias_gym.suites.entries import STORED_RANKERS, Entry, entry_table, played_entry
from popbias_gym.suites.leaderboard import Leaderboard
from popbias_gym.suites.online_track import OnlinePart
from popbias_gym.suites.scoring import MEAN
from popbias_gym.suites.trained_track import episodes
from popbias_gym.worlds.tasks import TASKS

STORED = STORED_RANKERS
RANKERS = (
    *("planner", "myopic", "quality", "click-myopic"),
    *("planning-qp", "dynamic-qp", "qp", "greedy", "oblivious"),
    *("mf-qp", "item-thompson", "popularity", "random"),
)
# In the trained track's worlds: the ends of the scale, and the oracle that lacks each skill.
SCALE = [*itertools.product(("planner", "myopic", "random"), TASKS), ("click-myopic", "retention")]


def online_entries(ranker: str, jobs: int) -> list[Entry]:
    [factory], worlds = ranker_factories(ranker), conditions({"scenario": list(TASKS)}, {})
    return OnlinePart(factory, worlds, None, jobs, None, progress=True).play(None)


def trained_entry(job: tuple[str, str, int]) -> Entry:
    ranker, task, seed = job
    return played_entry(protocol.TRAINED, seed, episodes(ranker, ranker, task, seed))


def measure(jobs: int) -> pd.DataFrame:
    online = [entry for ranker in RANKERS for entry in online_entries(ranker, jobs)]
    worlds = [(*pair, seed) for pair in SCALE for seed in protocol.WORLD_SEEDS]
    return entry_table(online + map_jobs(trained_entry, worlds, jobs=jobs))


def _board(track: str) -> Leaderboard:
    return next(board for board in suite()._boards if board.track == track)


def table(_: pd.DataFrame, track: str = protocol.ONLINE) -> pd.DataFrame:
    """The package reads the stored rows itself."""
    board, cells = _board(track), {}
    for one in board.standings:
        name = f"`{one.ranker}`" + "".join(f" ({mark})" for mark in one.marks)
        cells[name] = {
            "Mean" if task == MEAN else f"`{task}`": _cell(one.samples.get(task))
            for task in board.columns
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Ranker")


def _cell(samples: FloatArray | None) -> str:
    return "–" if samples is None else mean_and_margin(samples.round(9), 2)


def headline(rows: pd.DataFrame, *rankers: str) -> pd.DataFrame:
    """A few rankers, without the tasks' margins."""
    cells = table(rows)
    cells = cells[[name.split("`")[1] in rankers for name in cells.index]]
    return cells.apply(lambda own: own if own.name == "Mean" else own.str.partition(" ±")[0])


def tasks(rows: pd.DataFrame) -> pd.DataFrame:
    """What the skill is worth in each task: in score, paired by world, and in welfare."""
    board, cells = _board(protocol.ONLINE), {}
    for name, (skill, has_it, lacks_it) in TASKS.items():
        cells[f"`{name}`"] = row = {"Skill": skill.capitalize()}
        if (having := board.stored(has_it)) and (lacking := board.stored(lacks_it)):
            own = rows[(rows["track"] == protocol.ONLINE) & (rows["task"] == name)]
            welfare = own.pivot(index="seed", columns="ranker", values="welfare")
            row["Has it"], row["Lacks it"] = f"`{has_it}`", f"`{lacks_it}`"
            row["Lead in score"] = _cell(having.samples[name] - lacking.samples[name])
            if lacking.welfare[name] > 0:
                row["Ratio of welfare"] = paired_ratio(welfare[has_it], welfare[lacks_it])
    return pd.DataFrame(cells.values(), pd.Index(cells, name="Task"))
