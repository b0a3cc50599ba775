"""A benchmark's runs, checked before any is played, and the order of its steps."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from popbias_gym import _checks
from popbias_gym._files import PathLike, write_text
from popbias_gym.benchmarking import tensorboard_events, tuning
from popbias_gym.benchmarking.compatibility import assign_rankers
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.benchmarking.exported_tables import is_sweep
from popbias_gym.benchmarking.folder import resuming
from popbias_gym.benchmarking.folder.file_names import (
    LATEX,
    MARKDOWN,
    PLOTS,
    REPORT,
    TABLE,
    TRIALS,
    run_path,
)
from popbias_gym.benchmarking.folder.manifest import Manifest, package_versions
from popbias_gym.benchmarking.folder.replaying import ReplayCheck
from popbias_gym.benchmarking.metrics.custom import Metric, checked_metrics
from popbias_gym.benchmarking.ranker_factories import Rankers, ranker_factories
from popbias_gym.benchmarking.results import TRIAL_COLUMNS, Results
from popbias_gym.benchmarking.runs import Request, Run, Tuned
from popbias_gym.benchmarking.search_spaces import is_searchable
from popbias_gym.benchmarking.trials import finished_trials
from popbias_gym.benchmarking.workers import Workers
from popbias_gym.data.export import write_csv
from popbias_gym.data.messages import counted
from popbias_gym.parallel.job_map import workers_importing
from popbias_gym.parallel.progress import progress_bar

DEFAULT_SEEDS = 10
MAX_RUNS = 100_000
MAX_SEED = 2**63 - 1


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a benchmark. `results` holds the runs that had finished."""

    results: Results


class Plan:
    """Every condition with every seed and ranker. The arguments are those of `sweep`.

    Args:
        jobs: If None, as many of the cores as the work can keep busy.

    Attributes:
        manifest: The plan as a folder records it.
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
        tune: int | None = None,
        tune_seeds: int | None = None,
        jobs: int | None,
        scheduler: str | None,
        tensorboard: PathLike | None,
        verify: bool = True,
        progress: bool,
    ) -> None:
        reported = _seed_list(seeds, first_seed)
        search = tuning.tuning_record(tune, tune_seeds, reported)
        self._tensorboard = (
            None if tensorboard is None else tensorboard_events.log_folder(tensorboard)
        )
        metrics = checked_metrics(metrics, taken=[*grid, *TRIAL_COLUMNS * bool(search)])
        named = None if rankers is None else ranker_factories(rankers)
        by_label = {one.label: one for one in conditions(keywords, grid)}
        factories, playing = assign_rankers(named, list(by_label.values()))
        self._workers = Workers(factories, metrics, by_label, jobs, scheduler)
        self._progress = progress
        self._check = (
            ReplayCheck(self._workers, progress) if _checks.flag("verify", verify) else None
        )

        self._pairs = [(label, ranker) for label, own in playing.items() for ranker in own]
        self._searches = [
            tuning.Search(label, ranker, factories[ranker], search.seeds)
            for label, ranker in self._pairs
            if search and is_searchable(factories[ranker])
        ]
        trial_seeds = search.seeds * search.trials if search else []
        count = len(self._pairs) * len(reported) + len(self._searches) * len(trial_seeds)
        _checks.whole_number("scenarios × rankers × seeds", count, 1, MAX_RUNS)
        keys = [(*pair, seed) for pair in self._pairs for seed in reported]
        keys += [(*one.pair, seed) for one in self._searches for seed in trial_seeds]
        self._processes = self._workers.processes(keys)
        everyone = list(factories)
        # Describing a world compiles code on a first run, which leaves time to start the workers.
        with workers_importing(tuning.__name__, self._processes):
            records = {
                label: by_label[label].record(reported[0], None if own == everyone else own)
                for label, own in playing.items()
            }
        self.manifest = Manifest(
            records, reported, everyone, package_versions(), list(metrics), search
        )

    def own_folder(self, parent: Path) -> Path:
        """The folder in `parent` that holds this very benchmark, or else a new one."""
        return resuming.own_folder(parent, self.manifest, self._check)

    def is_held_by(self, folder: Path) -> bool:
        """Whether `folder` holds this very benchmark, finished or not."""
        return resuming.holds(folder, self.manifest, self._check)

    def run(self, out: PathLike | None) -> Results:
        """Play the runs that `out` does not hold yet, and write the tables and the report there."""
        self._folder = None if out is None else Path(out).expanduser()
        with ExitStack() as stack:
            self._runs = self._resume(stack)
            try:
                self._tune()
                self._play_reported_runs()
            except KeyboardInterrupt:
                raise self._interruption(self._conclude(processes=1)) from None
            results = self._conclude(self._processes)
        if self._tensorboard is not None:
            tensorboard_events.write_events(self._tensorboard, results._groups())
        return results

    def _resume(self, stack: ExitStack) -> list[Run]:
        if self._folder is None:
            return []
        try:
            return stack.enter_context(resuming.claimed(self._folder, self.manifest, self._check))
        except KeyboardInterrupt:
            raise self._interruption(Results.load(self._folder)) from None

    def _tune(self) -> None:
        if not self._searches or (record := self.manifest.tuning) is None:
            return
        total = len(self._searches) * record.trials * len(record.seeds)
        done = sum(run.trial is not None for run in self._runs)
        with progress_bar("Tuning", total, completed=done, show=self._progress) as advance:
            for batch in tuning.batches(record.trials):
                waiting = [search.requests(batch, self._runs) for search in self._searches]
                self._play(list(itertools.chain(*waiting)), advance)
                for search in self._searches:
                    self._keep(search.remainder(self._runs), advance)

    def _play_reported_runs(self) -> None:
        chosen = self._chosen_settings()
        reported = [run for run in self._runs if run.trial is None]
        # A trial that had failed or was damaged has been played again, and may now be the best.
        outdated = {run.key for run in reported if run.tuned != chosen.get(run.key[:2])}
        if self._folder is not None:
            for key in outdated:
                run_path(self._folder, key).unlink()
        self._runs = [run for run in self._runs if run.key not in outdated]
        keys, held = self.manifest.run_keys(), {run.key for run in reported} - outdated
        if waiting := [Request(key, None, chosen.get(key[:2])) for key in keys if key not in held]:
            title = f"Resuming after {counted(len(held), 'run')}" if held else "Runs"
            with progress_bar(
                title, len(keys), completed=len(held), show=self._progress
            ) as advance:
                self._play(waiting, advance)

    def _chosen_settings(self) -> dict[tuple[str, str], Tuned]:
        """By condition and ranker; empty without tuning."""
        if self.manifest.tuning is None:
            return {}
        trials = finished_trials(self._runs, self.manifest.tuning.seeds)
        return {
            pair: tuning.conclusion(self._workers.factories[pair[1]], trials.get(pair, []))
            for pair in self._pairs
        }

    def _play(self, requests: list[Request], advance: Callable[[], None]) -> None:
        # A pool of another size would have to be started anew.
        processes = self._processes if len(requests) > 1 else 1
        with closing(self._workers.play(requests, processes)) as finished:
            self._keep(finished, advance)

    def _keep(self, runs: Iterable[Run], advance: Callable[[], None]) -> None:
        for run in runs:
            if self._folder is not None:
                run.save(run_path(self._folder, run.key, run.trial))
            self._runs.append(run)
            advance()

    def _conclude(self, processes: int) -> Results:
        results = Results(self.manifest, self._runs)
        if folder := self._folder:
            write_csv(results.runs, folder / TABLE)
            if self.manifest.tuning:
                write_csv(results.tuning, folder / TRIALS)
            if is_sweep(results._conditions()):
                write_text(folder / MARKDOWN, results.to_markdown())
                write_text(folder / LATEX, results.to_latex())
            results.write_report(folder / REPORT, plots=folder / PLOTS, jobs=processes)
        return results

    def _interruption(self, results: Results) -> Interrupted:
        kept = f"{len(results.runs):,} of {counted(len(self.manifest.run_keys()), 'run')}"
        kept += f" and {counted(len(results.tuning), 'trial')}" * bool(self.manifest.tuning)
        folder = self._folder
        place = f"{folder}; run the same again to resume" if folder else "this exception's .results"
        interrupt = Interrupted(f"Kept {kept} in {place}.")
        interrupt.results = results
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
