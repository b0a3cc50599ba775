"""The env's spaces. SB3 compares bounds on loading, so none depends on the horizon or a seed."""

import numpy as np
from gymnasium import spaces

from popbias_gym._limits import MAX_COUNT
from popbias_gym.worlds.world import World


def action_space(world: World) -> spaces.MultiDiscrete:
    return spaces.MultiDiscrete([world.n_items] * world.slate_size)


def observation_space(world: World) -> spaces.Dict:
    n_items, *widths = world.users.sizes
    quality, popularity = (
        spaces.Box(-bound, bound, (n_items * width,), np.float32)
        for bound, width in zip(world.users.bounds, widths, strict=True)
    )
    return spaces.Dict(
        {
            "selection": spaces.Discrete(n_items + 1),
            # Not MultiDiscrete, whose size SB3 hands RecurrentPPO in a type that torch rejects.
            "slate": spaces.Box(0, n_items, (world.slate_size,), np.int64),
            # Floats, as SB3 would round normalised counts to the dtype of their space.
            "selection_counts": spaces.Box(0, MAX_COUNT, (n_items,), np.float32),
            "quality_features": quality,
            "popularity_features": popularity,
        }
    )
