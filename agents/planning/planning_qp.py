"""A learner that plans on its own estimates."""

import math

import numpy as np

from agents.dynamic import DynamicQPRanker
from agents.learning.estimates import mean_and_sd
from agents.learning.item_scoring import NO_COVARIANCE
from agents.learning.linear_model import Inputs, increment
from agents.planning.price_table import N_USERS, PriceTable
from agents.planning.prices import Scores, price_curves
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym.model.slates import best_available

# An item's bonus is this many standard deviations of its quality for the average user. What is
# learned pays only in later rounds, so the bonus falls as this power of the share that is left.
_QUALITY_SDS, _BONUS_POWER = 1.6, 3
# A planner that expects popularity to come quickly, or to end low, drops an item before it has
# paid, and so never learns better. So plans take log α this many standard deviations low, and
# ceilings this many high, up to this share of b_max.
_INCREMENT_SDS, _CEILING_SDS, _CEILING_SHARE = 1.7, 3.0, 0.8


class PlanningQPRanker(DynamicQPRanker):
    """`DynamicQPRanker`'s posterior, with each selection priced by what it adds to later rounds.

    The prices are `PlannerRanker`'s, worked out on the estimates and the latest users. An item
    whose quality is uncertain gets a bonus for what its selections would teach, which counts in
    its price too. Where popularity does not fade, it ranks as `DynamicQPRanker` does.

    Args:
        exploration: A factor on the bonus.
    """

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._plans = bool(problem.popularity_half_life) and not self._form
        if self._plans:
            shape = N_USERS, problem.n_items, self._width
            _checks.fits_in_memory("the latest users' features", math.prod(shape))
            self._table, self._bonus = PriceTable(self.problem), np.zeros(problem.n_items)
            self._users = np.zeros(shape, np.float32)
            self._available = np.ones(shape[:2], np.bool_)

    def rank(self, context: Context) -> IntArray:
        self._require_problem()
        if not self._plans:
            return super().rank(context)
        average, available = self._average_user(context), self._checked.available(context)
        inputs, scores = self._read_for_ranking(context), self._scores
        counts = inputs.counts.astype(np.float64)
        self._remember(inputs, average, available, self._checked.new_items(context))
        if self._round >= self._table.next_plan:
            self._plan(average, counts)
        scores.fill(*inputs, self._estimator.mean, NO_COVARIANCE, 0.0, 0.0)
        utility = scores.utility - self.problem.popularity_utility * scores.to_gain
        utility += self._bonus + self._table.prices(counts)
        disposition = scores.disposition - scores.to_gain
        return best_available(self._choice_model, utility, disposition, available)

    def _remember(
        self, inputs: Inputs, average: FeatureArray, available: FlagArray | None, new: IntArray
    ) -> None:
        """Keep this user's features. Those of quality are kept as differences from the average."""
        row, n_quality = self._round % N_USERS if self._round else slice(None), self._n_quality
        self._users[row, :, :n_quality] = inputs.quality - average
        self._users[row, :, n_quality:] = inputs.popularity
        if available is not None:
            self._available[row] = available
        if len(new):
            self._users[:, new, n_quality:], self._bonus[new] = inputs.popularity[new], 0
            self._table.forget(new)

    def _plan(self, average: FeatureArray, counts: FloatArray) -> None:
        """Work out each item's bonus, and then the prices."""
        table, estimator, theta = self._table, self._estimator, slice(self._n_quality)
        mean, sd = mean_and_sd(average, estimator.mean, estimator.covariance, theta)
        share_left = table.rounds_left(self._round) / self.problem.horizon
        self._bonus[:] = self.exploration * _QUALITY_SDS * share_left**_BONUS_POWER * sd
        tastes = self._users[..., theta] @ estimator.mean[theta]
        quality, ceiling = mean + self._bonus + tastes - tastes.mean(0), self._hopeful_ceilings()
        log_increment_sd = math.sqrt(abs(estimator.covariance[-1, -1]))
        alpha = increment(estimator.mean[-1] - _INCREMENT_SDS * log_increment_sd)

        items = table.items_to_price(quality.mean(0), counts)
        grid = table.grid(self._round, ceiling.max() / max(alpha, 1e-9), counts)
        present = self._at_counts(quality, ceiling, alpha * counts)
        priced = Scores(present.utility + table.prices(counts), present.disposition)
        own = quality[:, items, None], ceiling[:, items, None]
        by_count, discount = self._at_counts(*own, alpha * grid.counts), table.discount(self._round)
        curves = price_curves(
            self._choice_model, priced, self._available, items, by_count, grid, discount
        )
        table.store(self._round, items, grid, curves)

    def _hopeful_ceilings(self) -> FloatArray:
        """Each remembered user's ceiling for each item, raised while it is uncertain."""
        estimator, phi = self._estimator, slice(self._n_quality, self._width)
        features = self._users[..., phi]
        mean, sd = mean_and_sd(features.mean(0), estimator.mean, estimator.covariance, phi)
        room = _CEILING_SHARE * self.problem.popularity_cap - mean
        return features @ estimator.mean[phi] + np.clip(room, 0, _CEILING_SDS * sd)

    def _at_counts(self, quality: FloatArray, ceiling: FloatArray, earned: FloatArray) -> Scores:
        popularity = np.minimum(earned, ceiling)
        return Scores(quality + self.problem.popularity_utility * popularity, quality + popularity)

    def _saved_arrays(self) -> dict[str, np.ndarray]:
        if not self._plans:
            return super()._saved_arrays()
        return super()._saved_arrays() | {
            "users": self._users,
            "users_available": self._available,
            "bonus": self._bonus,
            "price_curves": self._table.curves,
            "price_counts": self._table.counts,
            "next_plan": self._table.next_plan,
        }
