"""A benchmark's runs, checked before any is played, and the playing of them."""

import itertools
import operator
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from popbias_gym import _checks
from popbias_gym._files import PathLike
from popbias_gym.benchmarking import tensorboard_events
from popbias_gym.benchmarking.compatibility import line_up
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.benchmarking.folder import resuming
from popbias_gym.benchmarking.folder.checksums import source_record
from popbias_gym.benchmarking.folder.file_names import MANIFEST, PLOTS, REPORT, TABLE, run_path
from popbias_gym.benchmarking.folder.manifest import Manifest, SourceRecord, package_versions
from popbias_gym.benchmarking.metrics.custom import Metric, checked_metrics
from popbias_gym.benchmarking.precompiling import can_precompile, precompile
from popbias_gym.benchmarking.ranker_factories import Rankers, ranker_factories
from popbias_gym.benchmarking.results import Results
from popbias_gym.benchmarking.runs import Job, Key, Run, play
from popbias_gym.data.export import write_csv
from popbias_gym.data.messages import counted
from popbias_gym.parallel.job_map import as_finished, process_count, usable_cores, workers_importing
from popbias_gym.parallel.pickling import packed
from popbias_gym.parallel.progress import progress_bar

DEFAULT_SEEDS = 10
MAX_RUNS = 100_000
MAX_SEED = 2**63 - 1

# Fewer rounds than this take about as long as starting a worker does.
_ROUNDS_PER_WORKER = 25_000


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a benchmark. `results` holds the runs that had finished."""

    results: Results


class _Code(NamedTuple):
    """What runs call: the maker of each ranker, and each of the user's metrics."""

    makers: dict[str, Callable[..., Any]]
    metrics: dict[str, Callable[..., Any]]

    def packed(self) -> "_Code":
        return _Code(
            {label: packed(f"ranker {label!r}", make) for label, make in self.makers.items()},
            {name: packed(f"metric {name!r}", metric) for name, metric in self.metrics.items()},
        )


class Plan:
    """Every condition with every seed and ranker. The arguments are those of `sweep`.

    Args:
        jobs: If None, as many of the cores as the work can keep busy.
    """

    def __init__(
        self,
        rankers: Rankers | None,
        keywords: Mapping[str, Any],
        grid: Mapping[str, Iterable[Any]],
        *,
        seeds: int | Iterable[int],
        first_seed: int | None,
        metrics: Mapping[str, Metric] | None = None,
        jobs: int | None,
        scheduler: str | None,
        tensorboard: PathLike | None,
    ) -> None:
        self._seeds = _seed_list(seeds, first_seed)
        self._processes = None if jobs is None else process_count(jobs)
        self._scheduler = scheduler
        if scheduler is not None and jobs not in (None, 1):
            raise ValueError("jobs cannot take effect with a scheduler, whose workers do the runs")
        self._tensorboard = (
            None if tensorboard is None else tensorboard_events.log_folder(tensorboard)
        )
        self._metrics = checked_metrics(metrics, taken=grid)
        named = None if rankers is None else ranker_factories(rankers)
        self._conditions = conditions(keywords, grid)
        self._factories, playing = line_up(named, self._conditions)
        count = sum(map(len, playing.values())) * len(self._seeds)
        _checks.whole_number("scenarios × rankers × seeds", count, 1, MAX_RUNS)
        self._code = _Code({one.label: one.make for one in self._factories}, self._metrics)
        if scheduler is not None or (self._processes or 1) > 1:
            self._code = self._code.packed()
        everyone = list(self._code.makers)
        rounds = sum(one.reference.horizon * len(playing[one.label]) for one in self._conditions)
        # Describing a world compiles code on a first run, which leaves time to start the workers.
        with workers_importing(play.__module__, self._workers(count, rounds * len(self._seeds))[0]):
            records = {
                one.label: one.record(self._seeds[0], None if own == everyone else own)
                for one, own in zip(self._conditions, playing.values(), strict=True)
            }
        self._outline = Manifest(
            conditions=records,
            seeds=self._seeds,
            rankers={label: SourceRecord({}) for label in everyone},
            versions=package_versions(),
        )

    @cached_property
    def manifest(self) -> Manifest:
        """The plan as a folder records it, with checksums of code, which can be slow to take."""
        return self._with_checksums()

    def run(self, out: PathLike | None, *, progress: bool) -> Results:
        """Play the runs that `out` does not hold yet, and write the table and the report there."""
        folder = None if out is None else Path(out).expanduser()
        with ExitStack() as stack:
            runs = stack.enter_context(resuming.claimed(folder, self.manifest)) if folder else []
            try:
                processes = self._play(runs, folder, progress)
            except KeyboardInterrupt:
                raise self._interruption(runs, folder) from None
            results = self._conclude(runs, folder, processes)
        if self._tensorboard is not None:
            tensorboard_events.write_events(self._tensorboard, results._groups())
        return results

    def _with_checksums(self) -> Manifest:
        rankers = {factory.label: factory.record() for factory in self._factories}
        metrics = {
            name: source_record(metric, f"metric {name!r}")
            for name, metric in self._metrics.items()
        }
        return replace(self._outline, rankers=rankers, metrics=metrics)

    def _play(self, runs: list[Run], folder: Path | None, progress: bool) -> int:
        """Add the missing runs to `runs`, and return the number of processes that played them."""
        keys = self._outline.run_keys()
        waiting = set(keys) - {run.key for run in runs}
        if not waiting:
            return 1
        rounds = sum(self._outline.conditions[label].settings["horizon"] for label, _, _ in waiting)
        processes, code = self._workers(len(waiting), rounds)
        compiled = threading.Event()
        tasks = self._tasks(waiting, code, processes, compiled)
        description = f"Resuming after {counted(len(runs), 'run')}" if runs else "Runs"
        with (
            progress_bar(description, len(keys), completed=len(runs), show=progress) as advance,
            closing(as_finished(operator.call, tasks, processes, self._scheduler)) as finished,
        ):
            for run in finished:
                if run is None:
                    compiled.set()
                    continue
                if folder is not None:
                    run.save(run_path(folder, run.key))
                runs.append(run)
                advance()
        return processes

    def _workers(self, n_runs: int, rounds: int) -> tuple[int, _Code]:
        """How many local processes to use, and the code in the form that they need."""
        if self._processes is not None or self._scheduler is not None:
            return min(self._processes or 1, n_runs), self._code
        processes = min(usable_cores(), n_runs, rounds // _ROUNDS_PER_WORKER)
        with suppress(ValueError):  # What cannot be sent to workers runs here.
            if processes > 1:
                return processes, self._code.packed()
        return 1, self._code

    def _tasks(
        self, waiting: set[Key], code: _Code, processes: int, compiled: threading.Event
    ) -> Iterator[Callable[[], Run | None]]:
        """Each run. With several processes, one first compiles the learners, and returns None."""
        problem, labels = self._conditions[0].problem, {label for _, label, _ in waiting}
        learners = {
            one.label: one.source
            for one in self._factories
            if processes > 1 and one.label in labels and can_precompile(one.source, problem)
        }
        if learners:
            yield partial(precompile, list(learners.values()), problem)
            for job in self._jobs({key for key in waiting if key[1] not in learners}, code):
                if compiled.is_set():
                    break
                waiting.remove(job.key)
                yield partial(play, job)
        yield from (partial(play, job) for job in self._jobs(waiting, code))

    def _jobs(self, waiting: set[Key], code: _Code) -> Iterator[Job]:
        # Seed by seed, so that what has finished at any moment is paired.
        for condition, seed in itertools.product(self._conditions, self._seeds):
            keys = [(condition.label, label, seed) for label in code.makers]
            if keys := [key for key in keys if key in waiting]:
                world = condition.world(seed)
                for key in keys:
                    yield Job(key, code.makers[key[1]], world, condition.play, code.metrics)

    def _conclude(self, runs: list[Run], folder: Path | None, processes: int = 1) -> Results:
        results = Results(self._outline, runs)
        if folder is not None:
            self.manifest.with_side_effects(self._with_checksums()).write(folder / MANIFEST)
            write_csv(results.runs, folder / TABLE)
            results.write_report(folder / REPORT, plots=folder / PLOTS, jobs=processes)
        return results

    def _interruption(self, runs: list[Run], folder: Path | None) -> Interrupted:
        share = f"{len(runs):,} of {counted(len(self._outline.run_keys()), 'run')}"
        place = f"{folder}; run the same again to resume" if folder else "this exception's .results"
        interrupt = Interrupted(f"Kept {share} in {place}.")
        interrupt.results = self._conclude(runs, folder)
        return interrupt


def _seed_list(seeds: Any, first_seed: int | None) -> list[int]:
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        count = _checks.whole_number("seeds", seeds, 1, MAX_RUNS)
        first = _checks.whole_number("first_seed", first_seed or 0, 0, MAX_SEED - count)
        return list(range(first, first + count))
    if first_seed is not None:
        raise ValueError("first_seed cannot take effect, as seeds lists them already; drop it")
    found = [
        _checks.whole_number("seed", seed, 0, MAX_SEED)
        for seed in itertools.islice(seeds, MAX_RUNS + 1)
    ]
    if not found or len(set(found)) < len(found):
        raise ValueError("seeds must list at least one seed, and none twice")
    return found
