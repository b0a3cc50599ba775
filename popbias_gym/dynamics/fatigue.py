"""Users who tire of a topic for a while, after SARDINE's boredom (Deffayet and others, 2024)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._limits import MAX_HORIZON, MAX_ITEMS
from popbias_gym.dynamics.base import Dynamics, User


@dataclass(eq=False)
class Fatigue(Dynamics):
    """Each selection wears its topic out for that user, and a popular item does so faster.

    When a topic's wear reaches the limit, the user is tired of it: its items have a quality of −1
    for some visits. For each item's topic, an agent observes the user's `wear`, as a share of the
    limit, and `tiredness`, the share of those visits that is still to come.

    Args:
        n_topics: Item i is in topic `i % n_topics`.
        limit: In selections of items that have no popularity.
        half_life: The user's own visits after which half of the wear is left.
        rest: The visits for which a user stays tired.
        overexposure: The further wear for each unit of the selected item's popularity.
    """

    n_topics: int = 10
    limit: float = 4.0
    half_life: float = 3.0
    rest: int = 20
    overexposure: float = 0.5
    needs_ids = True

    def __post_init__(self) -> None:
        self.n_topics = _checks.whole_number("n_topics", self.n_topics, 1, MAX_ITEMS)
        _checks.number("limit", self.limit, 0.01)
        _checks.number("half_life", self.half_life, 0.01, math.inf)
        _checks.whole_number("rest", self.rest, 1, MAX_HORIZON)
        _checks.number("overexposure", self.overexposure, 0)

    def reset(self) -> None:
        super().reset()
        self.topic = np.arange(self.world.n_items) % self.n_topics
        self.wear, self.tired_for = np.zeros((2, self.world.n_users or 0, self.n_topics))

    def quality(self, user: User) -> FloatArray:
        return np.where(self.tired_for[user.id][self.topic] > 0, -1.0, super().quality(user))

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        super().after_round(user, slate, selected)
        wear, tired_for = self.wear[user.id], self.tired_for[user.id]
        wear *= 0.5 ** (1 / self.half_life)
        tired_for -= tired_for > 0
        for item in slate[selected].tolist():
            topic = self.topic[item]
            wear[topic] += 1 + self.overexposure * self.popularity(user)[item]
            if wear[topic] >= self.limit:
                wear[topic], tired_for[topic] = 0, self.rest

    def extra_observations(self, user: User) -> dict[str, ArrayLike]:
        return super().extra_observations(user) | {
            "wear": self.wear[user.id][self.topic] / self.limit,
            "tiredness": self.tired_for[user.id][self.topic] / self.rest,
        }

    def measurements(self) -> dict[str, float]:
        """The topics that a user is tired of, as a mean over all users."""
        return super().measurements() | {"tired_topics": (self.tired_for > 0).sum(1).mean()}
