"""Rankers that are given the true parameters, and look no further than the present round."""

import numpy as np

from popbias_gym import Context, Problem, Ranker, _checks
from popbias_gym._checks import FloatArray, IntArray


class Oracle(Ranker):
    """A ranker that knows the world.

    `predict` and the benchmark follow a world that changes between episodes; a loop of your own
    must set `world`. Under a subclass of `Dynamics`, it reads the present scores from the env.
    """

    needs_world = True

    def _true_scores(self, context: Context) -> tuple[FloatArray, FloatArray]:
        """The user's quality for each item, before skill, and its ceiling."""
        if not hasattr(self, "world"):
            raise ValueError(f"this ranker needs the true world; make {type(self).__name__}(env)")
        if self.world.shows_features:
            quality, ceiling = self.world.scores(
                context.quality_features, context.popularity_features
            )
        else:
            quality, ceiling = self.world.user_scores(context.user)
        if (truth := self._under_dynamics(context)) is not None:
            present_quality, popularity, overridden = truth
            quality = present_quality - self._skill(context)
            # A subclass's own popularity has no known ceiling, so it is taken as it stands.
            ceiling = popularity if "popularity" in overridden else ceiling
        return quality, ceiling

    def _present_scores(self, context: Context) -> tuple[FloatArray, FloatArray]:
        """Each item's utility and disposition for the user, at its present popularity and skill."""
        if (truth := self._under_dynamics(context)) is not None:
            quality, popularity, _ = truth
        else:
            quality, ceiling = self._true_scores(context)
            popularity = np.minimum(self._earned(context), ceiling)
            if self.world.skill_gain:
                quality += self._skill(context)
        return quality + self.world.popularity_utility * popularity, quality + popularity

    def _under_dynamics(
        self, context: Context
    ) -> tuple[FloatArray, FloatArray, frozenset[str]] | None:
        """The present quality and popularity, and the methods overridden, under a subclass."""
        truth = self._read_truth() if self._read_truth else None
        if truth is None or truth.scores is None or truth.overrides is None:
            return None
        if not np.array_equal(truth.selection_counts, context.selection_counts):
            raise ValueError(
                f"{type(self).__name__} reads {truth.overrides.name}'s state from its env, and "
                "this is not that env's latest observation; make it from the env that it runs in"
            )
        return *truth.scores, truth.overrides.methods

    def _skill(self, context: Context) -> FloatArray:
        counts = np.asarray(context.selection_counts, np.float64)
        return self.world.skill_gain * np.minimum(counts / self.world.skill_selections, 1)

    def _earned(self, context: Context) -> FloatArray:
        """Each item's popularity before its ceiling applies, shape (N,)."""
        if self.world.increments.own.ndim == 2:
            raise ValueError(
                f"{type(self).__name__} needs one popularity for each item, which increments by "
                "position do not give; use the ranker quality"
            )
        if self._read_truth is not None:
            return self._read_truth().summed_increments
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

    def rank(self, context: Context) -> IntArray:
        scores = self._true_scores(context)
        return self._best(*self.world._saturated(*scores), context)


class MyopicRanker(Oracle):
    """Shows the slate that is best at the present popularity, from the true parameters.

    Its regret is 0 where it is the comparator, as it is where items are used up, fade or leave.
    """

    def check_problem(self, problem: Problem) -> None:
        if problem.parameters != "shared":
            raise ValueError(
                f"{type(self).__name__} needs one score for each item, which "
                f"parameters={problem.parameters!r} does not give; use the ranker quality"
            )

    def rank(self, context: Context) -> IntArray:
        return self._best(*self._present_scores(context), context)


class ClickMyopicRanker(MyopicRanker):
    """Shows the slate that gets the most clicks in this round, from the true parameters."""

    def rank(self, context: Context) -> IntArray:
        _, disposition = self._present_scores(context)
        return self._best(np.ones_like(disposition), disposition, context)
