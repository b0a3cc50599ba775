"""Asking a ranker's search space for a trial's settings, and asking again where they are played.

Settings may be objects, which runs must not share and a worker may be unable to import. So only
the trial's parameters are stored and sent, beside a description of the settings in plain values.
"""

import dataclasses
import enum
import json
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from popbias_gym._user_code.labels import Plain
from popbias_gym.benchmarking.runs import Tuned
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking import factories
from popbias_gym.ranking.factories import Factory, Settings
from popbias_gym.ranking.ranker import Ranker


def suggested(factory: Factory, trial: Any, number: int) -> tuple[Settings, Tuned]:
    """The settings that an Optuna trial gives, and their record.

    Args:
        number: The trial's, which `suggest` may read. It also seeds the global generators.
    """
    with global_seeds(number):
        settings = factories.suggested_settings(factory, _AnyChoiceTrial(trial, number))
    tuned = drawn(trial, number)
    unused = {
        name: value.partition(" ")[0] if str(value).startswith("#") else value
        for name, value in tuned["parameters"].items()
        if not _is_plain(settings.get(name, ...))
    }
    origin = ", ".join(f"{name}={value}" for name, value in unused.items()) or f"trial {number}"
    tuned["settings"] = _described(settings, origin)
    return settings, tuned


def drawn(trial: Any, number: int) -> Tuned:
    """The record of what a trial has drawn so far, with no settings."""
    as_json = import_optuna().distributions.distribution_to_json
    space = {name: as_json(distribution) for name, distribution in trial.distributions.items()}
    parameters = _described(trial.params, "")
    return Tuned(parameters=parameters, space=space, settings={}, note="", number=number)


def replayed(
    factory: Factory, parameters: Mapping[str, Any], number: int
) -> tuple[Settings, Tuned]:
    """What the search space now makes of a trial's parameters. It raises if they do not fit it."""
    with quiet_optuna() as optuna:
        trial = optuna.trial.FixedTrial(dict(parameters))
        found = suggested(factory, trial, number)
        optuna.trial.create_trial(params=trial.params, distributions=trial.distributions, value=0)
    return found


def tuned_ranker(factory: Factory, tuned: Tuned | None) -> Ranker:
    """A ranker with the settings that a trial's record lists, or with its defaults."""
    if not (tuned and tuned["settings"]):
        return factories.fresh_ranker(factory)
    settings, now = replayed(factory, tuned["parameters"], tuned.get("number", 0))
    for name in _changed(tuned, now):
        # `suggest` has a source of its own, such as a generator with no seed.
        if not (_is_plain(settings.get(name, ...)) and _is_plain(tuned["settings"].get(name, ...))):
            raise ValueError(
                f"suggest gives another {name} each time for the same trial; draw it from the trial"
            )
        settings[name] = tuned["settings"][name]
    return factories.fresh_ranker(factory, **settings)


def is_in_space(factory: Factory, tuned: Tuned) -> bool:
    """Whether the search space still gives the ranges and the settings of a stored trial."""
    if not tuned["settings"]:
        return True
    replay = partial(replayed, factory, tuned["parameters"], tuned.get("number", 0))
    try:
        now = replay()[1]
        changed = _changed(tuned, now)
        is_redefined = changed and changed - _changed(now, replay()[1])
    except Exception:
        return False
    return not is_redefined and now["space"].items() <= tuned["space"].items()


def is_searchable(factory: Factory) -> bool:
    """Whether there is a search space, and the user has left any of it open."""
    if not factories.has_search_space(factory):
        return False
    try:
        _, tuned = replayed(factory, {}, 0)
    except Exception:  # It asks for a parameter, or has a fault that its trials will report.
        return True
    return bool(tuned["settings"])


def _changed(old: Tuned, new: Tuned) -> set[str]:
    """The settings that differ. Records before format 4 described objects otherwise."""
    before, now = (
        {name: json.dumps(value) for name, value in one["settings"].items()} for one in (old, new)
    )
    names = before.keys() ^ now.keys()
    shared = (
        name for name in before.keys() & now.keys() if "number" in old or '"' not in now[name]
    )
    return names | {name for name in shared if before[name] != now[name]}


class _AnyChoiceTrial:
    """An Optuna trial whose choices may be any objects, such as tuples. Optuna is given text."""

    def __init__(self, trial: Any, number: int) -> None:
        self._trial, self.number = trial, number

    def __getattr__(self, attribute: str) -> Any:
        return getattr(self._trial, attribute)

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any:
        plain, objects = list(choices), {}
        for index, choice in enumerate(plain):
            if not _is_plain(choice):
                text = json.dumps(choice, default=_name, skipkeys=True)
                plain[index] = f"#{index + 1} {text}"
                objects[plain[index]] = choice
        chosen = self._trial.suggest_categorical(name, plain)
        return objects.get(chosen, chosen)


def _is_plain(value: Any) -> bool:
    """Whether JSON gives it back as it was. An Enum may pass for a number or for text."""
    return isinstance(value, Plain) and not isinstance(value, enum.Enum)


def _name(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return getattr(value, "__name__", type(value).__name__)


def _described(value: Any, origin: str) -> Any:
    """`value` in the types of JSON. Never a `repr`, which may hold an address.

    Args:
        origin: What stands after the name of an object that the name alone does not identify.
    """
    part = partial(_described, origin=origin)

    def call(name: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> str:
        named = (f"{key}={part(one)}" for key, one in keywords.items())
        return f"{name}({', '.join([*map(str, map(part, arguments)), *named])})"

    match value:
        case enum.Enum():
            return f"{type(value).__name__}.{value.name}"
        case np.ndarray() | np.generic():
            return part(value.tolist())
        case str() | int() | float() | None:
            return value
        case Mapping():
            return {str(part(key)): part(one) for key, one in value.items()}
        case list() | tuple():
            return list(map(part, value))
        case set() | frozenset():
            return sorted(map(part, value), key=str)
        case os.PathLike():
            return os.fspath(value)
        case partial():
            return call(part(value.func), value.args, value.keywords)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        held = {one.name: getattr(value, one.name) for one in dataclasses.fields(value) if one.init}
        return call(_name(value), (), held)
    # Lambdas, closures, bound methods and instances share their names with others.
    is_unique = getattr(value, "__qualname__", "").isidentifier()
    return _name(value) if is_unique else f"{_name(value)} ({origin})"


@contextmanager
def quiet_optuna() -> Iterator[Any]:
    optuna = import_optuna()
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
            warnings.filterwarnings("ignore", "The value .* is out of the range")
            yield optuna
    finally:
        optuna.logging.set_verbosity(level)


def import_optuna() -> ModuleType:
    try:
        import optuna
    except ImportError as error:
        raise ValueError(
            "tuning needs Optuna; install it with: pip install 'popbias-gym[tuning]'"
        ) from error
    return optuna
