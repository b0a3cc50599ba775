"""The slate of highest expected utility, exactly."""

import math

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym._limits import MAX_SLATE_SIZE, MAX_SLATES
from popbias_gym.model.assignment import assign_by_rank, assign_by_table
from popbias_gym.model.choice import expected_utility
from popbias_gym.model.scores import score_at

# exp() of a disposition within this bound, times a utility, neither overflows nor vanishes.
_PLAIN_RANGE = 300.0
# The result is within this share of the largest |utility| of the optimum.
_TOLERANCE = 1e-13
# Gains within this many powers of e of one another are added without loss that matters.
_SCALE_STEP = 10.0


def best_slate(utility: ArrayLike, disposition: ArrayLike, rank_bias: ArrayLike) -> IntArray:
    """The M distinct items, in order, whose expected utility is highest.

    Args:
        utility: Shape (N,). With parameters per position, (M, N). With parameters that act on
            the whole slate, (M, M, N): position i gets the sum over j of `utility[i, j, slate[j]]`.
        disposition: Quality + popularity, without rank bias; the same shape as `utility`.
        rank_bias: Shape (M,), in any order.
    """
    utility = _checks.array("utility", utility, (1, 2, 3))
    disposition = _checks.array("disposition", disposition, (1, 2, 3))
    rank_bias = _checks.array("rank_bias", rank_bias, 1)
    size = _checks.whole_number("len(rank_bias)", len(rank_bias), 1, MAX_SLATE_SIZE)
    n_items = utility.shape[-1]
    expected = (size,) * (utility.ndim - 1) + (n_items,)
    if utility.shape != expected or disposition.shape != expected:
        raise ValueError(
            f"utility has shape {utility.shape} and disposition {disposition.shape}; "
            f"with {size} positions both need {expected}"
        )
    _checks.slate_fits(size, n_items)
    if utility.ndim == 3:
        check_enumerable(n_items, size)
    return solve(utility, disposition, rank_bias)


def check_enumerable(n_items: int, slate_size: int) -> None:
    """Refuse sizes at which trying every slate would take too long."""
    if math.perm(n_items, slate_size) > MAX_SLATES:
        raise ValueError(
            f'parameters="slate" tries every slate, and n_items={n_items} with '
            f"slate_size={slate_size} makes more than the limit of {MAX_SLATES:,}; "
            'lower them or use parameters="per_position"'
        )


@kernel
def slate_value(
    utility: FloatArray, disposition: FloatArray, rank_bias: FloatArray, slate: IntArray
) -> float:
    """Expected utility of `slate`, from scores in any of the three forms."""
    shown = np.empty((2, len(slate)))
    for i in range(len(slate)):
        shown[0, i] = score_at(utility, slate, i)
        shown[1, i] = score_at(disposition, slate, i) + rank_bias[i]
    return expected_utility(shown[0], shown[1])


@kernel
def solve(utility: FloatArray, disposition: FloatArray, rank_bias: FloatArray) -> IntArray:
    """`best_slate` on checked arrays, by Dinkelbach's iteration.

    With w = exp(disposition + rank bias), a slate's value exceeds λ exactly when Σ w·(u − λ) > λ.
    So maximising that sum, an assignment problem, finds a slate better than λ if there is one.
    """
    if utility.ndim == 3:
        return best_by_enumeration(utility, disposition, rank_bias, None)
    slate, best = np.zeros(len(rank_bias), np.int64), np.zeros(len(rank_bias), np.int64)
    gain = np.empty(utility.shape)
    weight, margin, reach = _weights(utility.ravel(), disposition.ravel())
    value, level = -np.inf, 0.0
    while True:
        if utility.ndim == 1:
            _ordered_gains(utility, disposition, weight, reach, level, gain)
            assign_by_rank(gain, rank_bias, slate)
        else:
            _assign_at_any_scale(utility, disposition, rank_bias, level, gain, slate)
        if value > -np.inf and _same(slate, best):
            return best
        found = slate_value(utility, disposition, rank_bias, slate)
        if found <= value or math.isnan(found):
            return best if value > -np.inf else slate
        # Without the margin, rounding hides the harm of an item that takes nearly all selections.
        value, level = found, found + margin
        slate, best = best, slate


@kernel
def _same(slate: IntArray, other: IntArray) -> bool:
    same = True
    for i in range(len(slate)):
        same &= slate[i] == other[i]
    return same


@kernel
def _weights(utility: FloatArray, disposition: FloatArray) -> tuple[FloatArray, float, float]:
    """exp(disposition), the margin that a better slate must clear, and max |disposition|."""
    weight = np.empty(len(utility))
    scale = reach = 0.0
    for item in range(len(utility)):
        weight[item] = np.exp(disposition[item])
        if abs(utility[item]) > scale:
            scale = abs(utility[item])
        if abs(disposition[item]) > reach:
            reach = abs(disposition[item])
    return weight, scale * _TOLERANCE, reach


@kernel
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
def _assign_at_any_scale(
    utility: FloatArray,
    disposition: FloatArray,
    rank_bias: FloatArray,
    level: float,
    gain: FloatArray,
    slate: IntArray,
) -> None:
    """Fill `slate` to maximise Σ w·(u − level), for (M, N) scores.

    A sum resolves only terms near its largest, and w may span thousands of powers of e. So this
    descends from the largest gain until it reaches the size of those that the best slate uses.
    """
    size, n_items = gain.shape
    log_gain = np.empty((size, n_items))
    for i in range(size):
        for item in range(n_items):
            log_weight = disposition[i, item] + rank_bias[i]
            log_gain[i, item] = log_weight + np.log(abs(utility[i, item] - level))
    floor = np.inf
    while True:
        scale = -1e300
        for value in log_gain.ravel():
            if scale < value < floor:
                scale = value
        floor = scale - _SCALE_STEP
        for i in range(size):
            for item in range(n_items):
                # Far larger gains came only with larger losses, and must stay smaller than those.
                sign, limit = (
                    (1, _SCALE_STEP) if utility[i, item] > level else (-1, 2 * _SCALE_STEP)
                )
                gain[i, item] = sign * math.exp(min(log_gain[i, item] - scale, limit))
        assign_by_table(gain, slate)
        for i in range(size):
            if log_gain[i, slate[i]] >= floor or scale == -1e300:
                return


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


@kernel
def saturated_slate(
    quality: FloatArray,
    ceiling: FloatArray,
    rank_bias: FloatArray,
    popularity_utility: float,
    skill_gain: float,
) -> IntArray:
    """The quality ranker's slate: the best once popularity and skill have stopped growing."""
    utility, disposition = saturated_scores(quality, ceiling, popularity_utility, skill_gain)
    return solve(utility, disposition, rank_bias)


@kernel
def saturated_scores(
    quality: FloatArray, ceiling: FloatArray, popularity_utility: float, skill_gain: float
) -> tuple[FloatArray, FloatArray]:
    """Scores for utility and for disposition, with every item at its ceiling and full skill."""
    if quality.ndim == 3:
        skill_gain /= len(quality)
    utility, disposition = quality.copy(), ceiling.copy()
    flat_utility, flat_disposition = utility.ravel(), disposition.ravel()
    for k in range(utility.size):
        skilled, popularity = flat_utility[k] + skill_gain, flat_disposition[k]
        flat_utility[k] = skilled + popularity_utility * popularity
        flat_disposition[k] = skilled + popularity
    return utility, disposition
