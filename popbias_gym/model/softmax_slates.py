"""The best slate under the softmax, by Dinkelbach's iteration.

With w = exp(disposition + rank bias), a slate's value exceeds λ exactly when Σ w·(u − λ) > λ. So
maximising that sum, an assignment problem, finds a slate better than λ if there is one.
"""

import math

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym.model.assignment import ANY_GAIN, assign_at_any_scale, pad, prominence, top_items
from popbias_gym.model.choice import Softmax, expected_utility
from popbias_gym.model.scores import score_at
from popbias_gym.model.workspace import Workspace, largest_magnitude, rule_out, vector_exp

# exp() of a disposition within this bound, times a utility, neither overflows nor vanishes.
_PLAIN_RANGE = 300.0
# The result is within this share of the largest |utility| of the optimum. Without such a margin,
# rounding hides the harm of an item that takes nearly all selections.
_TOLERANCE = 1e-13


def fill_softmax_slate(
    model: Softmax,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    slate: IntArray,
) -> None:
    """`slates.fill_best_slate` for scores in any of the three forms."""
    if utility.ndim == 1:
        _search_shared(model.rank_bias, utility, disposition, available, work, slate)
    elif utility.ndim == 2:
        _search_by_position(model.rank_bias, utility, disposition, slate)
    else:
        _search_all(model.rank_bias, utility, disposition, slate)


@subroutine
def _search_shared(
    rank_bias: FloatArray,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    slate: IntArray,
) -> None:
    size = len(slate)
    weight, gain, boost, shown = work.items[0], work.items[1], work.items[2], work.items[3]
    top, places = work.ids[0, :size], work.ids[1, :size]
    prominence(rank_bias, places)
    for item in range(len(utility)):
        weight[item] = vector_exp(disposition[item])
    for i in range(size):
        boost[i] = vector_exp(rank_bias[i])
    margin, reach = largest_magnitude(utility) * _TOLERANCE, largest_magnitude(disposition)
    plain = reach + largest_magnitude(rank_bias) < _PLAIN_RANGE
    value, level = -np.inf, 0.0
    while True:
        _ordered_gains(utility, disposition, weight, reach, level, gain)
        rule_out(available, gain)
        # No item that is worse than all those of the last slate can enter the next.
        floor = ANY_GAIN if value == -np.inf else np.inf
        for i in range(0 if value == -np.inf else size):
            floor = min(floor, gain[slate[i]])
        pad(top, top_items(gain, floor, top))
        if plain:
            found, total = 0.0, 1.0
            for i in range(size):
                item = top[places[i]]
                total += boost[i] * weight[item]
                found += boost[i] * weight[item] * utility[item]
            found /= total
        else:
            for i in range(size):
                item = top[places[i]]
                shown[i], boost[i] = utility[item], disposition[item] + rank_bias[i]
            found = expected_utility(shown[:size], boost[:size])
        if found > value or value == -np.inf:
            for i in range(size):
                slate[i] = top[places[i]]
        if not found > value:
            return
        value, level = found, found + margin


@subroutine
def _ordered_gains(
    utility: FloatArray,
    disposition: FloatArray,
    weight: FloatArray,
    reach: float,
    level: float,
    gain: FloatArray,
) -> None:
    """Fill `gain` with numbers ordered as w·(u − level) is, by logarithms if w is extreme."""
    if reach < _PLAIN_RANGE:
        for item in range(len(gain)):
            gain[item] = weight[item] * (utility[item] - level)
        return
    for item in range(len(gain)):
        excess = utility[item] - level
        # The offset makes every logarithm positive, so that its sign can stand for the gain's.
        size = disposition[item] + np.log(abs(excess)) + reach + 750
        gain[item] = math.copysign(size, excess) if excess else 0.0


@kernel
def _search_by_position(
    rank_bias: FloatArray, utility: FloatArray, disposition: FloatArray, slate: IntArray
) -> None:
    size = len(slate)
    trial, gain, shown = np.zeros(size, np.int64), np.empty(utility.shape), np.empty((2, size))
    value, level, margin = -np.inf, 0.0, largest_magnitude(utility.ravel()) * _TOLERANCE
    while True:
        assign_at_any_scale(utility, disposition, rank_bias, level, gain, trial)
        for i in range(size):
            shown[0, i] = score_at(utility, trial, i)
            shown[1, i] = score_at(disposition, trial, i) + rank_bias[i]
        found = expected_utility(shown[0], shown[1])
        if found > value or value == -np.inf:
            for i in range(size):
                slate[i] = trial[i]
        if not found > value:
            return
        value, level = found, found + margin


@kernel
def _search_all(
    rank_bias: FloatArray, utility: FloatArray, disposition: FloatArray, slate: IntArray
) -> None:
    for i, item in enumerate(best_by_enumeration(utility, disposition, rank_bias, None)):
        slate[i] = item


@kernel
def best_by_enumeration(
    utility: FloatArray, disposition: FloatArray, rank_bias: FloatArray, spread: FloatArray | None
) -> IntArray:
    """The best of all slates under (M, M, N) scores.

    Args:
        spread: Shape (M, M, N, N), to add a bonus of √(Σ_ij spread[i, j, slate[i], slate[j]]).
    """
    size, n_items = len(rank_bias), utility.shape[2]
    slate, best = np.full(size, -1, np.int64), np.arange(size)
    used = np.zeros(n_items, np.bool_)
    # Row k holds each position's sums over the first k slots, and the bonus's square so far.
    utilities, dispositions = np.zeros((size + 1, size)), np.zeros((size + 1, size))
    squares = np.zeros(size + 1)
    for i in range(size):
        dispositions[0, i] = rank_bias[i]
    best_value, slot = -np.inf, 0
    while slot >= 0:
        item = slate[slot] + 1
        if item > 0:
            used[item - 1] = False
        while item < n_items and used[item]:
            item += 1
        if item == n_items:
            slate[slot] = -1
            slot -= 1
            continue
        slate[slot], used[item] = item, True
        for i in range(size):
            utilities[slot + 1, i] = utilities[slot, i] + utility[i, slot, item]
            dispositions[slot + 1, i] = dispositions[slot, i] + disposition[i, slot, item]
        if spread is not None:
            squares[slot + 1] = squares[slot] + spread[slot, slot, item, item]
            for j in range(slot):
                squares[slot + 1] += 2 * spread[j, slot, slate[j], item]
        if slot + 1 < size:
            slot += 1
            continue
        bonus, highest = math.sqrt(abs(squares[size])), 0.0
        for i in range(size):
            highest = max(highest, utilities[size, i])
        # A value is an average of the utilities and 0, which rules most slates out cheaply.
        if highest + bonus > best_value:
            value = expected_utility(utilities[size], dispositions[size]) + bonus
            if value > best_value:
                best_value, best = value, slate.copy()
    return best
