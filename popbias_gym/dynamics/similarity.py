"""Which items are alike."""

from functools import lru_cache

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.worlds.users import SyntheticUsers
from popbias_gym.worlds.world import World

_USERS = 64


@lru_cache(1)
def item_vectors(world: World) -> FloatArray:
    """A read-only unit vector for each item, shape (N, k), whose dot products are similarities.

    Items are alike if the same users like them, which is judged on 64 users. Synthetic users draw
    their taste for each item independently, so there items are alike if their features are.
    """
    if isinstance(world.users, SyntheticUsers):
        vectors = world.users.mean_quality_features().astype(float)
        vectors -= vectors.mean(0)
    else:
        assert world.n_users is not None
        users = np.unique(np.linspace(0, world.n_users - 1, _USERS).astype(int))
        vectors = np.column_stack([world.user_scores(user)[0] for user in users])
        vectors -= vectors.mean(0)
        vectors -= vectors.mean(1, keepdims=True)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors /= np.where(lengths > 1e-9, lengths, np.inf)
    vectors.flags.writeable = False
    return vectors
