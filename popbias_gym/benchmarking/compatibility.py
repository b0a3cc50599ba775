"""Which rankers can run in which worlds, found out before any run."""

import itertools
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

from popbias_gym.benchmarking.conditions import Condition
from popbias_gym.benchmarking.defaults import default_rankers
from popbias_gym.benchmarking.ranker_factories import ranker_factories
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.factories import Factory, RankerFactory, fresh_ranker
from popbias_gym.ranking.ranker import Ranker, check_dynamics
from popbias_gym.ranking.recommender import Recommender


def assign_rankers(
    named: list[RankerFactory] | None, conditions: list[Condition]
) -> tuple[dict[str, Factory], dict[str, list[str]]]:
    """Each ranker's factory, and the labels of those that play in each condition, by its label.

    Rankers that the user `named` play everywhere, or are refused. Without any, each condition gets
    the default rankers that can run there.
    """
    if named is not None:
        for factory in named:
            for label, reason in refusals(factory, conditions).items():
                raise ValueError(f"ranker {factory.label!r} cannot run on {label}: {reason}")
        return dict(named), {one.label: [factory.label for factory in named] for one in conditions}
    playing = {one.label: default_rankers(one.reference) for one in conditions}
    factories = ranker_factories(dict.fromkeys(itertools.chain(*playing.values())).keys())
    for factory in factories:
        suited = [one for one in conditions if factory.label in playing[one.label]]
        for label in refusals(factory, suited):
            playing[label].remove(factory.label)
    kept = set().union(*playing.values())
    return {label: make for label, make in factories if label in kept}, playing


def refusals(factory: RankerFactory, conditions: list[Condition]) -> dict[str, str]:
    """Why a ranker cannot run, for each condition where it cannot, by the condition's label."""
    ranker, found = _instance_or_class(factory), {}
    for condition in conditions:
        with suppress(Exception):  # A fault in the ranker, which its runs will report.
            try:
                check_dynamics(ranker, condition.dynamics and condition.dynamics.overrides)
                if isinstance(ranker, Ranker):
                    ranker.check_problem(condition.problem)
            except ValueError as error:
                found[condition.label] = str(error)
    alike = [one.label for one in conditions if one.label not in found and one.problem.n_users == 1]
    if alike and isinstance(ranker, Recommender):
        warnings.warn(
            f"ranker {factory.label!r} is a recommender, but all users are alike in {alike[0]}, so "
            "it has no tastes to learn",
            stacklevel=1,
        )
    return found


def _instance_or_class(factory: RankerFactory) -> Any:
    """An instance to ask, or the class if that declares no needs, since making one can be slow."""
    kind: Any = factory.make.func if isinstance(factory.make, partial) else factory.make
    asks_nothing = getattr(kind, "check_problem", None) is Ranker.check_problem
    if asks_nothing and not (kind.needs_features or kind.needs_ids):
        return kind
    with suppress(Exception, SystemExit), global_seeds(0):  # Its runs will report any error.
        ranker = fresh_ranker(factory.make)
        return ranker if isinstance(ranker, Ranker) else None
    return None
