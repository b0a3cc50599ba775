"""The ranker that no other can beat in expectation, for worlds small enough to solve."""

from typing import Any

import numpy as np

from popbias_gym import Context, Problem, Ranker, _checks
from popbias_gym._checks import IntArray
from popbias_gym.worlds.optimal_plan import MAX_PLAN_SIZE, OptimalPlan


class OptimalRanker(Ranker):
    """Maximises expected utility to the horizon, from the true parameters (paper, Section 3.3).

    It plans by dynamic programming on the selection counts, so it may show a worse slate now to
    steer popularity. Regret is measured against the quality ranker, so its own is at most 0 in
    expectation.

    A world is refused if rounds × states × users × slates × positions exceeds 10⁹, or if the plan
    would hold over 2·10⁷ numbers; the states number about (b_max / α + 1)^N. Random increments
    and ones that change with time are refused too. It plans from the counts that an episode
    starts with, but cannot see popularity that `reset(options={"popularity": ...})` adds.

    Args:
        sampled_users: Value later rounds on a sample of this many users, which is then no longer
            exact. A world of endless users needs it.
    """

    needs_world = True
    _cannot_follow = "available", "quality", "popularity"

    def __init__(self, env: Any = None, *, sampled_users: int | None = None, seed: int = 0) -> None:
        if sampled_users is not None:
            sampled_users = _checks.whole_number("sampled_users", sampled_users, 1, MAX_PLAN_SIZE)
        self.sampled_users = sampled_users
        self._plan: OptimalPlan | None = None
        self._round = 0
        super().__init__(env, seed=seed)
        if env is not None:
            self.reset(self.problem, self.rng)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        # A plan outlives its episode, as solving costs far more than playing.
        if self._plan is None or self._plan.world is not self.world:
            self._plan = OptimalPlan(self.world, sampled_users=self.sampled_users)
        super().reset(problem, rng)
        self._round = 0

    def rank(self, context: Context) -> IntArray:
        counts = context.selection_counts
        if self._plan is None or (
            not self._round and not np.array_equal(counts, self._plan.counts)
        ):
            self._plan = OptimalPlan(self.world, counts, self.sampled_users)
        features = context.quality_features, context.popularity_features
        return self._plan.slate(features, counts, self._round)

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        self._round += 1
