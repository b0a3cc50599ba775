"""Searching for each ranker's best settings, with Optuna's tree-structured Parzen estimator.

Trials are proposed in batches whose sizes follow from their numbers alone. A proposal depends on
nothing but its number and the results of earlier batches. The outcome is therefore the same on any
number of cores, and after a kill.
"""

import itertools
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np

from popbias_gym import _checks
from popbias_gym._labels import Plain
from popbias_gym.benchmarking.folder.manifest import TuningRecord, package_versions
from popbias_gym.benchmarking.runs import Request, Run, Tuned, described_failure
from popbias_gym.benchmarking.trials import Trial, best_trial, finished_trials
from popbias_gym.ranking import factories
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.factories import Factory, Settings
from popbias_gym.ranking.ranker import Ranker

DEFAULT_SEEDS = 2
MAX_TRIALS = 1_000

# The first batch holds the defaults, a built-in ranker's published settings, and random ones.
_FIRST_BATCH = 6
# Each later batch is of 2 trials, or this share of those before it if that is more.
_BATCH_SHARE = 1 / 8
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
    _import_optuna()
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
    """The tuning of one ranker in one condition, each by its label."""

    def __init__(self, condition: str, ranker: str, factory: Factory, seeds: Sequence[int]) -> None:
        self.pair, self._factory, self._seeds = (condition, ranker), factory, seeds

    def missing(self, batch: range, runs: Sequence[Run]) -> tuple[list[Request], list[Run]]:
        """The runs of a batch that are not among `runs`, which are this search's own so far.

        Returns:
            Those to play, and as failed runs those of a trial in which `suggest` raised.
        """
        trials = finished_trials(runs, self._seeds).get(self.pair, [])
        earlier = [trial for trial in trials if trial.number < batch.start]
        requests: list[Request] = []
        failed: list[Run] = []
        for number in sorted(set(batch) - {trial.number for trial in trials}):
            begun = {run.seed: run.tuned for run in runs if run.trial == number}
            keys = [(*self.pair, seed) for seed in self._seeds if seed not in begun]
            try:
                tuned = next(iter(begun.values()), None) or self._sample(number, earlier)
                requests += [Request(key, number, tuned) for key in keys]
            except Exception as error:
                cause = RankerError.from_exception(0, error).cause
                facts: dict[str, Any] = {"trial": number, "tuned": _DEFAULTS}
                facts["failure"] = described_failure(0, f"suggest: {cause}", error)
                failed += [Run(*key, "", package_versions(), **facts) for key in keys]
        return requests, failed

    def _sample(self, number: int, earlier: Sequence[Trial]) -> Tuned:
        if number == 0:
            return _DEFAULTS
        published = getattr(factories.innermost(self._factory), "_published_settings", None)
        if number == 1 and published:
            with suppress(Exception):  # A subclass may have another search space.
                parameters = factories.default_settings(self._factory) | published()
                return replayed(self._factory, parameters)[1]
        with _quiet_optuna() as optuna:
            sampler = optuna.samplers.TPESampler(
                n_startup_trials=1,
                multivariate=True,
                group=True,
                seed=int(np.random.SeedSequence([number, *self._seeds]).generate_state(1)[0]),
            )
            study = optuna.create_study(direction="maximize", sampler=sampler)
            for trial in earlier:
                tuned = trial.tuned if trial.number else self._defaults_as_trial()
                if tuned is not None and tuned["parameters"]:
                    study.add_trial(_frozen(optuna, tuned, trial))
            return _suggested(optuna, self._factory, study.ask())[1]

    def _defaults_as_trial(self) -> Tuned | None:
        """The defaults as a point of the search space, so that the sampler can search near them."""
        with suppress(Exception):  # They may lie outside it, or under other names.
            defaults = factories.default_settings(self._factory)
            settings, tuned = replayed(self._factory, defaults)
            if settings.items() <= defaults.items():
                return tuned
        return None


def replayed(factory: Factory, parameters: Mapping[str, Any]) -> tuple[Settings, Tuned]:
    """What the search space now makes of a trial's parameters. It raises if they do not fit it."""
    with _quiet_optuna() as optuna:
        trial = optuna.trial.FixedTrial(dict(parameters))
        found = _suggested(optuna, factory, trial)
        optuna.trial.create_trial(params=trial.params, distributions=trial.distributions, value=0)
    return found


def tuned_ranker(factory: Factory, tuned: Tuned | None) -> Ranker:
    """A ranker with a trial's settings, or with its defaults.

    The settings are made anew where the run is played. They may be objects, which runs must not
    share and a worker may be unable to import.
    """
    settings = replayed(factory, tuned["parameters"])[0] if tuned and tuned["settings"] else {}
    return factory(**settings)


def is_in_space(factory: Factory, tuned: Tuned) -> bool:
    """Whether the search space still gives the ranges and the settings of a stored trial."""
    try:
        now = replayed(factory, tuned["parameters"])[1] if tuned["settings"] else tuned
    except Exception:
        return False
    return (now["space"], now["settings"]) == (tuned["space"], tuned["settings"])


def conclusion(factory: Factory, trials: Sequence[Trial]) -> Tuned:
    """What the reported runs of a ranker are played with, and the note that goes with them."""
    inner, best = factories.innermost(factory), best_trial(trials)
    reason = "has no search space"
    if isinstance(inner, factories.Copies) and hasattr(inner.ranker, "suggest"):
        reason = "was given as an instance, whose settings are fixed"
    if not trials:
        note = f"Untuned: it {reason}."
    elif best is None or (len(trials) > 1 and all(trial.error for trial in trials[1:])):
        note = "Untuned: its trials failed."
    elif not factories.has_search_space(inner):
        note = f"Only its corrections were tuned: the recommender {reason}."
    else:
        note = ""
    return {**(best.tuned if best else _DEFAULTS), "note": note}


class _AnyChoiceTrial:
    """An Optuna trial whose choices may be any objects, such as tuples. Optuna is given text."""

    def __init__(self, trial: Any) -> None:
        self._trial = trial

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._trial, attribute)

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        plain, objects = list(choices), {}
        for index, choice in enumerate(choices):
            if not isinstance(choice, Plain):
                plain[index] = f"#{index + 1} {json.dumps(choice, default=_plain)}"
                objects[plain[index]] = choice
        chosen = self._trial.suggest_categorical(name, plain)
        return objects.get(chosen, chosen)


def _suggested(optuna: Any, factory: Factory, trial: Any) -> tuple[Settings, Tuned]:
    settings = factories.suggested_settings(factory, _AnyChoiceTrial(trial))
    space = {
        name: optuna.distributions.distribution_to_json(distribution)
        for name, distribution in trial.distributions.items()
    }
    # As they will be read back from a file.
    parameters, plain = json.loads(json.dumps([trial.params, settings], default=_plain))
    return settings, Tuned(parameters=parameters, space=space, settings=plain, note="")


def _plain(value: Any) -> Any:
    """Never the `repr` of an object, whose address would differ from one process to the next."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__name__", type(value).__name__)


def _frozen(optuna: Any, tuned: Tuned, trial: Trial) -> Any:
    """A trial as Optuna keeps it. One that failed counts as pruned, which the sampler avoids."""
    space = {
        name: optuna.distributions.json_to_distribution(text)
        for name, text in tuned["space"].items()
    }
    outcome = {"state": optuna.trial.TrialState.PRUNED} if trial.error else {"value": trial.mean()}
    return optuna.trial.create_trial(params=tuned["parameters"], distributions=space, **outcome)


@contextmanager
def _quiet_optuna() -> Iterator[Any]:
    optuna = _import_optuna()
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "The value .* is out of the range")
            yield optuna
    finally:
        optuna.logging.set_verbosity(level)


def _import_optuna() -> ModuleType:
    try:
        import optuna
    except ImportError as error:
        raise ValueError(
            "tuning needs Optuna; install it with: pip install 'popbias-gym[tuning]'"
        ) from error
    return optuna
