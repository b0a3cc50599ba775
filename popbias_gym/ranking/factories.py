"""Factories of rankers, and their search spaces.

A factory is a class, or anything else that returns a fresh ranker when it is called. It has a
search space if it has `suggest(trial)`, which returns keywords to call it with.
"""

import copy
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from popbias_gym.ranking.ranker import Ranker

Factory = Callable[..., Ranker]
Settings = dict[str, Any]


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
        return self.correction(self.recommender(**settings), **keywords)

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
        bound = inspect.signature(factory.func).bind_partial(*factory.args).arguments
        settings = suggested_settings(factory.func, trial)
        return {name: settings[name] for name in settings if name not in bound | factory.keywords}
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


def innermost(factory: Any) -> Any:
    """The factory under any corrections and partials."""
    while isinstance(factory, Corrected | partial):
        factory = factory.recommender if isinstance(factory, Corrected) else factory.func
    return factory
