"""Telling whether stored runs came from today's rankers and metrics, by playing some again.

Reading code cannot tell that: a ranker may depend on any module, global or file, and most edits
to those change nothing that it does.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from popbias_gym.benchmarking.folder.file_names import RUNS, ranker_folder
from popbias_gym.benchmarking.folder.sampling import runs_to_replay
from popbias_gym.benchmarking.metrics.columns import LATER_MEASUREMENTS
from popbias_gym.benchmarking.runs import Request, Run
from popbias_gym.benchmarking.search_spaces import is_in_space
from popbias_gym.benchmarking.workers import Workers
from popbias_gym.parallel.progress import progress_bar

# Allows for sums that another release or processor takes in another order.
_TOLERANCE = 1e-9
# Every release defines these alike, and between them they move if any slate or selection does.
_LASTING = ("regret", "welfare", "gini", "exposure_gini", "arp")


class _Source(NamedTuple):
    """What a stored column comes from: a "ranker", a user's "metric" or a "measurement"."""

    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"


class ReplayCheck:
    """Compares a folder's runs with fresh ones. A run is played once for any number of folders."""

    def __init__(self, workers: Workers, progress: bool) -> None:
        self._workers, self._progress = workers, progress
        self._played: dict[tuple[str, int], Run] = {}
        self._measured: dict[str, set[str]] = {}

    def changes(self, folder: Path, finished: Sequence[Run]) -> list[str]:
        """A sentence for each ranker, metric and measurement that no longer gives its runs.

        One that does not even agree with itself is warned of instead.
        """
        trials = {(run.ranker, repr(run.tuned)): run.tuned for run in finished}
        redefined = dict.fromkeys(
            ranker
            for (ranker, _), tuned in trials.items()
            if tuned and not is_in_space(self._workers.factories[ranker], tuned)
        )
        found = [
            _change(folder, _Source("ranker", label), "its search space is another")
            for label in redefined
        ]
        sample = runs_to_replay([run for run in finished if run.ranker not in redefined])
        mismatched: dict[_Source, tuple[Run, str, Run]] = {}
        for stored, first in zip(sample, self._play(sample, attempt=1), strict=True):
            for source, how in _differences(stored, first).items():
                mismatched.setdefault(source, (stored, how, first))
        again = self._play([stored for stored, _, _ in mismatched.values()], attempt=2)
        for (source, (run, how, first)), second in zip(mismatched.items(), again, strict=True):
            if source in _differences(first, second):
                advice = "; have it draw from self.rng" * (source.kind == "ranker")
                warnings.warn(
                    f"{source} does not repeat at one seed, so its stored runs are kept "
                    f"unchecked{advice}",
                    stacklevel=1,
                )
            else:
                trial = "" if run.trial is None else f"in trial {run.trial}, "
                where = f"{trial}at seed {run.seed} on {run.condition}"
                found.append(_change(folder, source, where + how))
        return found

    def lacks_measurements(self, run: Run) -> bool:
        """Whether the user's dynamics measured more, when `changes` played it, than `run` holds."""
        measured = self._measured.get(run.condition, set()).difference(LATER_MEASUREMENTS)
        return run.trial is None and not measured.issubset(run.measurements)

    def _play(self, stored: Sequence[Run], attempt: int) -> list[Run]:
        """The same runs afresh."""

        def name(run: Run) -> tuple[str, int]:
            return repr((run.key, run.tuned)), attempt

        waiting = {name(run): run for run in stored if name(run) not in self._played}
        requests = [Request(run.key, tuned=run.tuned) for run in waiting.values()]
        processes = self._workers.processes([request.key for request in requests])
        show = self._progress and bool(requests)
        with (
            progress_bar("Checking stored runs", len(requests), show=show) as advance,
            closing(self._workers.play(requests, processes)) as finished,
        ):
            for run in finished:
                self._played[name(run)] = run
                self._measured.setdefault(run.condition, set()).update(run.measurements)
                advance()
        return [self._played[name(run)] for run in stored]


def _differences(old: Run, new: Run) -> dict[_Source, str]:
    """How `new` first differs, by the source of each column. If the ranker's does, all may."""
    ranker = _Source("ranker", old.ranker)
    if old.failure or new.failure:
        error = (new.failure or old.failure or {})["error"]
        return {} if old.failure and new.failure else {ranker: f" it fails: {error}"}
    is_upgrade = old.versions.get("popbias-gym") != new.versions.get("popbias-gym")
    now, found = dict(_columns(new)), dict[_Source, str]()
    for (source, name), was in _columns(old):
        # Another release may have defined a built-in column otherwise, or left it NaN.
        if source == ranker and is_upgrade and (name not in _LASTING or np.isnan(was)):
            continue
        if (source, name) in now and (how := _mismatch(name, was, now[source, name])):
            found.setdefault(source, how)
    return {ranker: found[ranker]} if ranker in found else found


def _columns(run: Run) -> Iterator[tuple[tuple[_Source, str], Any]]:
    """All that a run stores, by its source and its name. A metric that failed is left out."""
    ranker, measured = _Source("ranker", run.ranker), run.measurements
    for name, value in run.metrics.items():
        if name not in run.own_metrics:
            yield (ranker, name), value
        elif name not in run.metric_failures:
            yield (_Source("measurement" if name in measured else "metric", name), name), value
    for name, curve in run.curves.items():
        source = _Source("measurement", name) if name in measured else ranker
        yield (source, f"the curve of {name}"), curve
    for name, values in run.items.items():
        yield (ranker, f"an item's {name}"), values


def _mismatch(name: str, was: Any, now: Any) -> str | None:
    """NaN equals NaN, and no number."""
    is_alike = np.shape(was) == np.shape(now)
    if is_alike and np.allclose(was, now, _TOLERANCE, _TOLERANCE, equal_nan=True):
        return None
    return f", {name} differs" if np.ndim(was) else f", {name} was {was:.9g} and is now {now:.9g}"


def _change(folder: Path, source: _Source, how: str) -> str:
    stale = ranker_folder(folder, source.name) if source.kind == "ranker" else folder / RUNS
    return f"{source} has changed: {how}; to run it afresh here, delete {stale}"
