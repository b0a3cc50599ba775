"""The env's spaces. SB3 compares bounds on loading, so none depends on the horizon or a seed."""

from typing import Any

import numpy as np
from gymnasium import spaces

from popbias_gym._limits import MAX_COUNT
from popbias_gym.worlds.world import World


def action_space(world: World) -> spaces.MultiDiscrete:
    return spaces.MultiDiscrete([world.n_items] * world.slate_size)


def observation_space(world: World) -> spaces.Dict:
    n_items, *widths = world.users.sizes

    def counts() -> spaces.Box:
        # Floats, as SB3 would round normalised counts to the dtype of their space.
        return spaces.Box(0, MAX_COUNT, (n_items,), np.float32)

    def features(kind: int) -> spaces.Box:
        bound = world.users.bounds[kind]
        return spaces.Box(-bound, bound, (n_items * widths[kind],), np.float32)

    parts: dict[str, spaces.Space[Any]] = {
        "selection": spaces.Discrete(n_items + 1),
        # Not MultiDiscrete, whose size SB3 hands RecurrentPPO in a type that torch rejects.
        "slate": spaces.Box(0, n_items, (world.slate_size,), np.int64),
        "selection_counts": counts(),
    }
    if world.shows_features:
        parts |= {"quality_features": features(0), "popularity_features": features(1)}
    if world.shows_ids and world.n_users:
        parts["user"] = spaces.Discrete(world.n_users)
    if world.limits_availability:
        parts["available"] = spaces.MultiBinary(n_items)
    if world.choice_model.selects_several:
        parts["selected"] = spaces.MultiBinary(world.slate_size)
    if world.popularity_half_life:
        parts["recent_selections"] = counts()
    if world._shows_item_features:
        parts["item_features"] = features(0)
    if world.item_lifetime:
        parts["item_age"] = counts()
    return spaces.Dict(parts)
