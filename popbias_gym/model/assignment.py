"""Giving each position a distinct item so that the total gain is largest."""

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._kernel import kernel


@kernel
def assign_by_rank(gain: FloatArray, rank_bias: FloatArray, slate: IntArray) -> None:
    """Fill `slate` with the M items of largest `gain` (N,), the best where rank bias is highest.

    Ties go to the lower item id and to the earlier position.
    """
    size = len(slate)
    top = np.empty(size, np.int64)
    entry = -np.inf
    for item in range(len(gain)):
        if item >= size and gain[item] <= entry:
            continue
        last = item if item < size else size - 1
        place = last
        while place > 0 and gain[item] > gain[top[place - 1]]:
            top[place] = top[place - 1]
            place -= 1
        top[place] = item
        entry = gain[top[last]]
    for i in range(size):
        place = 0
        for j in range(size):
            place += rank_bias[j] > rank_bias[i] or (rank_bias[j] == rank_bias[i] and j < i)
        slate[i] = top[place]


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
