"""Which rankers can run in which worlds, found out before any run."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any

from popbias_gym.benchmarking.conditions import Condition
from popbias_gym.benchmarking.defaults import default_rankers
from popbias_gym.benchmarking.folder.checksums import names_in
from popbias_gym.benchmarking.ranker_factories import RankerFactory, ranker_factories
from popbias_gym.parallel.pickling import OWN_PACKAGES
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.ranker import Ranker

_FEATURES = {"quality_features", "popularity_features", "item_features"}


def line_up(
    named: list[RankerFactory] | None, conditions: list[Condition]
) -> tuple[list[RankerFactory], dict[str, list[str]]]:
    """All the rankers, and the labels of those that play in each condition, by its label.

    Rankers that the user `named` play everywhere, or are refused. Without any, each condition gets
    the default rankers that can run there.
    """
    if named is not None:
        for factory in named:
            for label, reason in _refusals(factory, conditions).items():
                raise ValueError(f"ranker {factory.label!r} cannot run on {label}: {reason}")
        return named, {one.label: [factory.label for factory in named] for one in conditions}
    playing = {one.label: default_rankers(one.reference) for one in conditions}
    factories = ranker_factories(dict.fromkeys(itertools.chain(*playing.values())).keys())
    for factory in factories:
        suited = [one for one in conditions if factory.label in playing[one.label]]
        for label in _refusals(factory, suited):
            playing[label].remove(factory.label)
    return [one for one in factories if any(one.label in own for own in playing.values())], playing


def _refusals(factory: RankerFactory, conditions: list[Condition]) -> dict[str, str]:
    """Why a ranker cannot run, for each condition where it cannot, by the condition's label.

    It warns of a ranker that declares no needs, but reads features that some world does not show.
    """
    ranker = _sample(factory)
    if ranker is None:
        return {}
    if _declares_nothing(ranker):
        _warn_of_empty_features(factory.label, ranker, conditions)
        return {}
    found = {}
    for condition in conditions:
        with suppress(Exception):  # A fault in the ranker, which its runs will report.
            try:
                ranker.check_problem(condition.problem)
            except ValueError as error:
                found[condition.label] = str(error)
    return found


def _sample(factory: RankerFactory) -> Any:
    """An instance to ask, or the class if that has no needs, since making one can be slow."""
    source = factory.source.func if isinstance(factory.source, partial) else factory.source
    if _declares_nothing(source):
        return source
    with suppress(Exception, SystemExit), global_seeds(0):  # Its runs will report any error.
        ranker = factory.make()
        return ranker if isinstance(ranker, Ranker) else None
    return None


def _class_of(ranker: Any) -> type:
    return ranker if isinstance(ranker, type) else type(ranker)


def _declares_nothing(ranker: Any) -> bool:
    check = getattr(_class_of(ranker), "check_problem", None)
    return check is Ranker.check_problem and not (ranker.needs_features or ranker.needs_ids)


def _warn_of_empty_features(label: str, ranker: Any, conditions: list[Condition]) -> None:
    ids_only = [one.label for one in conditions if not one.problem.shows_features]
    if ids_only and (read := sorted(_names_used(_class_of(ranker)) & _FEATURES)):
        warnings.warn(
            f"ranker {label!r} reads context.{read[0]}, which is empty in {ids_only[0]}, as that "
            'world shows only ids; set observe="both", or rank by context.user',
            stacklevel=1,
        )


def _names_used(kind: type) -> set[str]:
    """The names in a class's methods and in the functions that they call, but not in ours."""
    functions = [one for cls in kind.__mro__ for one in _users_functions(vars(cls).values())]
    names: set[str] = set()
    for function in functions:  # Grows as it is read.
        named = names_in(function.__code__)
        helpers = _users_functions(map(function.__globals__.get, named))
        functions += [helper for helper in helpers if helper not in functions]
        names |= named
    return names


def _users_functions(values: Iterable[Any]) -> Iterator[FunctionType]:
    for value in values:
        function = value.__func__ if isinstance(value, staticmethod | classmethod) else value
        if not isinstance(function, FunctionType):
            continue
        if str(function.__module__).partition(".")[0] not in OWN_PACKAGES:
            yield function
