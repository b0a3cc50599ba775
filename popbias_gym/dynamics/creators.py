"""Creators who need an audience, after Mladenov and others (ICML 2020)."""

from dataclasses import dataclass

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym._limits import MAX_HORIZON, MAX_ITEMS
from popbias_gym.dynamics.base import Dynamics, User


@dataclass(eq=False)
class Creators(Dynamics):
    """A creator who gets too few selections in a period leaves for good, with all of their items.

    Args:
        n_creators: Item i belongs to creator `i % n_creators`.
        period: In rounds.
        min_selections: What a creator's items need between them in each period.
    """

    n_creators: int = 20
    period: int = 1_000
    min_selections: float = 5

    def __post_init__(self) -> None:
        self.n_creators = _checks.whole_number("n_creators", self.n_creators, 1, MAX_ITEMS)
        _checks.whole_number("period", self.period, 1, MAX_HORIZON)
        _checks.number("min_selections", self.min_selections, 0)

    def reset(self) -> None:
        super().reset()
        self.creator = np.arange(self.world.n_items) % self.n_creators
        self.active, self.audience = np.ones(self.n_creators, bool), np.zeros(self.n_creators)

    def available(self, user: User) -> FlagArray:
        return super().available(user) & self.active[self.creator]

    def after_round(self, user: User, slate: IntArray, selected: FlagArray) -> None:
        super().after_round(user, slate, selected)
        for item in slate[selected].tolist():
            self.audience[self.creator[item]] += 1
        if (self.round + 1) % self.period == 0:
            self.active &= self.audience >= self.min_selections
            self.audience[:] = 0

    def measurements(self) -> dict[str, float]:
        return super().measurements() | {"creators_remaining": int(self.active.sum())}
