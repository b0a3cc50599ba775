"""Searching for each ranker's best settings, with Optuna's tree-structured Parzen estimator.

Trials are proposed in batches whose sizes follow from their numbers alone. A proposal depends on
nothing but its number and the results of earlier batches. The outcome is therefore the same on any
number of cores, and after a kill.
"""

import itertools
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from popbias_gym import _checks
from popbias_gym.benchmarking import search_spaces
from popbias_gym.benchmarking.folder.manifest import TuningRecord, package_versions
from popbias_gym.benchmarking.runs import Request, Run, Tuned, described_failure
from popbias_gym.benchmarking.trials import Trial, best_trial, finished_trials
from popbias_gym.ranking import factories
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.factories import Factory

DEFAULT_SEEDS = 2
MAX_TRIALS = 1_000

# The first batch holds the defaults, a built-in ranker's published settings, and random ones.
_FIRST_BATCH = 6
# Each later batch is of 2 trials, or this share of those before it if that is more.
_BATCH_SHARE = 1 / 8
# TPE imitates the best tenth of its trials, so any more failures than this would be among those.
_FAILURES_PER_SUCCESS = 9
# A proposal takes time in proportion to the trials that it learns from: the best, and the latest.
_BEST_KEPT, _LATEST_KEPT = 25, 75
_DEFAULTS = Tuned(parameters={}, space={}, settings={}, note="")


def tuning_record(
    trials: int | None, n_seeds: int | None, reported: Sequence[int]
) -> TuningRecord | None:
    """Check the options `tune` and `tune_seeds`, and pick seeds apart from those `reported`."""
    if trials is None or _checks.whole_number("tune", trials, 0, MAX_TRIALS) == 0:
        if n_seeds is not None:
            raise ValueError("tune_seeds cannot take effect without tune; give the trials too")
        return None
    count = (
        DEFAULT_SEEDS if n_seeds is None else _checks.whole_number("tune_seeds", n_seeds, 1, 1000)
    )
    search_spaces.import_optuna()
    # Downwards from 999, which leaves room to report more seeds from 0 or from 1000 later.
    candidates = itertools.chain(range(999, -1, -1), itertools.count(2**32))
    free = itertools.filterfalse(set(reported).__contains__, candidates)
    return TuningRecord(int(trials), list(itertools.islice(free, count)))


def batches(n_trials: int) -> Iterator[range]:
    """The numbers of the trials in each batch."""
    start, size = 0, _FIRST_BATCH
    while start < n_trials:
        yield range(start, min(start + size, n_trials))
        start += size
        size = max(2, int(_BATCH_SHARE * start))


class Search:
    """The tuning of one ranker in one condition, each by its label.

    For each batch, call `requests` and play those, and then call `remainder`.
    """

    def __init__(self, condition: str, ranker: str, factory: Factory, seeds: Sequence[int]) -> None:
        self.pair, self._factory, self._seeds = (condition, ranker), factory, seeds
        self._failed: list[Run] = []
        self._repeats: list[Request] = []

    def requests(self, batch: range, runs: Sequence[Run]) -> list[Request]:
        """The runs to play in a batch, given the benchmark's so far. No two have equal settings."""
        runs = self._own(runs)
        trials = finished_trials(runs, self._seeds).get(self.pair, [])
        self._failed, self._repeats, distinct = [], [], []
        if not (unfinished := sorted(set(batch) - {trial.number for trial in trials})):
            return []
        study = self._study([trial for trial in trials if trial.number < batch.start])
        known = set(self._played(runs))
        for number in unfinished:
            begun = {run.seed: run.tuned for run in runs if run.trial == number}
            stored = next(iter(begun.values()), None)
            tuned, failure = (stored, None) if stored else self._proposal(number, study)
            for key in ((*self.pair, seed) for seed in self._seeds if seed not in begun):
                if failure:
                    facts: dict[str, Any] = {"trial": number, "tuned": tuned, "failure": failure}
                    self._failed.append(Run(*key, "", package_versions(), **facts))
                elif (identity := self._identity(key[2], tuned)) in known:
                    self._repeats.append(Request(key, number, tuned))
                else:
                    known.add(identity)
                    distinct.append(Request(key, number, tuned))
        return distinct

    def remainder(self, runs: Sequence[Run]) -> list[Run]:
        """The batch's other runs: failures where `suggest` raised, and copies of equal runs."""
        played = self._played(self._own(runs)) if self._repeats else {}
        return self._failed + [
            replace(played[self._identity(key[2], tuned)], trial=number, tuned=tuned, seconds=0.0)
            for key, number, tuned in self._repeats
        ]

    def _own(self, runs: Sequence[Run]) -> list[Run]:
        return [run for run in runs if run.trial is not None and run.key[:2] == self.pair]

    def _played(self, runs: Sequence[Run]) -> dict[str, Run]:
        """By their identity, the runs that met a world. One for which `suggest` raised did not."""
        return {self._identity(run.seed, run.tuned): run for run in runs if run.world}

    def _identity(self, seed: int, tuned: Tuned | None) -> str:
        """The same for runs with equal settings. Choices count, as two may have one description."""
        assert tuned is not None
        if not tuned["settings"]:
            tuned = self._defaults or _DEFAULTS
        choices = {name: one for name, one in tuned["parameters"].items() if isinstance(one, str)}
        return json.dumps([seed, tuned["settings"], choices], sort_keys=True)

    def _proposal(self, number: int, study: Any) -> tuple[Tuned, dict[str, Any] | None]:
        """A trial's settings. If `suggest` raises, what it had drawn by then, and the failure."""
        if number == 0:
            return _DEFAULTS, None
        published = getattr(factories.innermost(self._factory), "_published_settings", None)
        if number == 1 and published:
            with suppress(Exception):  # A subclass may have another search space.
                parameters = factories.default_settings(self._factory) | published()
                return search_spaces.replayed(self._factory, parameters, number)[1], None
        with search_spaces.quiet_optuna() as optuna:
            study.sampler = optuna.samplers.TPESampler(
                n_startup_trials=1,
                multivariate=True,
                group=True,
                constant_liar=False,
                seed=int(np.random.SeedSequence([number, *self._seeds]).generate_state(1)[0]),
            )
            trial = study.ask()
            try:
                return search_spaces.suggested(self._factory, trial, number)[1], None
            except Exception as error:
                cause = RankerError.from_exception(0, error).cause
                failure = described_failure(0, f"suggest: {cause}", error)
                return search_spaces.drawn(trial, number), failure

    def _study(self, earlier: Sequence[Trial]) -> Any:
        """An Optuna study of earlier trials. One that failed counts as pruned, which TPE avoids."""
        points = {t.number: t.tuned if t.number else self._defaults or _DEFAULTS for t in earlier}
        usable = [trial for trial in earlier if points[trial.number]["parameters"]]
        welfare = {trial.number: trial.mean() for trial in usable if not trial.error}
        failed = [trial.number for trial in reversed(usable) if trial.error]
        numbers = sorted([*welfare, *failed[: _FAILURES_PER_SUCCESS * len(welfare)]])
        best = sorted(welfare, key=welfare.__getitem__, reverse=True)[:_BEST_KEPT]
        with search_spaces.quiet_optuna() as optuna:
            study = optuna.create_study(direction="maximize")
            for number in sorted({*best, *numbers[-_LATEST_KEPT:]}):
                study.add_trial(_frozen(optuna, points[number], welfare.get(number)))
        return study

    @cached_property
    def _defaults(self) -> Tuned | None:
        """The defaults as a point of the search space, so that the sampler can search near them."""
        with suppress(Exception):  # They may lie outside it, or under other names.
            defaults = factories.default_settings(self._factory)
            settings, tuned = search_spaces.replayed(self._factory, defaults, 0)
            if settings.items() <= defaults.items():
                return tuned
        return None


def conclusion(factory: Factory, trials: Sequence[Trial]) -> Tuned:
    """What the reported runs of a ranker are played with, and the note that goes with them."""
    recommender, best, later = factories.uncorrected(factory), best_trial(trials), trials[1:]
    inner, reason = factories.innermost(factory), "has no search space"
    if isinstance(inner, factories.Copies) and hasattr(inner.ranker, "suggest"):
        reason = "was given as an instance, whose settings are fixed"
    elif factories.has_search_space(inner):
        reason = "has all of its settings fixed"
    if trials and (best is None or (later and all(trial.error for trial in later))):
        note = "Untuned: its trials failed."
    elif not trials or (later and not any(trial.tuned["settings"] for trial in later)):
        note = f"Untuned: it {reason}."
    elif not search_spaces.is_searchable(recommender):
        note = f"Only its corrections were tuned: the recommender {reason}."
    else:
        note = ""
    return {**(best.tuned if best else _DEFAULTS), "note": note}


def _frozen(optuna: Any, tuned: Tuned, welfare: float | None) -> Any:
    """A trial as Optuna keeps it."""
    read = optuna.distributions.json_to_distribution
    space = {name: read(text) for name, text in tuned["space"].items()}
    outcome = {"state": optuna.trial.TrialState.PRUNED} if welfare is None else {"value": welfare}
    return optuna.trial.create_trial(params=tuned["parameters"], distributions=space, **outcome)
