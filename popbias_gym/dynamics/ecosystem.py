"""Creators who need an audience, and a platform that can see how each is doing."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from popbias_gym.dynamics.base import User
from popbias_gym.dynamics.creators import Creators


@dataclass(eq=False)
class Ecosystem(Creators):
    """`Creators`, with the settings of the scenario `ecosystem`, and with their audiences shown.

    An agent observes `audience`, the selections that each item's creator has had in this period as
    a share of `min_selections`, and `period_gone`, the share of the period that has passed.
    """

    n_creators: int = 10
    period: int = 300
    min_selections: float = 18

    def extra_observations(self, user: User) -> dict[str, ArrayLike]:
        return super().extra_observations(user) | {
            "audience": self.audience[self.creator] / (self.min_selections or 1),
            "period_gone": self.round % self.period / self.period,
        }
