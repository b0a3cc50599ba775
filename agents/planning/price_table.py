"""Items' prices through an episode: when to work them out again, and which items to price."""

import numpy as np

from agents.planning.prices import GRID_SIZE, CountGrid, count_leaders
from popbias_gym import Problem
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import KernelState, lean_kernel

# The latest users, who stand for those to come.
N_USERS = 24
# Prices are worked out afresh after this share of a half-life, but at least this often.
_SHARE_OF_HALF_LIFE, _LONGEST_WAIT = 0.25, 100
# Each item plans against the others' last prices. Moving only part of the way lets them settle.
_STEP = 0.5


class PriceTable(KernelState):
    """Each item's price at each count of a grid.

    Attributes:
        curves: Shape (N, G); 0 for an item that is not priced.
        counts: The grid, shape (G,).
        next_plan: The round at which prices are next due, as an array so that it can be saved.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.curves = np.zeros((problem.n_items, GRID_SIZE))
        self.counts = CountGrid(1, problem.decay).counts
        self.next_plan = np.zeros(())

    def prices(self, counts: FloatArray) -> FloatArray:
        """Each item's price at its own count, shape (N,)."""
        prices = np.empty(len(counts))
        _interpolate(self.curves, self.counts, counts, prices)
        return prices

    def forget(self, replaced: IntArray) -> None:
        """Drop the prices of items that have left."""
        self.curves[replaced] = 0

    def items_to_price(self, mean_utility: FloatArray, counts: FloatArray) -> IntArray:
        """The best items, and the most selected."""
        size = self._problem.slate_size
        best = np.argsort(-mean_utility)[: count_leaders(size)]
        return np.union1d(best, np.argsort(-counts)[:size])

    def rounds_left(self, round_index: int) -> int:
        return max(self._problem.horizon - round_index - 1, 0)

    def grid(self, round_index: int, saturated: float, counts: FloatArray) -> CountGrid:
        """Counts up to one beyond which a selection changes nothing, or which none can reach.

        Args:
            saturated: The count at which every item is at its ceiling.
        """
        problem = self._problem
        reachable = counts.max() + self.rounds_left(round_index) + 1
        if not problem.popularity_half_life:
            return CountGrid(min(max(saturated, problem.skill_selections) + 1, reachable), 1.0)
        # Selections past the ceiling still put off the fall below it.
        return CountGrid(min(2 * saturated + 1, reachable, 1 / (1 - problem.decay)), problem.decay)

    def discount(self, round_index: int) -> float:
        """A geometric number of rounds with the mean of those left stands for the horizon."""
        left = self.rounds_left(round_index)
        return left / (left + 1) * (1 - 1 / (self._problem.item_lifetime or np.inf))

    def store(self, round_index: int, items: IntArray, grid: CountGrid, curves: FloatArray) -> None:
        """Move the prices of `items` towards `curves` (K, G), and drop all others."""
        left, half_life = self.rounds_left(round_index), self._problem.popularity_half_life
        wait = min(_SHARE_OF_HALF_LIFE * (half_life or np.inf), _LONGEST_WAIT)
        self.next_plan[...] = round_index + (min(wait, round_index / 2, left / 4) if left else wait)
        earlier = [np.interp(grid.counts, self.counts, curve) for curve in self.curves[items]]
        # Near the end, earlier prices count on rounds that are no longer there.
        step = max(_STEP, 1 - left / _LONGEST_WAIT)
        self.curves[:], self.counts = 0, grid.counts
        self.curves[items] = step * curves + (1 - step) * np.array(earlier)


@lean_kernel
def _interpolate(
    curves: FloatArray, grid: FloatArray, counts: FloatArray, prices: FloatArray
) -> None:
    for item in range(len(counts)):
        above = 1
        while above < len(grid) - 1 and grid[above] < counts[item]:
            above += 1
        share = min((counts[item] - grid[above - 1]) / (grid[above] - grid[above - 1]), 1.0)
        prices[item] = (1 - share) * curves[item, above - 1] + share * curves[item, above]
