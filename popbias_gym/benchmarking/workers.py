"""Playing a benchmark's runs: in this process, on local cores or on a cluster."""

import operator
import threading
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from popbias_gym.benchmarking.conditions import Condition
from popbias_gym.benchmarking.metrics.custom import Metric, taken_names
from popbias_gym.benchmarking.precompiling import can_precompile, precompile
from popbias_gym.benchmarking.runs import Job, Key, Request, Run, play
from popbias_gym.benchmarking.search_spaces import tuned_ranker
from popbias_gym.parallel.job_map import as_finished, process_count, usable_cores
from popbias_gym.parallel.pickling import packed
from popbias_gym.ranking.factories import Factory

# Fewer rounds than this take about as long as starting a worker does.
_ROUNDS_PER_WORKER = 25_000


class _Code(NamedTuple):
    """What runs call: each ranker's `tuned_ranker`, the user's metrics, and each dynamics."""

    rankers: Mapping[str, Factory]
    metrics: Mapping[str, Metric]
    dynamics: Mapping[str, Callable[[], Any]]


def check_jobs_with_scheduler(jobs: int | None, scheduler: str | None) -> None:
    """Refuse local processes beside a cluster."""
    if scheduler is not None and jobs not in (None, 1):
        raise ValueError("jobs cannot take effect with a scheduler, whose workers do the runs")


class Workers:
    """Plays runs of these rankers in these conditions, each by its label.

    Args:
        jobs: Local processes. If None, as many of the cores as the work can keep busy.
        scheduler: The address of a Dask scheduler to use instead.
    """

    def __init__(
        self,
        factories: Mapping[str, Factory],
        metrics: Mapping[str, Metric],
        conditions: Mapping[str, Condition],
        jobs: int | None,
        scheduler: str | None,
    ) -> None:
        dynamics = {label: one.dynamics.make for label, one in conditions.items() if one.dynamics}
        rankers = {label: partial(tuned_ranker, make) for label, make in factories.items()}
        self.factories, self._conditions = factories, conditions
        self._code = _Code(rankers, metrics, dynamics)
        self._jobs, self._scheduler = None if jobs is None else process_count(jobs), scheduler
        check_jobs_with_scheduler(jobs, scheduler)
        self._is_compiled = threading.Event()

    def processes(self, keys: Sequence[Key]) -> int:
        """How many local processes to use for these runs.

        Raises:
            ValueError: Workers were asked for, and a ranker or a metric cannot be sent to them.
        """
        if self._jobs == 1 and self._scheduler is None:
            return 1
        if self._jobs is not None or self._scheduler is not None:
            _ = self._packed
            return max(1, min(self._jobs or 1, len(keys)))
        rounds = sum(self._conditions[label].reference.horizon for label, _, _ in keys)
        count = min(usable_cores(), len(keys), rounds // _ROUNDS_PER_WORKER)
        with suppress(ValueError):  # What cannot be sent to workers runs here.
            if count > 1 and self._packed:
                return count
        return 1

    def play(self, requests: Sequence[Request], processes: int) -> Generator[Run, None, None]:
        """Yield each run as it finishes. Closing the generator stops the rest."""
        if not requests:
            return
        tasks = self._tasks(requests, processes)
        with closing(as_finished(operator.call, tasks, processes, self._scheduler)) as finished:
            for run in finished:
                if run is None:
                    self._is_compiled.set()
                else:
                    yield run

    @cached_property
    def _packed(self) -> _Code:
        """The code in the form that other processes need."""
        rankers, metrics, dynamics = self._code
        return _Code(
            {label: packed(f"ranker {label!r}", make) for label, make in rankers.items()},
            {name: packed(f"metric {name!r}", metric) for name, metric in metrics.items()},
            {label: packed("the dynamics", make) for label, make in dynamics.items()},
        )

    def _tasks(
        self, waiting: Sequence[Request], processes: int
    ) -> Iterator[Callable[[], Run | None]]:
        """Each run. With several processes, one first compiles the learners, and returns None."""
        is_sent = processes > 1 or self._scheduler is not None
        problem, started = next(iter(self._conditions.values())).problem, set()
        learners: dict[str, Any] = {
            label: self.factories[label]
            for label in dict.fromkeys(request.key[1] for request in waiting)
            if processes > 1 and can_precompile(self.factories[label], problem)
        }
        if learners and not self._is_compiled.is_set():
            yield partial(precompile, list(learners.values()), problem)
            for job in self._as_jobs([one for one in waiting if one.key[1] not in learners], True):
                if self._is_compiled.is_set():
                    break
                started.add((job.key, job.trial))
                yield partial(play, job)
        waiting = [one for one in waiting if (one.key, one.trial) not in started]
        yield from (partial(play, job) for job in self._as_jobs(waiting, is_sent))

    def _as_jobs(self, requests: list[Request], is_sent: bool) -> Iterator[Job]:
        """World by world, so that each is made once, and what has finished is always paired."""
        rankers, metrics, dynamics = self._packed if is_sent else self._code
        by_world: dict[tuple[str, int], list[Request]] = {}
        for request in requests:
            by_world.setdefault((request.key[0], request.key[2]), []).append(request)
        for (label, seed), own in by_world.items():
            condition = self._conditions[label]
            world = condition.world(seed)
            taken = taken_names(metrics, condition.columns)
            options = {**condition.play, "dynamics": dynamics.get(label), "taken": taken}
            for key, trial, tuned in own:
                make = partial(rankers[key[1]], tuned)
                yield Job(key, make, world, options, metrics, trial, tuned)
