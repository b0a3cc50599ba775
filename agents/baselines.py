"""Rankers that fit no model."""

import numpy as np

from popbias_gym import Context, Problem, Ranker, top_available
from popbias_gym._checks import IntArray


class RandomRanker(Ranker):
    """Shows a uniformly random slate."""

    def rank(self, context: Context) -> IntArray:
        size = self.problem.slate_size
        if context.available is None:
            return self.rng.choice(self.problem.n_items, size, replace=False)
        items = np.flatnonzero(context.available)
        if len(items) < size:
            return top_available(self.rng.random(self.problem.n_items), size, context.available)
        return items[self.rng.choice(len(items), size, replace=False)]


class PopularityRanker(Ranker):
    """Shows the most selected items, most selected first (paper, Section 5 and Appendix A).

    The first slate is random, and items with equal counts keep their order. Where popularity fades,
    it goes by the recent selections.
    """

    _order: IntArray | None = None

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._order = None

    def rank(self, context: Context) -> IntArray:
        if self._order is None:
            self._order = self.rng.permutation(self.problem.n_items)
        faded = context.recent_selections
        counts = context.selection_counts if faded is None else faded
        # A stable sort keeps ties in place, and takes linear time on a list that is nearly sorted.
        order = self._order = self._order[(-counts[self._order]).argsort(kind="stable")]
        if context.available is not None:
            available = context.available[order]
            order = np.concatenate([order[available], order[~available]])
        return order[: self.problem.slate_size].copy()
