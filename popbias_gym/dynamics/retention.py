"""Users who leave when what they select disappoints them, after Ie and others (IJCAI 2019)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.dynamics.base import Dynamics, User


@dataclass(eq=False)
class Retention(Dynamics):
    """A user leaves for good when a moving average of the quality that they gained falls below 0.

    No platform sees that satisfaction. An agent observes the same average of the quality features
    of what the user selected, `consumed_0`, `consumed_1` and so on, and what is left of the
    starting value, `goodwill`. Where quality is linear, satisfaction is goodwill + θ · consumed.

    Args:
        goodwill: The satisfaction that users start with.
        rate: The weight of the latest visit in the average.
    """

    goodwill: float = 1.0
    rate: float = 0.1
    needs_ids = True

    def __post_init__(self) -> None:
        _checks.number("goodwill", self.goodwill, 0)
        _checks.number("rate", self.rate, 0, 1)

    def reset(self) -> None:
        super().reset()
        n_users = self.world.n_users or 0
        self.satisfaction, self.goodwill_left = np.full((2, n_users), float(self.goodwill))
        self.consumed = np.zeros((n_users, self.world.problem.n_quality_features))

    def available(self, user: User) -> FlagArray:
        return super().available(user) & (self.satisfaction[user.id] >= 0)

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        if len(slate):
            items, who = slate[selected], user.id
            gained, features = self.quality(user)[items].sum(), user.quality_features[items].sum(0)
            self.satisfaction[who] += self.rate * (gained - self.satisfaction[who])
            self.consumed[who] += self.rate * (features - self.consumed[who])
            self.goodwill_left[who] *= 1 - self.rate
        super().after_round(user, slate, selected)

    def extra_observations(self, user: User) -> dict[str, ArrayLike]:
        consumed = {f"consumed_{k}": mean for k, mean in enumerate(self.consumed[user.id].tolist())}
        goodwill = {"goodwill": self.goodwill_left.item(user.id or 0)}
        return super().extra_observations(user) | consumed | goodwill

    def measurements(self) -> dict[str, float]:
        return super().measurements() | {"users_remaining": int((self.satisfaction >= 0).sum())}
