"""Telling whether stored runs came from today's rankers and metrics, by playing some again.

Reading code cannot tell that: a ranker may depend on any module, global or file, and most edits
to those change nothing that it does.
"""

import math
import warnings
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path

from popbias_gym.benchmarking import tuning
from popbias_gym.benchmarking.folder.file_names import RUNS, ranker_folder
from popbias_gym.benchmarking.runs import Request, Run
from popbias_gym.benchmarking.workers import Workers
from popbias_gym.parallel.progress import progress_bar

# Allows for sums that another release or processor takes in another order.
_TOLERANCE = 1e-9
# Between them, these move if any slate or selection does.
_COMPARED = ("regret", "welfare", "gini", "exposure_gini", "arp")


class ReplayCheck:
    """Compares a folder's runs with fresh ones. A run is played once for any number of folders."""

    def __init__(self, workers: Workers, progress: bool) -> None:
        self._workers, self._progress = workers, progress
        self._played: dict[tuple[str, int], Run] = {}

    def changes(self, folder: Path, finished: Sequence[Run]) -> list[str]:
        """A sentence for each ranker and metric that no longer gives its `finished` runs.

        One that does not even agree with itself is warned of instead.
        """
        factories = self._workers.factories
        redefined = dict.fromkeys(
            run.ranker
            for run in finished
            if run.tuned and not tuning.is_in_space(factories[run.ranker], run.tuned)
        )
        found = [_ranker_change(folder, one, "its search space is another") for one in redefined]
        samples: dict[str, Run] = {}
        for run in finished:
            if run.ranker not in redefined:
                samples.setdefault(run.ranker, run)
        first = self._play(samples.values(), attempt=1)
        mismatched = [run for run in samples.values() if _differences(run, first[run.ranker])]
        second = self._play(mismatched, attempt=2)
        for run in mismatched:
            found += _explain_mismatch(folder, run, first[run.ranker], second[run.ranker])
        return list(dict.fromkeys(found))

    def _play(self, stored: Collection[Run], attempt: int) -> dict[str, Run]:
        """The same runs afresh, by ranker."""
        names = {run.ranker: (repr((run.key, run.tuned)), attempt) for run in stored}
        requests = [
            Request(run.key, tuned=run.tuned)
            for run in stored
            if names[run.ranker] not in self._played
        ]
        processes = self._workers.processes([request.key for request in requests])
        show = self._progress and bool(requests)
        with (
            progress_bar("Checking stored runs", len(requests), show=show) as advance,
            closing(self._workers.play(requests, processes)) as finished,
        ):
            for run in finished:
                self._played[names[run.ranker]] = run
                advance()
        return {ranker: self._played[name] for ranker, name in names.items()}


def _differences(old: Run, new: Run) -> list[str]:
    """The metrics that `old` has a value of, and `new` another."""
    if old.failure or new.failure:
        return [] if old.failure and new.failure else ["welfare"]
    return [
        name
        for name, value in old.metrics.items()
        if (name in _COMPARED or name in new.own_metrics)
        and (name in old.own_metrics) == (name in new.own_metrics)
        and not math.isnan(value)
        and not math.isclose(value, new.metrics[name], rel_tol=_TOLERANCE, abs_tol=_TOLERANCE)
    ]


def _explain_mismatch(folder: Path, stored: Run, first: Run, second: Run) -> list[str]:
    changed, unrepeatable = _differences(stored, first), _differences(first, second)
    if set(unrepeatable) - set(first.own_metrics):
        _warn_unrepeatable(f"ranker {stored.ranker!r}", "; have it draw from self.rng")
        return []
    where = f"at seed {stored.seed} on {stored.condition}"
    if first.failure:
        return [
            _ranker_change(folder, stored.ranker, f"{where} it fails: {first.failure['error']}")
        ]

    def change(name: str) -> str:
        return (
            f"{where}, {name} was {stored.metrics[name]:.9g} and is now {first.metrics[name]:.9g}"
        )

    if built_in := [name for name in changed if name not in stored.own_metrics]:
        return [_ranker_change(folder, stored.ranker, change(built_in[0]))]
    for name in unrepeatable:
        _warn_unrepeatable(f"metric {name!r}", "")
    return [
        f"metric {name!r} has changed; to run it afresh here, delete {folder / RUNS}"
        for name in changed
        if name not in unrepeatable
    ]


def _ranker_change(folder: Path, label: str, how: str) -> str:
    stale = ranker_folder(folder, label)
    return f"ranker {label!r} has changed: {how}; to run it afresh here, delete {stale}"


def _warn_unrepeatable(what: str, advice: str) -> None:
    warnings.warn(
        f"{what} does not repeat at one seed, so its stored runs are kept unchecked{advice}",
        stacklevel=1,
    )
