"""What users did before round 1."""

from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.model.availability import random_slates
from popbias_gym.model.draws import HISTORY, round_stream
from popbias_gym.model.rounds import choose_alone
from popbias_gym.worlds.world import World

# Features held at once while the history is scored.
_CHUNK_SIZE = 2**22


class History(NamedTuple):
    """A row for each item that a user met before round 1, as four arrays of one length.

    Attributes:
        user: The user's id.
        item: The item's id.
        position: Its place in the slate, from 0; -1 for a row of a ratings file, which has none.
        selected: Whether the user selected it.
    """

    user: IntArray
    item: IntArray
    position: IntArray
    selected: FlagArray


def history_of(world: World, key: int) -> History | None:
    """The history of the episode that has this key, if the world has one."""
    if world.history is None:
        return None
    if world.history == "random":
        return _random_history(world, key)
    assert world.rated_pairs is not None
    users, items = np.array(world.rated_pairs.T, np.int64, order="C")
    return History(users, items, np.full(len(users), -1), np.ones(len(users), np.bool_))


def _random_history(world: World, key: int) -> History:
    """A uniformly random slate for each user, chosen from while no item has any popularity."""
    assert world.n_users is not None
    shape = (world.n_users, world.slate_size)
    slates, selected = np.empty(shape, np.int64), np.empty(shape, np.bool_)
    for_slates, for_choices = (round_stream(key, index, HISTORY) >> 1 for index in (0, 1))
    random_slates(int(for_slates), np.arange(world.n_items), slates)
    users, positions = np.indices(shape).reshape(2, -1)
    pairs, disposition = np.column_stack([users, slates.ravel()]), np.empty(slates.size)
    stride = _CHUNK_SIZE // (1 + sum(world.users.sizes[1:]))
    for first in range(0, len(pairs), stride):
        rows = slice(first, first + stride)
        quality, ceiling = world._scores(*world.users.pair_features(pairs[rows]))
        disposition[rows] = quality + np.minimum(ceiling, 0)
    choose_alone(world.choice_model, int(for_choices), disposition.reshape(shape), selected)
    return History(users, slates.ravel(), positions, selected.ravel())
