"""Scoring rankers and training algorithms on the suite's tasks."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from popbias_gym import _checks
from popbias_gym._files import PathLike, write_text
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.benchmarking.folder.file_names import REPORT, numbered
from popbias_gym.benchmarking.ranker_factories import Rankers, ranker_factories
from popbias_gym.benchmarking.workers import check_jobs_with_scheduler
from popbias_gym.data.export import write_csv
from popbias_gym.suites.online_track import OnlinePart
from popbias_gym.suites.protocol import ONLINE, TRAINED, USUAL_TASKS
from popbias_gym.suites.scorecard import Scorecard
from popbias_gym.suites.trained_track import TrainedPart
from popbias_gym.suites.trainers import Trainers, train_functions
from popbias_gym.worlds.tasks import TASKS, TaskName

SCORES, LATEX = "scores.csv", "scores.tex"


def suite(
    rankers: Rankers | None = None,
    *,
    trainers: Trainers | None = None,
    tasks: TaskName | Iterable[TaskName] | None = None,
    tune: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> Scorecard:
    """Score rankers on the suite's tasks, beside the stored scores of the built-in ones.

    With neither `rankers` nor `trainers`, nothing is played, and the card is the leaderboard. A
    task that a ranker cannot play, or fails in, is warned of, and counts against its mean.

    Args:
        rankers: As for `benchmark`. They start each episode knowing nothing: the online track.
        trainers: For the trained track: a list, or a dict by label, of built-in agents' names,
            "file.py:function", and functions `train(env_keywords, steps, seed)`. Each returns a
            Stable-Baselines3 model, or any one ranker that `benchmark` takes.
        tasks: Names of tasks. By default rankers play all eight, and trainers the four in which
            looking ahead pays.
        tune: Trials for each of `rankers` that has a search space, in each task.
        jobs: Local processes; -1 for one on each core. Scores do not depend on it.
        scheduler: The address of a Dask scheduler to run on instead.
        out: A folder for the runs, the trained models, `scores.csv`, `scores.tex` and
            `report.html`. The same call resumes there.
        progress: Whether to show progress bars.
    """
    card = SuitePlan(rankers, trainers, tasks, tune, jobs, scheduler, progress).run(out)
    for notice in card.notices:
        warnings.warn(notice, stacklevel=2)
    return card


class SuitePlan:
    """The arguments of `suite`, checked before anything is played.

    Args:
        jobs: If None, as many of the cores as the work can keep busy.
    """

    def __init__(
        self,
        rankers: Rankers | None,
        trainers: Trainers | None,
        tasks: str | Iterable[str] | None,
        tune: int | None,
        jobs: int | None,
        scheduler: str | None,
        progress: bool,
    ) -> None:
        if tune is not None and rankers is None:
            raise ValueError("tune cannot take effect, as it tunes rankers and none are given")
        check_jobs_with_scheduler(jobs, scheduler)
        given = {ONLINE: rankers is not None, TRAINED: trainers is not None}
        tracks = [track for track in given if given[track]] or list(given)
        chosen = None if tasks is None else _task_names(tasks)
        self._tasks = {track: chosen or USUAL_TASKS[track] for track in tracks}
        running = jobs, scheduler, _checks.flag("progress", progress)
        self._parts: list[OnlinePart | TrainedPart] = []
        if rankers is not None:
            factories = ranker_factories(rankers)
            worlds = conditions({"scenario": self._tasks[ONLINE]}, {})
            self._parts += [OnlinePart(one, worlds, tune, *running) for one in factories]
        if trainers is not None:
            for label, train in train_functions(trainers).items():
                self._parts.append(TrainedPart(label, train, self._tasks[TRAINED], *running))

    def own_folder(self, parent: Path) -> Path:
        """The folder in `parent` that holds nothing but work of this very suite, or a new one."""
        return next(parent / name for name in numbered("suite") if self._fits(parent / name))

    def run(self, out: PathLike | None) -> Scorecard:
        folder = None if out is None else Path(out).expanduser()
        if folder is not None:
            self._check_folder(folder)
        card = Scorecard(self._tasks, [row for part in self._parts for row in part.play(folder)])
        if folder is not None:
            write_csv(card.scores, folder / SCORES)
            write_text(folder / LATEX, card.to_latex())
            card.write_report(folder / REPORT)
        return card

    def _fits(self, folder: Path) -> bool:
        parts = {folder / part.place: part for part in self._parts}
        if folder.is_file() or _foreign_files(folder):
            return False
        return all(path in parts and parts[path].can_resume(folder) for path in _held(folder))

    def _check_folder(self, folder: Path) -> None:
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is a file; give a folder for the results")
        if names := _foreign_files(folder):
            raise ValueError(f"{folder / names[0]} is not a suite's; choose another folder")
        places = {folder / part.place for part in self._parts}
        if others := [path for path in _held(folder) if path not in places]:
            raise ValueError(
                f"{others[0]} holds a ranker or trainer that this call lacks, whose scores would "
                "be dropped from the card; name it too, or choose another folder"
            )


def _task_names(tasks: str | Iterable[str]) -> tuple[str, ...]:
    """Checked, and in the suite's order."""
    listed = tasks.split(",") if isinstance(tasks, str) else tasks
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    names = {_checks.one_of("task", str(name).strip(), TASKS) for name in listed}
    if not names:
        raise ValueError(f"tasks is empty; name at least one of {', '.join(TASKS)}")
    return tuple(name for name in TASKS if name in names)


def _held(folder: Path) -> list[Path]:
    """The places of the rankers and trainers that a folder holds."""
    return sorted(path for track in USUAL_TASKS for path in folder.glob(f"{track}/*/"))


def _foreign_files(folder: Path) -> list[str]:
    """The files that a suite would overwrite, unless they are a suite's."""
    scores = folder / SCORES
    if scores.is_file() and b"suite_version" in scores.read_bytes().partition(b"\n")[0]:
        return []
    return [name for name in (SCORES, LATEX, REPORT) if (folder / name).exists()]
