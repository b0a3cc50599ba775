"""Users who leave, after RecSim's long-term satisfaction (Ie and others, 2019) and KuaiSim."""

from dataclasses import dataclass

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.dynamics.base import Dynamics, User


@dataclass(eq=False)
class Churn(Dynamics):
    """A user whose recent utility is low stops coming, and their rounds are empty from then on.

    Satisfaction starts at 1. It is a moving average of the quality that a visit gave, as a share
    of the user's best item's, so that one threshold serves in worlds of any scale.

    Args:
        threshold: The satisfaction below which a user leaves.
        rate: The weight of the latest visit in the average.
    """

    threshold: float = 0.2
    rate: float = 0.3
    needs_ids = True

    def __post_init__(self) -> None:
        _checks.number("threshold", self.threshold, high=1)
        _checks.number("rate", self.rate, 0, 1)

    def reset(self) -> None:
        super().reset()
        self.satisfaction = np.ones(self.world.n_users or 0)

    def available(self, user: User) -> FlagArray:
        return super().available(user) & (self.satisfaction[user.id] >= self.threshold)

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        if len(slate):
            quality = self.quality(user)
            share = quality[slate[selected]].sum() / quality.max() if quality.max() > 0 else 0.0
            self.satisfaction[user.id] += self.rate * (share - self.satisfaction[user.id])
        super().after_round(user, slate, selected)

    def measurements(self) -> dict[str, float]:
        remaining = int((self.satisfaction >= self.threshold).sum())
        return super().measurements() | {"users_remaining": remaining}
