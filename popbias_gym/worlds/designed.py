"""The worlds of `ecosystem`, `fatigue` and `retention`: designed tests, fitted to no one.

Each names its dynamics in `notes`, so that a saved world keeps it. In all three, item i is in group
`i % 10`, which is its creator or its topic.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym._limits import MAX_ITEMS, MAX_USERS
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.users import TableUsers
from popbias_gym.worlds.world import World, default_rank_bias

KEYWORDS = ("n_items", "n_users", "slate_size")
N_GROUPS = 10


class _Traits(NamedTuple):
    """What sets one of these worlds apart.

    Attributes:
        match: Whether each user is drawn to each item, within [−1, 1]; it broadcasts to (users, N).
        ceiling: As a share of the cap, shape (N,).
    """

    match: np.ndarray
    ceiling: FloatArray


class TaskDesign(NamedTuple):
    """How to draw one of these worlds.

    Attributes:
        weights: Of the four parts of quality: a constant, the match, the item's own merit and the
            user's own taste for it. The last two are uniform on [−1, 1].
        rules: Defaults for the env's keywords that change a finished world.
        notes: The scenario's dynamics, and its reward if that is not utility.
    """

    traits: Callable[[np.random.Generator, int, int], _Traits]
    n_users: int
    weights: tuple[float, float, float, float]
    popularity_cap: float
    increments: Increments
    rules: dict[str, Any]
    notes: dict[str, str]


def _niches(rng: np.random.Generator, n_users: int, n_items: int) -> _Traits:
    """Two creators are mainstream, and have the high ceilings. The other eight each have fans."""
    creator, order = np.arange(n_items) % N_GROUPS, rng.permutation(N_GROUPS)
    is_mainstream, niches = np.isin(creator, order[:2]), order[2:]
    followed = np.resize(np.append(niches, [-1] * 12), n_users)  # 60% of users follow no one.
    match = (followed[:, None] == creator) + 0.03 * is_mainstream
    return _Traits(match, np.where(is_mainstream, 1.0, 0.15) * rng.uniform(0.8, 1, n_items))


def _favourite_topics(rng: np.random.Generator, n_users: int, n_items: int) -> _Traits:
    """Each user loves three topics."""
    places = rng.permuted(np.tile(np.arange(N_GROUPS), (n_users, 1)), axis=1)
    return _Traits(1.0 * (places < 3)[:, np.arange(n_items) % N_GROUPS], rng.random(n_items))


def _bait(rng: np.random.Generator, n_users: int, n_items: int) -> _Traits:
    """A third of the items are poor for everyone, and have the high ceilings."""
    is_poor = rng.permutation(n_items) < n_items / 3
    return _Traits(-1.0 * is_poor, np.where(is_poor, 1.0, 0.1) * rng.uniform(0.8, 1, n_items))


DESIGNS = {
    "ecosystem": TaskDesign(
        _niches,
        n_users=160,
        weights=(0.6, 2.0, 0.05, 0.25),
        popularity_cap=2.5,
        increments=Increments(0.1),
        rules={"intercept": -1.0, "horizon": 3_000},
        notes={"dynamics": "ecosystem"},
    ),
    "fatigue": TaskDesign(
        _favourite_topics,
        n_users=20,
        weights=(0.3, 1.5, 0.1, 0.2),
        popularity_cap=2.0,
        increments=Increments(0.05),
        rules={"observe": "both", "intercept": -2.0, "horizon": 3_000},
        notes={"dynamics": "fatigue"},
    ),
    "retention": TaskDesign(
        _bait,
        n_users=50,
        weights=(0.6, 1.6, 0.2, 0.3),
        popularity_cap=4.5,
        # Attention from elsewhere gives poor items their start, as no ranker would.
        increments=Increments(0.1, outside=0.01),
        rules={"observe": "both", "intercept": -1.5, "horizon": 3_000},
        notes={"dynamics": "retention", "reward": "click"},
    ),
}


def designed_world(
    name: str, seed: int, n_items: int = 50, n_users: int | None = None, slate_size: int = 3
) -> World:
    """Draw the items and users that `seed` picks. The design's `rules` are still to be applied."""
    design = DESIGNS[name]
    n_items = _checks.whole_number("n_items", n_items, 1, MAX_ITEMS)
    n_users = design.n_users if n_users is None else n_users
    n_users = _checks.whole_number("n_users", n_users, 1, MAX_USERS)
    _checks.fits_in_memory("n_users × n_items × features", n_users * n_items * len(design.weights))
    for_traits, for_merit, for_taste, for_order = np.random.default_rng(seed).spawn(4)
    traits = design.traits(for_traits, n_users, n_items)
    merit, taste = for_merit.uniform(-1, 1, n_items), for_taste.uniform(-1, 1, (n_users, n_items))
    parts = np.stack(np.broadcast_arrays(1.0, traits.match, merit, taste), axis=-1)
    # Each world has the parts in an order and with signs of its own, so θ has to be learned.
    order, signs = for_order.permutation(4), for_order.choice([-1.0, 1.0], 4)
    ceilings = np.broadcast_to(traits.ceiling / traits.ceiling.max(), (n_users, n_items))
    return World(
        name=name,
        users=TableUsers((parts * signs)[..., order], ceilings[..., None]),
        theta=np.multiply(design.weights, signs)[order],
        phi=np.array([design.popularity_cap]),
        rank_bias=default_rank_bias(slate_size),
        increments=design.increments,
        notes=dict(design.notes),
    )
