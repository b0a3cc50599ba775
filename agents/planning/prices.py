"""What one more selection of an item is worth in later rounds: its price.

The state of all items together is too large to plan over. So each item is given a decision
problem of its own, in which its count moves and the other items stay as they are. In each round
it may enter the slate at some position, and earns what that adds to the best slate without it.
Policy iteration on a grid of counts gives the item's value V. With d the decay, its price at
count r is discount × (V(d·r + 1) − V(d·r)).

Below, S is the number of sampled users, K of items to price, and G of counts in the grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, lean_kernel
from popbias_gym.model.assignment import holds, pad
from popbias_gym.model.availability import count_available
from popbias_gym.model.choice import Cascade, ChoiceModel, PositionBased, Softmax
from popbias_gym.model.slates import fill_best_slate
from popbias_gym.model.workspace import new_workspace

GRID_SIZE = 24
_ITERATIONS = 4
# exp() of a disposition up to this stays finite when multiplied by a utility.
_MAX_DISPOSITION = 300.0
# The models that can be priced, each with its positions in order.
_MOST_PROMINENT_FIRST: dict[type, Callable[[Any], ChoiceModel]] = {
    Softmax: lambda model: Softmax(-np.sort(-model.rank_bias)),
    PositionBased: lambda model: model._replace(examination=-np.sort(-model.examination)),
    Cascade: lambda model: model,
}


class CountGrid:
    """Counts from 0 to `top`, closer together near 0, and how a round moves between them.

    Attributes:
        counts: Shape (G,).
        fade: Shape (G, G). It interpolates a function of the count after a round with no selection.
        gain: Shape (G, G). The same for the change that a selection makes to that function.
    """

    def __init__(self, top: float, decay: float) -> None:
        self.counts = max(top, 1.0) * np.linspace(0, 1, GRID_SIZE) ** 1.25
        self.fade = self.weights(decay * self.counts)
        self.gain = self.weights(decay * self.counts + 1) - self.fade

    def weights(self, counts: FloatArray) -> FloatArray:
        """Linear interpolation at `counts` (K,), shape (K, G). Beyond the top, all is flat."""
        place = np.interp(counts, self.counts, np.arange(GRID_SIZE))
        return np.maximum(1 - np.abs(place[:, None] - np.arange(GRID_SIZE)), 0)

    def read(self, curves: FloatArray, counts: FloatArray) -> FloatArray:
        """Each of `curves` (K, G) at its own count, shape (K,)."""
        return (curves * self.weights(counts)).sum(1)


class Scores(NamedTuple):
    """Utility and disposition, in arrays of one shape."""

    utility: FloatArray
    disposition: FloatArray


class _Slates(NamedTuple):
    """The items in a slate for each user and priced item. Both arrays have shape (M, S, K)."""

    utility: FloatArray
    attraction: FloatArray


class _Openings(NamedTuple):
    """With an item of utility u at a position, a slate is worth base + chance × (u − displaced).

    Attributes:
        base: Shape (M, S, K); the others likewise.
        exposure: Multiplies the item's attraction to give its chance, or under softmax its odds.
    """

    base: FloatArray
    displaced: FloatArray
    exposure: FloatArray


def count_leaders(slate_size: int) -> int:
    """How many of the best items are worth pricing."""
    return 10 + 2 * slate_size


def price_curves(
    model: ChoiceModel,
    present: Scores,
    available: FlagArray,
    items: IntArray,
    by_count: Scores,
    grid: CountGrid,
    discount: float,
) -> FloatArray:
    """The price of each of `items` at each count of the grid, shape (K, G).

    Args:
        present: Every item's scores as they stand, shape (S, N). The utility includes its price.
        available: Shape (S, N).
        by_count: The scores of `items` at each count, without prices, shape (S, K, G).
        discount: Below 1.
    """
    model = _MOST_PROMINENT_FIRST[type(model)](model)
    rivals = _rival_slates(model, present, available, items)
    base, displaced, exposure = (part[..., None] for part in _openings(model, rivals))
    chance = exposure * _attraction(model, by_count.disposition) * available[:, items, None]
    if model.uses_rank_bias:
        chance /= 1 + chance
    added = base - _worth(model, *rivals)[..., None] + chance * (by_count.utility - displaced)

    # Starting from "always show it" finds in a few steps whether building popularity pays.
    added, chance = np.ascontiguousarray(added), np.ascontiguousarray(chance)
    mean_chance, reward = chance[0].mean(0), added[0].mean(0)
    prices = _evaluate(mean_chance, reward, grid, discount)
    for _ in range(_ITERATIONS - 1):
        _improve(added, chance, prices, mean_chance, reward)
        prices = _evaluate(mean_chance, reward, grid, discount)
    return prices


@lean_kernel
def _improve(
    added: FloatArray,
    chance: FloatArray,
    prices: FloatArray,
    mean_chance: FloatArray,
    reward: FloatArray,
) -> None:
    """Fill in the mean chance and reward (K, G) if each item takes its best position, or none.

    Args:
        added: What the item adds to the slate, shape (M, S, K, G); `chance` likewise.
    """
    n_positions, n_users, n_items, n_counts = added.shape
    for item in range(n_items):
        for count in range(n_counts):
            price, total_chance, total = prices[item, count], 0.0, 0.0
            for user in range(n_users):
                best = best_chance = 0.0
                for position in range(n_positions):
                    own = chance[position, user, item, count]
                    worth = added[position, user, item, count] + own * price
                    if worth > best:
                        best, best_chance = worth, own
                total_chance += best_chance
                total += best - best_chance * price
            mean_chance[item, count], reward[item, count] = total_chance / n_users, total / n_users


def _evaluate(
    chance: FloatArray, reward: FloatArray, grid: CountGrid, discount: float
) -> FloatArray:
    """Prices under a policy that gives this chance of selection and this reward, each (K, G)."""
    transitions = grid.fade + chance[..., None] * grid.gain
    values = np.linalg.solve(np.eye(GRID_SIZE) - discount * transitions, reward[..., None])
    return discount * values[..., 0] @ grid.gain.T


def _rival_slates(
    model: ChoiceModel, present: Scores, available: FlagArray, items: IntArray
) -> _Slates:
    """For each user and each of `items`, the best slate that leaves the item out."""
    slates = np.empty((len(available), len(items), model.slate_size), np.int64)
    utility, disposition = (np.ascontiguousarray(part, np.float64) for part in present)
    _fill_rival_slates(
        model, utility, disposition, available.copy(), items.astype(np.int64), slates
    )
    shown = np.moveaxis(slates, 2, 0).copy()
    users = np.arange(len(available))[:, None]
    real = available[users, shown] & (shown != items)
    return _Slates(
        present.utility[users, shown], real * _attraction(model, present.disposition[users, shown])
    )


@kernel
def _fill_rival_slates(
    model: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray,
    items: IntArray,
    slates: IntArray,
) -> None:
    size = slates.shape[2]
    work, best = new_workspace(utility.shape[1], size), np.empty(size, np.int64)
    for user in range(len(slates)):
        flags = available[user]
        # The first pass leaves no item out. Only an item in its slate needs a search of its own.
        for row in range(-1, len(items)):
            slate, item = best if row < 0 else slates[user, row], items[row]
            if row >= 0 and not holds(best, item):
                for i in range(size):
                    slate[i] = best[i]
                continue
            was = flags[item]
            flags[item] = was and row < 0
            count = count_available(flags, size)
            fill_best_slate(model, utility[user], disposition[user], flags, work, slate[:count])
            pad(slate, count)
            flags[item] = was


def slate_chances(model: ChoiceModel, disposition: FloatArray, shown: FlagArray) -> FloatArray:
    """Each position's chance of a selection, shape (S, M). `shown` flags the filled ones."""
    attraction = (shown * _attraction(model, disposition)).T[..., None]
    return (_exposures(model, attraction) * attraction)[..., 0].T


def _attraction(model: ChoiceModel, disposition: FloatArray) -> FloatArray:
    if isinstance(model, Softmax):
        return np.exp(np.minimum(disposition, _MAX_DISPOSITION))
    shifted = disposition + model.intercept
    return shifted.clip(0, 1) if model.linear else expit(shifted)


def _exposures(model: ChoiceModel, attraction: FloatArray) -> FloatArray:
    """What multiplies the attraction at each position of slates (M, S, K) to give its chance."""
    if model.stops_at_selection:
        return np.cumprod([np.ones_like(attraction[0]), *(1 - attraction[:-1])], axis=0)
    if not model.uses_rank_bias:
        return model.prominence[:, None, None] * np.ones_like(attraction)
    weight = np.exp(np.minimum(model.offsets, _MAX_DISPOSITION))[:, None, None]
    return weight / (1 + (weight * attraction).sum(0))


def _worth(model: ChoiceModel, utility: FloatArray, attraction: FloatArray) -> FloatArray:
    return (_exposures(model, attraction) * attraction * utility).sum(0)


def _openings(model: ChoiceModel, rivals: _Slates) -> _Openings:
    """An item that enters at a position pushes the rivals below it down, and the last one out."""
    base, displaced, exposure = np.zeros((3, *rivals.utility.shape))
    for position in range(len(base)):
        utility, attraction = (
            np.concatenate([part[:position], np.zeros_like(part[:1]), part[position:-1]])
            for part in rivals
        )
        exposures = _exposures(model, attraction)
        base[position] = (exposures * attraction * utility).sum(0)
        exposure[position] = exposures[position]
        if model.uses_rank_bias:
            displaced[position] = base[position]
        elif model.stops_at_selection:
            displaced[position] = _worth(model, utility[position:], attraction[position:])
    return _Openings(base, displaced, exposure)
