"""What one more selection is worth for keeping a creator who needs an audience.

As in `prices.py`, each creator is given a decision problem of its own. Its state is the number of
selections n that it still needs, and the rounds left in the period. In each round the platform may
push it harder or less hard, which raises its chance of a selection at some cost in utility.
Backward induction gives the value V, and the price is V(n − 1) − V(n).

Below, S is the number of sampled users, C of creators, and G of ways to push one.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from agents.planning.prices import Scores, slate_chances
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.dynamics import Creators, User
from popbias_gym.model.availability import count_available
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.model.slates import fill_best_slate
from popbias_gym.model.workspace import new_workspace

# What a push adds to the utility of a creator's items, in standard deviations of utility.
_PUSHES = np.array([0, 0.1, 0.25, 0.5, 1, 2, 5, 50])
# Creators compete for the same rounds, so each counts on being pushed in only this share of them.
_SHARE = 0.3
# The users sampled, and the scores and prices that one plan may work through.
_MOST_USERS, _LEAST_USERS, _MAX_SCORES, _MAX_PRICES = 160, 8, 10**7, 10**7


class AudiencePrices:
    """Prices under `Creators`, worked out afresh in each period."""

    def __init__(self, population: Callable[[int], Scores]) -> None:
        self._population, self._period = population, -1
        self._table = np.zeros((0, 0, 0))

    @staticmethod
    def is_feasible(model: Any) -> bool:
        """Whether the table of prices is small enough to work out."""
        return model.period * model.n_creators * (model.min_selections + 2) <= _MAX_PRICES

    def prices(self, model: Creators, user: User, utility: FloatArray) -> FloatArray:
        """Each item's price, shape (N,)."""
        period, gone = divmod(model.round, int(model.period))
        if period != self._period:
            self._period, self._table = period, self._plan(model, period)
        needed = np.ceil(model.min_selections - model.audience).clip(0).astype(np.int64)
        return self._table[gone, model.creator, needed[model.creator]]

    def _plan(self, model: Creators, period: int) -> FloatArray:
        """Prices by the round of the period, the creator and n."""
        length, quota = int(model.period), math.ceil(model.min_selections)
        later = model.world.horizon - (period + 1) * length
        if later <= 0 or not quota:
            return np.zeros((length, model.n_creators, quota + 1))
        size = _MAX_SCORES // (model.n_creators * len(_PUSHES) * model.world.n_items)
        gain, chance = _pushes(model, self._population(min(max(size, _LEAST_USERS), _MOST_USERS)))
        # A creator who stays adds `gain` for one more period, and later only if pushed enough.
        kept = np.where(chance * length >= quota, gain, 0).max(1)
        worth = gain[:, 0] * min(later, length) + kept * max(later - length, 0)
        gain, chance = (_SHARE * part + (1 - _SHARE) * part[:, :1] for part in (gain, chance))
        return backward_induction(gain, chance.clip(0, 1), worth, length, quota)


def backward_induction(
    gain: FloatArray, chance: FloatArray, worth: FloatArray, length: int, quota: int
) -> FloatArray:
    """Each creator's price in each round of a period at each n, shape (length, C, quota + 1).

    Args:
        gain: A round's utility under each way to push, shape (C, G); `chance` of a selection too.
        worth: What it is worth that the creator meets its quota, shape (C,).
    """
    prices, value = np.zeros((length, len(worth), quota + 1)), np.zeros((len(worth), quota + 1))
    value[:, 0] = worth
    for price in prices[::-1]:
        price[:, 1:] = value[:, :-1] - value[:, 1:]
        value += (gain[:, None] + chance[:, None] * price[..., None]).max(2)
    return prices


def _pushes(model: Creators, users: Scores) -> tuple[FloatArray, FloatArray]:
    """What each creator adds to a round, and its selections there, under each push. (C, G)."""
    gain, chance = np.zeros((2, model.n_creators, len(_PUSHES)))
    choice, present = model.world.choice_model, model.active[model.creator]
    rows = np.arange(len(users.utility))[:, None]

    def outcome(own: FlagArray, push: float, available: FlagArray) -> tuple[float, float]:
        slates = np.zeros((len(rows), choice.slate_size), np.int64)
        pushed = users.utility + push * own
        count = _fill_slates(choice, pushed, users.disposition, available, slates)
        shown = np.arange(choice.slate_size) < count
        chances = slate_chances(choice, users.disposition[rows, slates], shown)
        return (chances * users.utility[rows, slates]).sum(), (chances * own[slates]).sum()

    pushes = _PUSHES * (users.utility.std() or 1)
    for creator in np.unique(model.creator[present]).tolist():
        own = model.creator == creator
        gain[creator], chance[creator] = np.transpose([outcome(own, p, present) for p in pushes])
        gain[creator] -= outcome(own, 0.0, present & ~own)[0]
    return gain / len(rows), chance / len(rows)


@kernel
def _fill_slates(
    choice: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray,
    slates: IntArray,
) -> int:
    """Each user's best slate, and how many of its positions can be filled."""
    count = count_available(available, slates.shape[1])
    work = new_workspace(len(available), slates.shape[1])
    for user in range(len(slates)):
        slate = slates[user, :count]
        fill_best_slate(choice, utility[user], disposition[user], available, work, slate)
    return count
