"""Factories of rankers, and their search spaces.

A factory is a class, or anything else that returns a fresh ranker when it is called. It has a
search space if it has `suggest(trial)`, which returns keywords to call it with.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

from popbias_gym._user_code.unshared import class_state, deep_copies
from popbias_gym.ranking.ranker import Ranker

Factory = Callable[..., Ranker]
Settings = dict[str, Any]


class RankerFactory(NamedTuple):
    """What makes a ranker, and the label of its results."""

    label: str
    make: Factory


class Copies:
    """The factory of copies of an instance, as it is now."""

    def __init__(self, ranker: Ranker, label: str) -> None:
        try:
            self.ranker = copy.deepcopy(ranker)
        except Exception as error:
            raise ValueError(
                f"ranker {label!r} cannot be copied for each run ({error}); pass its class, or a "
                "function that makes one"
            ) from error

    def __call__(self) -> Ranker:
        return copy.deepcopy(self.ranker)


class Corrected:
    """The factory of `recommender+name`. The correction's keywords are written `name.keyword`."""

    def __init__(self, recommender: Factory, name: str, correction: Factory) -> None:
        self.recommender, self.prefix, self.correction = recommender, f"{name}.", correction

    def __call__(self, **settings: Any) -> Ranker:
        own = [name for name in settings if name.startswith(self.prefix)]
        keywords = {name.removeprefix(self.prefix): settings.pop(name) for name in own}
        return self.correction(fresh_ranker(self.recommender, **settings), **keywords)

    def prefixed(self, settings: Settings) -> Settings:
        return {self.prefix + name: value for name, value in settings.items()}


class _PrefixedTrial:
    """An Optuna trial in which a correction's parameters cannot clash with its recommender's."""

    def __init__(self, trial: Any, prefix: str) -> None:
        self._trial, self._prefix = trial, prefix

    def __getattr__(self, attribute: str) -> Any:
        member = getattr(self._trial, attribute)
        if not attribute.startswith("suggest_"):
            return member
        return lambda name, *limits, **options: member(self._prefix + name, *limits, **options)


class _PinnedTrial:
    """An Optuna trial that gives the fixed keywords' own values, in place of drawing them.

    A parameter may share its name with a keyword that it only stands for, as the text "relu" does
    for a function. So a value of another type than the trial could give is drawn all the same.
    """

    def __init__(self, trial: Any, fixed: Settings) -> None:
        self._trial, self._fixed = trial, fixed

    def __getattr__(self, attribute: str) -> Any:
        member = getattr(self._trial, attribute)
        return partial(self._number, member) if attribute.startswith("suggest_") else member

    def _number(self, suggest: Any, name: str, *limits: Any, **options: Any) -> Any:
        value = self._fixed.get(name)
        return value if isinstance(value, Real) else suggest(name, *limits, **options)

    def suggest_categorical(self, name: str, choices: Any) -> Any:
        kinds = tuple(Real if isinstance(one, Real) else type(one) for one in choices)
        if name in self._fixed and isinstance(self._fixed[name], kinds):
            return self._fixed[name]
        return self._trial.suggest_categorical(name, choices)


def factory_of(ranker: Any, label: str) -> Any:
    """For an instance the factory of its copies, and anything else as it is."""
    return Copies(ranker, label) if isinstance(ranker, Ranker) else ranker


def fresh_ranker(factory: Factory, /, **settings: Any) -> Ranker:
    """Call a factory, so that nothing that the ranker changes on itself reaches a later one.

    It gets copies of a `partial`'s arguments, of its mutable class attributes, and of default
    arguments that it keeps. What cannot be copied, such as an open file, stays shared.
    """
    arguments: list[Any] = []
    while isinstance(factory, partial):
        arguments, settings = [*factory.args, *arguments], factory.keywords | settings
        factory = factory.func
    memo: dict[int, Any] = {}
    keywords = dict(zip(settings, deep_copies(settings.values(), memo), strict=True))
    ranker = factory(*deep_copies(arguments, memo), **keywords)
    for part in rankers_within(ranker):
        _copy_shared_attributes(part)
    return ranker


def rankers_within(ranker: Any) -> list[Ranker]:
    """A ranker, and those that it wraps at any depth."""
    found = [ranker] if isinstance(ranker, Ranker) else []
    for outer in found:
        for value in vars(outer).values():
            if isinstance(value, Ranker) and not any(value is known for known in found):
                found.append(value)
    return found


def _copy_shared_attributes(ranker: Ranker) -> None:
    """Only those, since a copy of what `__init__` has made would part a view from its array."""
    on_class, constructor = dict(class_state(type(ranker))), type(ranker).__init__
    defaults = [one.default for one in inspect.signature(constructor).parameters.values()]
    # A bare object is a marker, which is known by its identity.
    shared = {id(one) for one in (*on_class.values(), *defaults) if type(one) is not object}
    state = {name: one for name, one in (on_class | vars(ranker)).items() if id(one) in shared}
    for name, own in zip(state, deep_copies(state.values(), {id(ranker): ranker}), strict=True):
        if own is not state[name]:
            vars(ranker)[name] = own


def has_search_space(factory: Factory) -> bool:
    if isinstance(factory, Corrected):
        return has_search_space(factory.recommender) or has_search_space(factory.correction)
    if isinstance(factory, partial):
        return has_search_space(factory.func)
    return callable(getattr(factory, "suggest", None))


def suggested_settings(factory: Any, trial: Any) -> Settings:
    """The keywords of an Optuna trial, less those that a `partial` has fixed."""
    if not has_search_space(factory):
        return {}
    if isinstance(factory, Corrected):
        inner = suggested_settings(factory.recommender, trial)
        own = suggested_settings(factory.correction, _PrefixedTrial(trial, factory.prefix))
        return inner | factory.prefixed(own)
    if isinstance(factory, partial):
        fixed = inspect.signature(factory.func).bind_partial(*factory.args).arguments
        fixed |= factory.keywords
        settings = suggested_settings(factory.func, _PinnedTrial(trial, fixed))
        return {name: settings[name] for name in settings if name not in fixed}
    settings = factory.suggest(trial)
    if not isinstance(settings, dict):
        raise ValueError(f"suggest returned {settings!r}; return a dict of keyword to value")
    return settings


def default_settings(factory: Any) -> Settings:
    """The value that each keyword has if it is not given, as far as that can be read off."""
    if isinstance(factory, Corrected):
        own = factory.prefixed(default_settings(factory.correction))
        return default_settings(factory.recommender) | own
    if isinstance(factory, partial):
        return default_settings(factory.func) | factory.keywords
    parameters = inspect.signature(factory).parameters.values()
    named = {one.name: one.default for one in parameters if one.default is not one.empty}
    # For the keywords that go to **settings, and for those whose None stands for a number.
    return named | getattr(factory, "_default_settings", dict)()


def uncorrected(factory: Factory) -> Factory:
    """The factory under any corrections."""
    return uncorrected(factory.recommender) if isinstance(factory, Corrected) else factory


def innermost(factory: Any) -> Any:
    """The factory under any corrections and partials."""
    while isinstance(factory, Corrected | partial):
        factory = factory.recommender if isinstance(factory, Corrected) else factory.func
    return factory
