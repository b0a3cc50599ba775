"""Tastes that follow what users select, after RecSim (Ie and others, 2019) and T-RECS."""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.similarity import item_vectors


@dataclass(eq=False)
class TasteDrift(Dynamics):
    """A user's qualities move towards items like those that they have selected.

    Args:
        rate: The share of the way to an item that a selection moves the user's acquired taste.
        reach: The most that an acquired taste can add to a quality, or take from it.
    """

    rate: float = 0.1
    reach: float = 1.0
    needs_ids = True

    def __post_init__(self) -> None:
        _checks.number("rate", self.rate, 0, 1)
        _checks.number("reach", self.reach, 0)

    def reset(self) -> None:
        super().reset()
        self.vectors = item_vectors(self.world)
        no_taste = partial(np.zeros, self.vectors.shape[1])
        self.taste: dict[int | None, FloatArray] = defaultdict(no_taste)

    def quality(self, user: User) -> FloatArray:
        return super().quality(user) + self.reach * (self.vectors @ self.taste[user.id])

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        super().after_round(user, slate, selected)
        for item in slate[selected]:
            self.taste[user.id] += self.rate * (self.vectors[item] - self.taste[user.id])

    def measurements(self) -> dict[str, float]:
        """The most that a quality can have moved, as a mean over all users."""
        total = sum(float(np.linalg.norm(taste)) for taste in self.taste.values())
        drift = self.reach * total / (self.world.n_users or 1)
        return super().measurements() | {"taste_drift": drift}
