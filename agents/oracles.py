"""Rankers that are given the true parameters, and look no further than the present round."""

import numpy as np

from popbias_gym import Context, Problem, Ranker, _checks
from popbias_gym._checks import FloatArray, IntArray


class Oracle(Ranker):
    """A ranker that knows the world.

    `predict` and the benchmark follow a world that changes between episodes; a loop of your own
    must set `world`.
    """

    needs_world = True

    def _true_scores(self, context: Context) -> tuple[FloatArray, FloatArray]:
        """The user's quality and ceiling for each item."""
        if not hasattr(self, "world"):
            raise ValueError(f"this ranker needs the true world; make {type(self).__name__}(env)")
        if self.world.shows_features:
            is_checked = context is self._trusted_context
            scores = self.world._scores if is_checked else self.world.scores
            return scores(context.quality_features, context.popularity_features)
        return self.world.user_scores(context.user)

    def _present_scores(self, context: Context) -> tuple[FloatArray, FloatArray]:
        """Each item's utility and disposition for the user, at its present popularity and skill."""
        quality, ceiling = self._true_scores(context)
        world = self.world
        popularity = np.minimum(self._earned(context), ceiling)
        if world.skill_gain:
            counts = np.asarray(context.selection_counts, np.float64)
            quality += world.skill_gain * np.minimum(counts / world.skill_selections, 1)
        return quality + world.popularity_utility * popularity, quality + popularity

    def _earned(self, context: Context) -> FloatArray:
        """Each item's popularity before its ceiling applies, shape (N,)."""
        if self.world.increments.own.ndim == 2:
            raise ValueError(
                f"{type(self).__name__} needs one popularity for each item, which increments by "
                "position do not give; use the ranker quality"
            )
        if self._summed_increments is not None:
            return self._summed_increments[0]
        if not self.world.increments.follow_from_counts:
            raise ValueError(
                "with spillover, outside increments, noise or a schedule, popularity does not "
                f"follow from what is observed; run {type(self).__name__} in the benchmark"
            )
        faded = context.recent_selections
        counts = context.selection_counts if faded is None else faded
        return self.world.increments.earned(np.asarray(counts, np.float64))[0]

    def _best(self, utility: FloatArray, disposition: FloatArray, context: Context) -> IntArray:
        available = _checks.item_flags("available", context.available, utility.shape[-1])
        return self.world._best_slate(utility, disposition, available)


class QualityRanker(Oracle):
    """Shows the slate that is best at saturation, from the true parameters (paper, Section 4.2).

    Its regret is 0 where it is the comparator, as it is by default.
    """

    _trustworthy = True

    def rank(self, context: Context) -> IntArray:
        scores = self._true_scores(context)
        return self._best(*self.world._saturated(*scores), context)


class MyopicRanker(Oracle):
    """Shows the slate that is best at the present popularity, from the true parameters.

    Its regret is 0 where it is the comparator, as it is where items are used up, fade or leave.
    """

    _trustworthy = True

    def check_problem(self, problem: Problem) -> None:
        if problem.parameters != "shared":
            raise ValueError(
                f"{type(self).__name__} needs one score for each item, which "
                f"parameters={problem.parameters!r} does not give; use the ranker quality"
            )

    def rank(self, context: Context) -> IntArray:
        return self._best(*self._present_scores(context), context)
