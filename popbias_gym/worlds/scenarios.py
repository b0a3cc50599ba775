"""The named worlds."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym._limits import MAX_FEATURES, MAX_ITEMS
from popbias_gym.model.scores import form_shape
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.problem import check_sizes
from popbias_gym.worlds.users import SyntheticUsers
from popbias_gym.worlds.world import World, default_rank_bias, largest_ceiling


@dataclass(frozen=True)
class Recipe:
    """How to draw a world of synthetic users.

    Attributes:
        signed: Quality features on [−1, 1] and θ in a random direction. Otherwise features and θ
            are uniform on [0, 1/√d], as in the paper.
        quality_scale: The length of θ if `signed`, and a factor on it otherwise.
        interaction_scale: The length of `World.interaction`; 0 for linear quality.
        rules: Defaults for the env's keywords that change a finished world.
    """

    signed: bool
    quality_scale: float
    popularity_increment: float
    popularity_cap: float
    user_diversity: float
    confounding: float
    interaction_scale: float = 0.0
    popularity_growth: str = "linear"
    n_items: int = 50
    slate_size: int = 3
    n_features: int = 8
    n_popularity_features: int | None = None
    parameters: str = "shared"
    rules: Mapping[str, Any] = field(default_factory=dict)


_PAPER = Recipe(
    signed=False,
    quality_scale=1.0,
    popularity_increment=0.02,
    popularity_cap=0.2,
    user_diversity=0.5,
    confounding=0.0,
)
_CONFOUNDED = Recipe(
    signed=True,
    quality_scale=0.7,
    popularity_increment=0.15,
    popularity_cap=3.0,
    user_diversity=0.5,
    confounding=0.6,
)

RECIPES = {
    "paper": _PAPER,
    "confounded": _CONFOUNDED,
    "low_diversity": replace(_CONFOUNDED, quality_scale=0.6, user_diversity=0.05),
    "no_popularity": replace(_CONFOUNDED, popularity_cap=0.0),
    "position_only": replace(_PAPER, quality_scale=0.0, popularity_cap=0.0),
    # The interactions hold about a fifth of the variance of quality, and an item meets a typical
    # ceiling after some 400 selections.
    "misspecified": replace(
        _CONFOUNDED, interaction_scale=1.0, popularity_growth="log", popularity_increment=0.25
    ),
    # Few slates are selected from, and only a few items can be kept popular at once.
    "trending": Recipe(
        signed=True,
        quality_scale=1.04,
        popularity_increment=0.3,
        popularity_cap=8.0,
        user_diversity=2 / 3,
        confounding=0.0,
        rules={
            "intercept": -4.0,
            "popularity_half_life": 100,
            "item_lifetime": 3_000,
            "horizon": 3_000,
        },
    ),
}
ScenarioName = Literal[
    "paper",
    "confounded",
    "low_diversity",
    "no_popularity",
    "position_only",
    "misspecified",
    "unidentifiable",
    "returning",
    "trending",
    "ecosystem",
    "fatigue",
    "retention",
]
SCENARIOS: tuple[ScenarioName, ...] = get_args(ScenarioName)


def synthetic_world(name: str, recipe: Recipe, seed: int) -> World:
    """Draw the world that `seed` picks from a recipe."""
    n_items = _checks.whole_number("n_items", recipe.n_items, 1, MAX_ITEMS)
    width = _checks.whole_number("n_features", recipe.n_features, 0, MAX_FEATURES)
    other = width if recipe.n_popularity_features is None else recipe.n_popularity_features
    other = _checks.whole_number("n_popularity_features", other, 0, MAX_FEATURES)
    cap = _checks.number("popularity_cap", recipe.popularity_cap, 0)
    rank_bias = default_rank_bias(recipe.slate_size)
    check_sizes(n_items, len(rank_bias), recipe.parameters)
    _checks.fits_in_memory("n_items × 2 × n_features", n_items * 2 * max(width, other))
    form = form_shape(recipe.parameters, len(rank_bias))

    # A generator each, so that changing n_items keeps θ, φ and the first items as they were.
    for_quality, for_popularity, for_theta, for_phi = np.random.default_rng(seed).spawn(4)
    users = SyntheticUsers(
        quality_traits=for_quality.random((n_items, max(width, other)), np.float32),
        popularity_traits=for_popularity.random((n_items, max(width, other)), np.float32),
        n_quality_features=width,
        n_popularity_features=other,
        diversity=recipe.user_diversity,
        confounding=recipe.confounding,
        signed=recipe.signed,
    )
    theta = recipe.quality_scale * _draw_theta(for_theta, (*form, width), recipe.signed)
    interaction = recipe.interaction_scale * _draw_theta(for_theta, (width,), signed=True)
    phi = for_phi.random((*form, other))
    return World(
        name=name,
        users=users,
        theta=theta,
        phi=phi * cap / (largest_ceiling(users, phi) or 1.0),
        interaction=interaction if recipe.interaction_scale else None,
        rank_bias=rank_bias,
        increments=Increments(recipe.popularity_increment, growth=recipe.popularity_growth),
    )


def _draw_theta(rng: np.random.Generator, shape: tuple[int, ...], signed: bool) -> FloatArray:
    # In the slate form, a position's θ spans all slots.
    axes = (1, 2) if len(shape) == 3 else (-1,)
    if not signed:
        return rng.random(shape) / np.sqrt(np.prod([shape[axis] for axis in axes]))
    direction = rng.standard_normal(shape)
    return direction / np.sqrt((direction**2).sum(axes, keepdims=True))


def unidentifiable_world(seed: int) -> World:
    """Theorem 1's first problem for an even seed and its second for an odd one, at ε = 0.5.

    Both show a ranker the same features and bounds, and at saturation every disposition is 1.
    """
    gap = -0.5 if seed % 2 else 0.5
    return World.from_arrays(
        name="unidentifiable",
        quality_features=[[[1.0], [-1.0]]],
        popularity_features=[np.eye(2)],
        theta=[gap],
        phi=[1 - gap, 1 + gap],
        rank_bias=[0.0],
        popularity_increment=0.25,
    )
