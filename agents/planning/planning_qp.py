"""A learner that plans on its own estimates."""

import math

import numpy as np

from agents.dynamic import DynamicQPRanker
from agents.learning.estimates import mean_and_sd
from agents.learning.estimator import inverse
from agents.learning.item_scoring import NO_COVARIANCE
from agents.learning.linear_model import Inputs, increment
from agents.planning.price_table import PriceTable
from agents.planning.prices import Scores, price_curves
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray

# The latest users that a plan averages over, and the bonus in standard deviations of quality.
_N_USERS, _BONUS_SDS = 48, 1.2
# A few selections are as well explained by a quick rise to a low ceiling, and then nothing seems
# worth building. So the prior also puts the mean ceiling at this share of b_max, give or take.
_CEILING_SHARE, _CEILING_SD = 0.6, 0.2
# Other items will fade or leave, so an item is priced against this share of their popularity.
_RIVALS_SHARE = 0.75
# Estimates will change, so a plan looks at most this many times the rounds so far ahead.
_LOOKAHEAD = 1.5


class PlanningQPRanker(DynamicQPRanker):
    """`DynamicQPRanker`'s posterior, with each selection priced by what it adds to later rounds.

    The prices are `PlannerRanker`'s, on the estimates. Where nothing fades, it does not plan.

    Args:
        exploration: A factor on the bonus for what an uncertain item's selections would teach.
    """

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._plans = bool(problem.popularity_half_life) and not self._form
        if self._plans:
            shape = _N_USERS, problem.n_items, self._width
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
        scores.fill(inputs, self._estimator.mean, NO_COVARIANCE, 0.0, 0.0)
        scores.lower_to_present()
        scores.utility += self._bonus + self._table.prices(counts)
        return self._search.best(available)

    def _remember(
        self, inputs: Inputs, average: FeatureArray, available: FlagArray | None, new: IntArray
    ) -> None:
        """Keep this user's features. Those of quality are kept as differences from the average."""
        row, n_quality = self._round % _N_USERS if self._round else slice(None), self._n_quality
        self._users[row, :, :n_quality] = inputs.quality - average
        self._users[row, :, n_quality:] = inputs.popularity
        if available is not None:
            self._available[row] = available
        if len(new):
            self._users[:, new, n_quality:], self._bonus[new] = inputs.popularity[new], 0
            self._table.forget(new)

    def _fit_prior(self) -> None:
        super()._fit_prior()
        if self._plans and (cap := self.problem.popularity_cap):
            estimator, row = self._estimator, np.append(self._feature_moments()[0], 0)
            row[: self._n_quality] = 0
            row /= _CEILING_SD * cap
            precision = estimator.prior_precision + np.outer(row, row)
            gap = _CEILING_SHARE / _CEILING_SD - row @ estimator.prior_mean
            estimator.set_prior(estimator.prior_mean + inverse(precision) @ row * gap, precision)

    def _plan(self, average: FeatureArray, counts: FloatArray) -> None:
        """Work out each item's bonus, which pays only in the rounds left, and then the prices."""
        table, psi, theta = self._table, self._estimator.mean, slice(self._n_quality)
        mean, sd = mean_and_sd(average, psi, self._estimator.covariance, theta)
        share_left = table.rounds_left(self._round) / self.problem.horizon
        self._bonus[:] = self.exploration * _BONUS_SDS * share_left**2 * sd
        tastes = self._users[..., theta] @ psi[theta]
        quality, alpha = mean + self._bonus + tastes - tastes.mean(0), increment(psi[-1])
        ceiling = self._users[..., theta.stop :] @ psi[theta.stop : -1]

        items = table.items_to_price(quality.mean(0), counts)
        grid = table.grid(self._round, ceiling.mean(0).max() / max(alpha, 1e-9), counts)
        rivals = self._scores_at(quality, _RIVALS_SHARE * np.minimum(alpha * counts, ceiling))
        rivals.utility[:] += table.prices(counts)
        grown = np.minimum(alpha * grid.counts, ceiling[:, items, None])
        by_count = self._scores_at(quality[:, items, None], grown)
        ahead = _LOOKAHEAD * (self._round + (self.problem.popularity_half_life or 0))
        discount = min(table.discount(self._round), ahead / (ahead + 1))
        curves = price_curves(
            self._choice_model, rivals, self._available, items, by_count, grid, discount
        )
        table.store(self._round, items, grid, curves)

    def _scores_at(self, quality: FloatArray, popularity: FloatArray) -> Scores:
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
