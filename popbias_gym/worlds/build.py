"""From the env's keywords to a world."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import takewhile
from traceback import walk_stack
from typing import Any, Unpack

import numpy as np

from popbias_gym import _checks
from popbias_gym._keywords import declared, lists_keywords
from popbias_gym.data.messages import DataWarning, counted, how_to_set
from popbias_gym.model.choice import CHOICE_MODELS
from popbias_gym.worlds import designed, returning
from popbias_gym.worlds.base_click_rate import intercept_for
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.keywords import Scenario, WorldKeywords
from popbias_gym.worlds.rules import RULES, usual_examination
from popbias_gym.worlds.scenarios import RECIPES, SCENARIOS, synthetic_world, unidentifiable_world
from popbias_gym.worlds.users import SyntheticUsers
from popbias_gym.worlds.world import World, check_rank_bias_acts, default_rank_bias, slate_size_of

MAX_SEED = 2**64 - 1

# Keywords that shape a world as it is drawn or read.
_RECIPE_KEYWORDS = (
    "n_items",
    "slate_size",
    "n_features",
    "n_popularity_features",
    "parameters",
    "popularity_cap",
    "user_diversity",
    "confounding",
)
_RATINGS_KEYWORDS = ("n_items", "n_features", "tastes", "titles", "columns", "feedback", "layout")
# Keywords that change any finished world; the second set is by the name it has in `Increments`.
_WORLD_KEYWORDS = ("horizon", "rank_bias", "popularity_utility", "skill_gain", "skill_selections")
_INCREMENT_KEYWORDS = {
    "popularity_increment": "own",
    "spillover": "spillover",
    "outside_increment": "outside",
    "increment_noise": "noise",
    "increment_schedule": "schedule",
    "popularity_growth": "growth",
}
_POPULARITY_RULES = ("popularity_utility", "popularity_half_life")
# These cannot take effect while `popularity_cap` is 0.
NEEDS_POPULARITY = (*_INCREMENT_KEYWORDS, *_POPULARITY_RULES)
_KEYWORDS = tuple(declared(WorldKeywords))


@lists_keywords()
def make_world(scenario: Scenario = None, **keywords: Unpack[WorldKeywords]) -> World:
    """The world that the env makes from the same keywords.

    One of `scenario`, `ratings` and `world` is its source, and the other keywords change that.
    None counts as not given, and a keyword that cannot take effect is an error.
    """
    for name in keywords:
        _checks.one_of("keyword", name, _KEYWORDS)
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    ratings, world, world_seed = (
        given.pop(key, None) for key in ("ratings", "world", "world_seed")
    )
    if sum(source is not None for source in (scenario, ratings, world)) > 1:
        raise ValueError("scenario, ratings and world each make a whole world; give only one")
    if (size := slate_size_of(given)) is not None:
        given["slate_size"] = size
    seed = _checks.whole_number("world_seed", 0 if world_seed is None else world_seed, 0, MAX_SEED)

    if world is not None:
        if world_seed is not None:
            raise ValueError("world_seed cannot take effect, as world= is already drawn; drop it")
        return _override(_given_world(world), given, "world=")
    if ratings is not None:
        from popbias_gym.worlds.from_ratings import ratings_world

        keep_pairs = isinstance(history := given.get("history"), str) and history == "ratings"
        base = ratings_world(
            ratings, world_seed=seed, keep_pairs=keep_pairs, **_take(given, _RATINGS_KEYWORDS)
        )
        if "slate_size" in given:
            base = replace(base, rank_bias=default_rank_bias(given["slate_size"]))
        made = _override(base, given, "ratings=")
        if made.shows_ids and keywords.get("tastes") is None:
            _warn_of_default_tastes()
        return made
    name = _checks.one_of("scenario", "paper" if scenario is None else scenario, SCENARIOS)
    rules: Mapping[str, Any] = {}
    if name in RECIPES:
        rules = RECIPES[name].rules
        base = synthetic_world(name, replace(RECIPES[name], **_take(given, _RECIPE_KEYWORDS)), seed)
        if keywords.get("popularity_cap") and not base.popularity_cap:
            raise ValueError("popularity_cap cannot take effect without popularity features")
    elif name == "returning":
        base = returning.returning_world(seed, **_take(given, returning.KEYWORDS))
        rules = returning.RULES
    elif name in designed.DESIGNS:
        base = designed.designed_world(name, seed, **_take(given, designed.KEYWORDS))
        rules = designed.DESIGNS[name].rules
    else:
        base = unidentifiable_world(seed)
    return _override(base, given, f"scenario={name!r}", rules)


def spelt_out(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords, with any `Increments` replaced by a keyword for each of its parts."""
    if not isinstance(whole := keywords.get("popularity_increment"), Increments):
        return dict(keywords)
    parts = {name: getattr(whole, part) for name, part in _INCREMENT_KEYWORDS.items()}
    given = {name: value for name, value in keywords.items() if value is not None}
    return {**parts, **given, "popularity_increment": whole.own}


def _warn_of_default_tastes() -> None:
    """Warn at the first caller outside this package and Gymnasium."""
    callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    ours = takewhile(lambda name: name.partition(".")[0] in ("popbias_gym", "gymnasium"), callers)
    warnings.warn(
        "tastes is not given, so quality is the factors' prediction alone, which can favour the "
        "most popular list far more than real users do. To compare recommenders, give "
        f"{how_to_set('tastes', 'behaviour')}; to keep this world, give tastes='ratings'",
        DataWarning,
        stacklevel=1 + len(list(ours)),
    )


def _take(given: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: given.pop(name) for name in names if name in given}


def _given_world(world: Any) -> World:
    if isinstance(world, str | os.PathLike):
        return World.load(world)
    if not isinstance(world, World):
        raise ValueError(f"world must be a World or the path of a saved one, not {type(world)}")
    return world


def _override(
    world: World, given: dict[str, Any], source: str, rules: Mapping[str, Any] | None = None
) -> World:
    """Apply the keywords that are left, on top of a scenario's own `rules`."""
    asked = _take(given, (*_WORLD_KEYWORDS, *RULES))
    click_rate = given.pop("base_click_rate", None)
    if click_rate is not None and "intercept" in asked:
        raise ValueError("base_click_rate sets the intercept, which is given too; drop one of them")
    changes = _with_what_follows(world, {**(rules or {}), **asked}, given.pop("slate_size", None))
    if "n_users" in given:
        if not isinstance(world.users, SyntheticUsers):
            raise ValueError(
                f"n_users cannot take effect with {source}, which has its own "
                f"{counted(world.n_users or 0, 'user')}; drop it"
            )
        changes["users"] = replace(world.users, n_users=given.pop("n_users"))
    if "popularity_cap" in given:
        cap = _checks.number("popularity_cap", given.pop("popularity_cap"), 0)
        if cap and not world.popularity_cap:
            raise ValueError(f"popularity_cap cannot take effect, as {source} has no popularity")
        changes["phi"] = world.phi * cap / (world.popularity_cap or 1.0)
    if changes:
        world = replace(world, **changes)
    check_rank_bias_acts(world, asked)

    growth = spelt_out(_take(given, _INCREMENT_KEYWORDS))
    if growth:
        if callable(growth.get("increment_schedule")):
            growth["increment_schedule"] = _tabulate(growth["increment_schedule"], world.horizon)
        renamed = {_INCREMENT_KEYWORDS[name]: value for name, value in growth.items()}
        world = replace(world, increments=replace(world.increments, **renamed))

    if given:
        raise ValueError(f"{', '.join(given)} cannot take effect with {source}; drop it")
    idle = [*growth, *(key for key in _POPULARITY_RULES if key in asked and getattr(world, key))]
    if idle and not world.phi.any():
        raise ValueError(f"{idle[0]} cannot take effect while popularity_cap is 0; raise the cap")
    if "skill_selections" in changes and not world.skill_gain:
        raise ValueError("skill_selections cannot take effect while skill_gain is 0; set that too")
    if click_rate is not None:
        world = replace(world, intercept=intercept_for(world, click_rate))
    return world


def _with_what_follows(world: World, changes: dict[str, Any], slate_size: Any) -> dict[str, Any]:
    """`changes`, with the world's attributes that must change along with them."""
    choice = _checks.one_of("choice", changes.get("choice", world.choice), CHOICE_MODELS)
    model = CHOICE_MODELS[choice]
    if "rank_bias" in changes:
        changes["rank_bias"] = np.atleast_1d(changes["rank_bias"])
    elif slate_size not in (None, world.slate_size):
        if model.uses_rank_bias:
            raise ValueError(
                "slate_size cannot take effect alone with this world, which has a rank bias for "
                f"{world.slate_size} positions; give rank_bias too"
            )
        changes["rank_bias"] = default_rank_bias(slate_size)
        if (
            model.uses_examination
            and world.examination is not None
            and "examination" not in changes
        ):
            if not np.array_equal(world.examination, usual_examination(world.slate_size)):
                raise ValueError(
                    "slate_size cannot take effect alone with this world, which has chances of "
                    f"examination for {world.slate_size} positions; give examination too"
                )
            changes["examination"] = None
    if choice != world.choice:
        changes.setdefault("examination", None)
        if model.uses_rank_bias:
            changes.setdefault("link", "logistic")
    if changes and "comparator" not in world._changed_rules():
        changes.setdefault("comparator", None)
    return changes


def _tabulate(schedule: Callable[[int], Any], horizon: int) -> list[Any]:
    """Call a schedule once for each round now, so that episodes stay compiled and can be saved."""
    _checks.fits_in_memory("increment_schedule, horizon × n_items,", horizon * np.size(schedule(0)))
    return [schedule(round_index) for round_index in range(horizon)]
