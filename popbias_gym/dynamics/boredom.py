"""Users who tire of more of the same, after SARDINE (Deffayet and others, 2024)."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.similarity import item_vectors


@dataclass(eq=False)
class Boredom(Dynamics):
    """Items like those that a user has lately selected lose quality for a while.

    Args:
        loss: The quality that a selection takes from the same item. Similar items lose less.
        half_life: The user's own visits after which half of that loss is left.
    """

    loss: float = 0.2
    half_life: float = 5.0
    needs_ids = True

    def __post_init__(self) -> None:
        _checks.number("loss", self.loss, 0)
        _checks.number("half_life", self.half_life, 0.01, math.inf)

    def reset(self) -> None:
        super().reset()
        self.vectors = item_vectors(self.world)
        nothing = partial(np.zeros, self.vectors.shape[1])
        self.lately: dict[int | None, FloatArray] = defaultdict(nothing)

    def quality(self, user: User) -> FloatArray:
        sameness = np.maximum(self.vectors @ self.lately[user.id], 0)
        return super().quality(user) - self.loss * sameness

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        super().after_round(user, slate, selected)
        self.lately[user.id] *= 0.5 ** (1 / self.half_life)
        self.lately[user.id] += self.vectors[slate[selected]].sum(0)

    def measurements(self) -> dict[str, float]:
        """The most quality that an item can have lost, as a mean over all users."""
        total = sum(float(np.linalg.norm(lately)) for lately in self.lately.values())
        return super().measurements() | {"boredom": self.loss * total / (self.world.n_users or 1)}
