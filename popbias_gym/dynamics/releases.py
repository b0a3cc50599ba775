"""The cold start of items and of users, after T-RECS's new items (Lucherini and others, 2021)."""

from dataclasses import dataclass

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.dynamics.base import Dynamics, User


@dataclass(eq=False)
class Releases(Dynamics):
    """The world's items and users join at random rounds, evenly over the episode.

    Those who join later have no rows in the history. Until a user joins, their rounds are empty.

    Args:
        initial_items: The share of items that are there from the start.
        initial_users: The same for users. Endless users are all new, so it does not act on them.
    """

    initial_items: float = 0.5
    initial_users: float = 0.5

    def __post_init__(self) -> None:
        _checks.number("initial_items", self.initial_items, 0, 1)
        _checks.number("initial_users", self.initial_users, 0, 1)

    def reset(self) -> None:
        super().reset()
        self.item_start = self._first_rounds(self.world.n_items, self.initial_items)
        self.user_start = self._first_rounds(self.world.n_users or 0, self.initial_users)

    def available(self, user: User) -> FlagArray:
        has_joined = user.id is None or self.user_start[user.id] <= self.round
        return super().available(user) & (self.item_start <= self.round) & has_joined

    def in_history(self, users: IntArray, items: IntArray) -> FlagArray:
        were_there = (self.user_start[users] == 0) & (self.item_start[items] == 0)
        return super().in_history(users, items) & were_there

    def measurements(self) -> dict[str, float]:
        found = {"items_released": int((self.item_start <= self.round).sum())}
        if self.world.n_users:
            found["users_joined"] = int((self.user_start <= self.round).sum())
        return super().measurements() | found

    def _first_rounds(self, count: int, initial: float) -> IntArray:
        rounds = self.rng.integers(1, max(self.world.horizon, 2), count)
        return np.where(self.rng.permutation(count) < initial * count, 0, rounds)
