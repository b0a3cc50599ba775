"""Rankers that fit no model."""

import numpy as np

from popbias_gym import Context, Problem, Ranker
from popbias_gym._checks import IntArray


class RandomRanker(Ranker):
    """Shows a uniformly random slate."""

    def rank(self, context: Context) -> IntArray:
        return self.rng.choice(self.problem.n_items, self.problem.slate_size, replace=False)


class PopularityRanker(Ranker):
    """Shows the most selected items, most selected first (paper, Section 5 and Appendix A).

    The first slate is random, and items with equal counts keep their order.
    """

    _order: IntArray | None = None

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._order = None

    def rank(self, context: Context) -> IntArray:
        if self._order is None:
            self._order = self.rng.permutation(self.problem.n_items)
        # A stable sort keeps ties in place, and takes linear time on a list that is nearly sorted.
        self._order = self._order[(-context.selection_counts[self._order]).argsort(kind="stable")]
        return self._order[: self.problem.slate_size].copy()


class QualityRanker(Ranker):
    """Shows the slate that is best at saturation, from the true parameters (paper, Section 4.2).

    It is the comparator of regret, so its own regret is 0. `predict` and the benchmark follow a
    world that changes between episodes; a loop of your own must set `world`.
    """

    needs_world = True

    def rank(self, context: Context) -> IntArray:
        if not hasattr(self, "world"):
            raise ValueError("the quality ranker needs the true world; make QualityRanker(env)")
        return self.world.quality_slate(context.quality_features, context.popularity_features)
