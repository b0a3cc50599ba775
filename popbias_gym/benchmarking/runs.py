"""One run of a benchmark: playing it, measuring it, and its file."""

import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from popbias_gym._files import read_archive, write_archive
from popbias_gym._user_code.unshared import class_snapshot
from popbias_gym.benchmarking.folder.manifest import package_versions
from popbias_gym.benchmarking.metrics.columns import CURVES, LATER_METRICS, METRICS
from popbias_gym.benchmarking.metrics.custom import Metric, checked_value
from popbias_gym.benchmarking.metrics.measurement import measure
from popbias_gym.benchmarking.metrics.over_items import rank_correlation
from popbias_gym.benchmarking.metrics.run_log import RunLog
from popbias_gym.dynamics.checks import DynamicsError
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.episode import RankerError, run_episode
from popbias_gym.ranking.factories import rankers_within
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.worlds.world import World

# Format 3 added tuning, the metrics of `LATER_METRICS`, and the list of the user's own. Format 4
# added the caveat, `kind`, `needs_ids`, and the curves that a dynamics measures.
FORMAT_VERSION = 4

Key = tuple[str, str, int]

_STORED_CONDITION = "case"
_MAX_MESSAGE = 500
# The folders whose code calls a ranker or a metric, and so is not the place of its error.
_RUNNERS = [Path(__file__).parents[1] / name for name in ("benchmarking", "ranking", "parallel")]


class Tuned(TypedDict):
    """The settings that tuning gave a ranker, in plain values. All are empty for its defaults.

    Attributes:
        parameters: What Optuna's trial drew, by name.
        space: The distribution of each, as Optuna writes it.
        settings: The keywords that `suggest` made of them.
        note: Why the ranker was not tuned, if it was not.
        number: The trial's. Records from before format 4 have none.
    """

    parameters: dict[str, Any]
    space: dict[str, str]
    settings: dict[str, Any]
    note: str
    number: NotRequired[int]


class Request(NamedTuple):
    """A run to play. The fields are as in `Run`."""

    key: Key
    trial: int | None = None
    tuned: Tuned | None = None


class Job(NamedTuple):
    """All that a worker needs for one run. `key` is its condition, ranker and seed."""

    key: Key
    make: Callable[[], Ranker]
    world: World
    play: dict[str, Any]
    metrics: Mapping[str, Metric] = {}
    trial: int | None = None
    tuned: Tuned | None = None


@dataclass
class Run:
    """What is kept of a run: its metrics, not its log.

    Attributes:
        world: The world's fingerprint; `comparator` and `observe` are the world's too.
        kind: The name of the ranker's class; `needs_ids` is its attribute.
        caveat: What limits the ranker in this run, if anything does: the end of a sentence that
            starts with its name.
        metrics: Each of `METRICS`, and then the dynamics' and the user's own, which `own_metrics`
            names.
        curves: Those of `CURVES` that the world can give, and the dynamics' measurements, at the
            rounds in "round".
        items: Each item's "quality", "selections" and "exposure".
        user_groups: The metrics of each group of users, where users return.
        failure: None, or the "round", "error", "location" and "traceback" of what went wrong.
        metric_failures: The same for each of the user's metrics that gave no number.
        trial: The trial's number if the run is one of tuning's, and None if it is reported.
        tuned: None unless the benchmark was tuned.
    """

    condition: str
    ranker: str
    seed: int
    world: str
    versions: dict[str, str]
    true_parameters: bool = False
    kind: str = ""
    needs_ids: bool = False
    note: str = ""
    caveat: str = ""
    trained_on: str | None = None
    seconds: float = 0.0
    comparator: str = "quality"
    observe: str = "features"
    metrics: dict[str, float] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    items: dict[str, np.ndarray] = field(default_factory=dict)
    user_groups: dict[str, dict[str, float]] = field(default_factory=dict)
    failure: dict[str, Any] | None = None
    metric_failures: dict[str, dict[str, Any]] = field(default_factory=dict)
    own_metrics: list[str] = field(default_factory=list)
    trial: int | None = None
    tuned: Tuned | None = None

    @property
    def key(self) -> Key:
        return self.condition, self.ranker, self.seed

    @property
    def is_in_another_world(self) -> bool:
        """Whether the ranker was trained beforehand, but not on this run's world."""
        return self.trained_on not in (None, self.world)

    @property
    def measurements(self) -> list[str]:
        """The names of what the dynamics measured."""
        return [name for name in self.curves if name != "round" and name not in CURVES]

    def is_complete(self, metrics: Iterable[str] = ()) -> bool:
        """Whether the run finished, and each of the user's `metrics` was measured without error."""
        measured = set(self.own_metrics) - self.metric_failures.keys()
        return self.failure is None and measured.issuperset(metrics)

    def curve(self, name: str) -> np.ndarray:
        """One of `CURVES`, a measurement, or "round". It is all NaN if it was not measured."""
        return self.curves.get(name, np.full(len(self.curves["round"]), np.nan))

    def save(self, path: Path) -> None:
        header = dict(vars(self))
        header[_STORED_CONDITION] = header.pop("condition")
        arrays = {
            f"{part}.{name}": array
            for part in ("curves", "items")
            for name, array in header.pop(part).items()
        }
        write_archive(path, "benchmark run", FORMAT_VERSION, {"run": header}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Run":
        header, arrays = read_archive(path, "benchmark run", FORMAT_VERSION)
        try:
            run = cls(header["run"].pop(_STORED_CONDITION), **header["run"])
            if run.failure is not None:
                return run
            if header["version"] < 3:
                _from_version_2(run)
            if header["version"] == 1:
                arrays = _from_version_1(run, arrays)
            for stored, array in arrays.items():
                part, name = stored.split(".", 1)
                {"curves": run.curves, "items": run.items}[part][name] = array
            run.metrics = {name: float(run.metrics[name]) for name in [*METRICS, *run.metrics]}
            _check_lengths(run.curves, ("round", "regret", "welfare"))
            _check_lengths(run.items, ("quality", "selections", "exposure"))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} holds a damaged run ({error!r})") from error
        return run


def _from_version_2(run: Run) -> None:
    run.own_metrics = [name for name in run.metrics if name not in METRICS.keys() - LATER_METRICS]
    run.metrics = dict.fromkeys(LATER_METRICS, np.nan) | run.metrics


def _from_version_1(run: Run, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 1 had nine metrics. Two more follow from what it holds, and the rest are NaN."""
    quality, selections, rounds = arrays["quality"], arrays["selections"], arrays["round"]
    run.metrics = {
        **dict.fromkeys(METRICS, np.nan),
        **run.metrics,
        "selections": selections.sum(),
        "quality_success": rank_correlation(quality, selections[None])[0],
    }
    return {
        **{f"curves.{name}": arrays[name] for name in ("round", *CURVES) if name in arrays},
        # A round had one selection at most.
        "curves.selections": (arrays["click_rate"] * np.diff(rounds, prepend=0)).round().cumsum(),
        "items.quality": quality,
        "items.selections": selections,
        "items.exposure": np.full(len(quality), np.nan),
    }


def _check_lengths(arrays: dict[str, np.ndarray], needed: Iterable[str]) -> None:
    if len({arrays[name].shape for name in (*needed, *arrays)}) > 1:
        raise ValueError("its arrays differ in length")


def play(job: Job) -> Run:
    """Run a job. Whatever the ranker does wrong becomes the run's `failure`."""
    run = Run(*job.key, job.world.fingerprint, package_versions())
    run.trial, run.tuned = job.trial, job.tuned
    run.comparator, run.observe = str(job.world.comparator), job.world.observe
    started = time.perf_counter()
    try:
        with global_seeds(run.seed):
            ranker = new_ranker(job.make)
            run.true_parameters = bool(ranker.needs_world)
            run.kind, run.needs_ids = type(ranker).__name__, bool(ranker.needs_ids)
            class_data = _class_data(ranker)
            episode = run_episode(ranker, job.world, run.seed, **job.play)
    except RankerError as error:
        run.failure = described_failure(error.round, error.cause, error.__cause__)
        return run
    except DynamicsError as error:
        # No ranker's fault, so it ends the benchmark. Its cause would not survive a worker.
        location = described_failure(0, "", error.__cause__)["location"]
        raise DynamicsError(f"{error} ({location})" if location else str(error)) from error
    run.seconds = time.perf_counter() - started
    run.note, run.caveat = str(ranker.note or ""), ranker._caveat
    if changed := sorted(name for name, _ in _class_data(ranker) - class_data):
        run.caveat = f"changes {changed[0]} on the class, which later runs share; keep it on self"
    run.trained_on = str(ranker.trained_on) if ranker.trained_on else None
    log = RunLog.from_episode(episode, job.world, run.seed)
    measured = episode.measurements
    del episode  # Its slates are large, and the log has its own.
    run.metrics, run.curves, run.user_groups = measure(log)
    for name, curve in measured.items():
        run.curves[name] = curve
        if name not in job.metrics:
            run.metrics[name] = float(curve[-1])
            run.own_metrics.append(name)
    run.items = {
        "quality": log.item_quality,
        "selections": log.selections,
        "exposure": log.exposure,
    }
    for name, metric in job.metrics.items():
        _add_metric(run, name, metric, log)
    return run


def _class_data(ranker: Ranker) -> set[tuple[str, bytes]]:
    """What the classes of a ranker and of those that it wraps hold, to tell whether it changes."""
    return {
        (f"{kind.__name__}.{name}", data)
        for kind in map(type, rankers_within(ranker))
        for name, data in class_snapshot(kind).items()
    }


def _add_metric(run: Run, name: str, metric: Metric, log: RunLog) -> None:
    """A user's metric that goes wrong costs the run only that value."""
    run.metrics[name], horizon = np.nan, len(log.slate)
    run.own_metrics.append(name)
    try:
        with global_seeds(run.seed):
            value = metric(log)
    except (Exception, SystemExit) as error:
        cause = RankerError.from_exception(horizon, error).cause
        run.metric_failures[name] = described_failure(horizon, f"metric {name!r}: {cause}", error)
        return
    try:
        run.metrics[name] = checked_value(value)
    except (ValueError, OverflowError) as error:
        run.metric_failures[name] = described_failure(horizon, f"metric {name!r}: {error}", None)


def new_ranker(make: Callable[[], Any]) -> Ranker:
    """Raises a `RankerError` if `make` fails, or makes something else."""
    try:
        ranker = make()
    except (Exception, SystemExit) as error:
        raise RankerError.from_exception(0, error) from error
    if not isinstance(ranker, Ranker):
        raise RankerError(0, f"its factory returned a {type(ranker).__name__}, not a Ranker")
    return ranker


def described_failure(round: int, cause: str, origin: BaseException | None) -> dict[str, Any]:
    """A `Run.failure`."""
    location, lines = "", []
    if origin is not None and origin.__traceback__ is not None:
        inner = origin.__traceback__.tb_next
        lines = traceback.format_exception(type(origin), origin, inner, limit=20)
        for frame in traceback.extract_tb(inner):
            if not location and not any(map(Path(frame.filename).is_relative_to, _RUNNERS)):
                location = f"{Path(frame.filename).name}, line {frame.lineno}"
    return {
        "round": round,
        "error": _storable(cause, _MAX_MESSAGE),
        "location": location,
        "traceback": _storable("".join(lines), 20 * _MAX_MESSAGE),
    }


def _storable(text: str, length: int) -> str:
    text = text.encode(errors="replace").decode()
    return text if len(text) <= length else text[:length] + "..."
