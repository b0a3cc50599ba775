"""The trained track: a training in each world of each task, and a benchmark of what it returns."""

import io
import operator
from collections.abc import Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from popbias_gym._files import atomic_path, write_text
from popbias_gym.benchmarking.folder.file_names import stored_name
from popbias_gym.benchmarking.folder.manifest import package_versions
from popbias_gym.benchmarking.plan import Plan
from popbias_gym.benchmarking.runs import Run, described_failure
from popbias_gym.parallel.job_map import as_finished, process_count, usable_cores
from popbias_gym.parallel.pickling import packed
from popbias_gym.parallel.progress import progress_bar
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.registry import resolve
from popbias_gym.ranking.trainers import TrainFunction
from popbias_gym.suites.entries import Entry, played_entry
from popbias_gym.suites.protocol import EPISODE_SEEDS, RULES, STEPS, TRAINED, WORLD_SEEDS
from popbias_gym.suites.trainer_checksum import checksum

# An on-policy algorithm finishes its last rollout, and so runs a little over.
_OVERRUN = 1.1
# A trainer may change what it holds, such as a list of losses. So each of its folders also has the
# checksum that it had afterwards.
_CHECKSUMS = "checksums.txt"


class TrainedPart:
    """One trainer's part of the suite, checked before anything is trained.

    Attributes:
        place: Where its runs and models go, within the suite's folder. That has a folder for each
            state of the trainer, and in it one for each world.
    """

    def __init__(
        self,
        label: str,
        train: TrainFunction,
        tasks: Sequence[str],
        jobs: int | None,
        scheduler: str | None,
        progress: bool,
    ) -> None:
        self._label, self._scheduler, self._progress = label, scheduler, progress
        self._worlds = [(task, seed) for task in tasks for seed in WORLD_SEEDS]
        self._processes = usable_cores() if jobs is None else process_count(jobs)
        is_sent = self._processes > 1 or scheduler is not None
        self._train = packed(f"trainer {label!r}", train) if is_sent else train
        self._checksum = partial(checksum, train)
        self.place, self._first_checksum = Path(TRAINED, stored_name(label)), self._checksum()

    def can_resume(self, out: Path) -> bool:
        """Whether all that `out` holds under this label is this trainer's, on these tasks."""
        return set((out / self.place).glob("*/*/")) <= set(self._folders(out).values())

    def play(self, out: Path | None) -> list[Entry]:
        folders = self._folders(out) if out else {}
        done = {world: runs for world, folder in folders.items() if (runs := _stored(folder))}
        calls = [
            partial(_train_and_play, self._label, self._train, *world, keep_model=bool(out))
            for world in self._worlds
            if world not in done
        ]
        processes, title = min(self._processes, len(calls)), f"Training {self._label}"
        with (
            progress_bar(
                title, len(self._worlds), completed=len(done), show=self._progress
            ) as advance,
            closing(as_finished(operator.call, calls, processes, self._scheduler)) as finished,
        ):
            for world, runs, model in finished:
                if out and not any(run.failure for run in runs):
                    _store(folders[world], runs, model)
                    write_text(folders[world].parent / _CHECKSUMS, self._checksum())
                done[world] = runs
                advance()
        return [played_entry(TRAINED, seed, done[task, seed]) for task, seed in self._worlds]

    def _folders(self, out: Path) -> dict[tuple[str, int], Path]:
        later = (out / self.place).glob(f"*/{_CHECKSUMS}")
        known = (file.parent for file in later if file.read_text() == self._first_checksum)
        parent = next(known, out / self.place / self._first_checksum)
        return {(task, seed): parent / f"{task}-world{seed}" for task, seed in self._worlds}


def episodes(label: str, ranker: Any, task: str, world_seed: int) -> list[Run]:
    """The runs that score a ranker, or an SB3 model, in one world of the trained track."""
    if _is_sb3(ranker):
        ranker = resolve("sb3").make(ranker)
    plan = Plan(
        {label: ranker},
        {"scenario": task, "world_seed": world_seed, **RULES},
        {},
        seeds=EPISODE_SEEDS,
        first_seed=None,
        jobs=1,
        scheduler=None,
        tensorboard=None,
        progress=False,
    )
    return plan.run(None)._groups()[0].runs


def _train_and_play(
    label: str, train: TrainFunction, task: str, world_seed: int, keep_model: bool
) -> tuple[tuple[str, int], list[Run], bytes]:
    """The world, its runs, and the model's file if it is SB3's. A fault becomes a failed run."""
    seed, model = WORLD_SEEDS.index(world_seed), b""
    try:
        with global_seeds(seed):
            trained = train({"scenario": task, "world_seed": world_seed}, STEPS, seed)
        if not (isinstance(trained, str | Ranker) or callable(trained) or _is_sb3(trained)):
            kind = "nothing" if trained is None else f"a {type(trained).__name__}"
            raise ValueError(f"the trainer returned {kind}; return one SB3 model or one ranker")
        if (steps := getattr(trained, "num_timesteps", 0)) > _OVERRUN * STEPS:
            raise ValueError(f"the model took {steps:,} steps, but the budget is {STEPS:,}")
        runs = episodes(label, trained, task, world_seed)
    except (Exception, SystemExit) as error:
        failure = described_failure(0, RankerError.from_exception(0, error).cause, error)
        runs = [Run(task, label, seed, "", package_versions(), failure=failure)]
    else:
        model = _model_file(trained, runs) if keep_model and _is_sb3(trained) else b""
    return (task, world_seed), runs, model


def _is_sb3(trained: Any) -> bool:
    return hasattr(trained, "policy_class")


def _model_file(model: Any, runs: list[Run]) -> bytes:
    """In memory, as a worker may not share our disk. A model that cannot be saved still scores."""
    file = io.BytesIO()
    try:
        model.save(file)
    except Exception as error:
        runs[0].caveat = f"could not be saved ({RankerError.from_exception(0, error).cause})"
        return b""
    return file.getvalue()


def _paths(folder: Path) -> list[Path]:
    return [folder / f"seed{seed}.npz" for seed in EPISODE_SEEDS]


def _store(folder: Path, runs: list[Run], model: bytes) -> None:
    if model:
        with atomic_path(folder / "model.zip") as scratch:
            scratch.write_bytes(model)
    for run, path in zip(runs, _paths(folder), strict=True):
        run.save(path)


def _stored(folder: Path) -> list[Run]:
    """A finished training's runs. If any is missing or damaged, the training is done again."""
    with suppress(OSError, ValueError):
        return list(map(Run.load, _paths(folder)))
    return []
