"""Giving each position a distinct item so that the total gain is largest."""

import math

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym._numba.lanes import LANES, count_bits, lane, larger, load, reaching, repeat

# The least gain that `top_items` accepts. Minus infinity, which lies below it, rules an item out.
ANY_GAIN = float(np.finfo(np.float64).min)
# Gains within this many powers of e of one another are added without loss that matters.
_SCALE_STEP = 10.0
# Items whose flags fit in one signed 64-bit number, in whole lanes.
_BLOCK = 7 * LANES


@subroutine
def top_items(gain: FloatArray, floor: float, top: IntArray) -> int:
    """Fill `top` with the items of largest `gain` (N,), best first; ties go to the lower id.

    Args:
        floor: Items with less gain are passed over. A high one saves time.

    Returns:
        How many items were found.
    """
    size, count = len(top), 0
    floor = _raised_floor(gain, floor, size)
    for first in range(0, len(gain), _BLOCK):
        bits = _flags(gain, first, floor)
        while bits:
            item = first + count_bits(~bits & (bits - 1))
            value, bits = gain[item], bits & (bits - 1)
            if count < size or value > floor:
                count += count < size
                place = count - 1
                while place > 0 and value > gain[top[place - 1]]:
                    top[place] = top[place - 1]
                    place -= 1
                top[place] = item
                if count == size:
                    floor = gain[top[size - 1]]
    return count


@subroutine
def _raised_floor(gain: FloatArray, floor: float, size: int) -> float:
    """`floor`, or the highest gain that `size` lanes reach, which few items more than that do."""
    best = repeat(-np.inf)
    for first in range(0, len(gain) - LANES + 1, LANES):
        best = larger(load(gain, first), best)
    for index in range(LANES):
        value = lane(best, index)
        enough = count_bits(reaching(best, repeat(value))) >= size
        floor = value if enough & (value > floor) else floor
    return floor


@subroutine
def _flags(gain: FloatArray, first: int, floor: float) -> int:
    """A bit for each item of a block whose gain is at least `floor`."""
    bits, place = 0, 0
    while place < _BLOCK and first + place + LANES <= len(gain):
        bits |= reaching(load(gain, first + place), repeat(floor)) << place
        place += LANES
    while place < _BLOCK and first + place < len(gain):
        bits |= (gain[first + place] >= floor) << place
        place += 1
    return bits


@subroutine
def prominence(weight: FloatArray, places: IntArray) -> None:
    """Fill `places` with each position's rank by `weight`, from 0; ties go to the earlier one."""
    descending = True
    for i in range(len(places)):
        places[i] = i
        descending &= i == 0 or weight[i] <= weight[i - 1]
    for i in range(0 if descending else len(places)):
        place = 0
        for j in range(len(places)):
            place += weight[j] > weight[i] or (weight[j] == weight[i] and j < i)
        places[i] = place


@subroutine
def pad(slate: IntArray, count: int) -> None:
    """Fill the positions from `count` on with the lowest ids that the slate does not hold."""
    item = 0
    for i in range(count, len(slate)):
        while holds(slate[:count], item):
            item += 1
        slate[i] = item
        item += 1


@subroutine
def holds(slate: IntArray, item: int) -> bool:
    """`item in slate`, which Numba is slower to compile and to run."""
    found = False
    for i in range(len(slate)):
        found |= slate[i] == item
    return found


@kernel
def assign_by_table(gain: FloatArray, slate: IntArray) -> None:
    """Fill `slate` to maximise Σ gain[i, slate[i]], by shortest augmenting paths in O(M²N).

    SciPy's `linear_sum_assignment` does the same, but cannot be called from compiled code.
    """
    size, n_items = gain.shape
    position_price, item_price = np.zeros(size), np.zeros(n_items)
    holder = np.full(n_items, -1, np.int64)
    reached_from = np.empty(n_items, np.int64)
    for start in range(size):
        distance = np.full(n_items, np.inf)
        settled = np.zeros(n_items, np.bool_)
        position, item, length = start, -1, 0.0
        while position >= 0:
            item = -1
            for other in range(n_items):
                if settled[other]:
                    continue
                cost = length - gain[position, other] - position_price[position] - item_price[other]
                if not cost >= distance[other]:
                    distance[other], reached_from[other] = cost, position
                if item < 0 or distance[other] < distance[item]:
                    item = other
            settled[item], length, position = True, distance[item], holder[item]
        position_price[start] += length
        for other in range(n_items):
            if settled[other] and other != item:
                position_price[holder[other]] += length - distance[other]
                item_price[other] -= length - distance[other]
        while position != start:
            position = reached_from[item]
            holder[item] = position
            slate[position], item = item, slate[position]


@kernel
def assign_at_any_scale(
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
