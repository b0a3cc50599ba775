"""What a selection is worth in later rounds under the built-in dynamics that `planner` can price.

Each price adds to an item's utility, beside the price of its popularity.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from agents.planning.audience_prices import AudiencePrices
from agents.planning.prices import Scores
from popbias_gym._checks import FloatArray
from popbias_gym.dynamics import Creators, Dynamics, Fatigue, Retention, User

# The methods by which a dynamics decides what happens later.
_RULES = ("available", "quality", "popularity", "after_round")


class Foresight:
    """The prices of one episode.

    Args:
        population: Gives the present scores of a sample of so many users, shape (users, N).

    Attributes:
        unpriced: The names of the classes whose rules the prices leave out.
    """

    def __init__(self, model: Dynamics, population: Callable[[int], Scores]) -> None:
        self._parts: list[Callable[[Any, User, FloatArray], FloatArray]] = []
        self.unpriced: list[str] = []
        for kind in type(model).__mro__:
            if kind is Creators and AudiencePrices.is_feasible(model):
                self._parts.append(AudiencePrices(population).prices)
            elif kind in _PRICES:
                self._parts.append(_PRICES[kind])
            elif kind is not Dynamics and not vars(kind).keys().isdisjoint(_RULES):
                self.unpriced.append(kind.__name__)

    def prices(self, model: Dynamics, user: User, utility: FloatArray) -> FloatArray:
        """Each item's price for the present user, who gains `utility` from it; both are (N,)."""
        return sum((part(model, user, utility) for part in self._parts), np.zeros(len(utility)))


def fatigue_prices(model: Fatigue, user: User, utility: FloatArray) -> FloatArray:
    """A selection that makes the user tired of its topic costs what the topic would have added."""
    decay, added = 0.5 ** (1 / model.half_life), 1 + model.overexposure * model.popularity(user)
    tires = decay * model.wear[user.id, model.topic] + added >= model.limit
    advantage = np.maximum(utility - np.median(utility), 0)
    # The share of visits in which the topic could be selected without tiring the user.
    share = np.minimum((1 - decay) * model.limit / added, 1)
    return -advantage * share * min(model.rest, _visits_left(model)) * tires


def retention_prices(model: Retention, user: User, utility: FloatArray) -> FloatArray:
    """A selection that makes the user leave costs all their later visits."""
    satisfaction = model.satisfaction[user.id]
    leaves = satisfaction + model.rate * (model.quality(user) - satisfaction) < 0
    return -max(utility.max(), 0) * _visits_left(model) * leaves


def _visits_left(model: Dynamics) -> float:
    """Of one user, after this round, in expectation."""
    return max(model.world.horizon - model.round - 1, 0) / (model.world.n_users or 1)


_PRICES: dict[type, Callable[[Any, User, FloatArray], FloatArray]] = {
    Fatigue: fatigue_prices,
    Retention: retention_prices,
}
