"""Fisher scoring for a linear design with a few popularity columns added.

The search for the cap fits dozens of models that differ in one column. They share one factorised
information matrix for the design, which is renewed only when the steps stop shrinking.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import LinearDesign
from popbias_gym.fitting.design_matrix import add_columns
from popbias_gym.fitting.item_trends import TrendFilter, Trends
from popbias_gym.fitting.log_likelihood import Terms
from popbias_gym.fitting.timeline import Timeline

# From K popularity weights to the columns (K, rows) that they multiply.
Columns = Callable[[FloatArray], FloatArray]

_MAX_STEPS = 200
_MAX_HALVINGS = 12
# No weight moves further in one step; columns are of order 1.
_MAX_MOVE = 5.0


class Optimum(NamedTuple):
    """The best weights for one set of popularity columns.

    Attributes:
        linear: The design's weights, shape (P,).
        popularity: The columns' weights, shape (K,).
        objective: The log-likelihood less the penalty.
        covariance: Of `popularity`, shape (K, K).
        trade_off: How far `linear` falls as each popularity weight rises, shape (P, K).
    """

    linear: FloatArray
    popularity: FloatArray
    objective: float
    covariance: FloatArray
    trade_off: FloatArray


class Penalty(NamedTuple):
    """The precision `diag(diagonal) + directions.T @ diag(strengths) @ directions` of the weights.

    Attributes:
        diagonal: Shape (P,).
        directions: Shape (K, P), with K small.
        strengths: Shape (K,).
    """

    diagonal: FloatArray
    directions: FloatArray
    strengths: FloatArray

    def gradient(self, weights: FloatArray) -> FloatArray:
        diagonal, directions, strengths = self
        return diagonal * weights + (strengths * (directions @ weights)) @ directions


class _State(NamedTuple):
    weights: FloatArray
    columns: FloatArray
    terms: Terms
    objective: float


class Solver:
    """Maximises the penalised likelihood of one log.

    Attributes:
        ridge: A penalty on every weight, too small to move one that the log determines. It keeps
            the others finite, and their share of it gives them away.
        information: The design's Fisher information when last renewed, shape (P, P).
        trends: The items' own trends that it integrates out, if any.
    """

    def __init__(self, timeline: Timeline, design: LinearDesign) -> None:
        self.timeline, self.log, self.design = timeline, timeline.log, design
        self.matrix = design.matrix(timeline)
        self.ridge = max(1e-6, 1e-11 * len(self.log.items))
        # Adding a constant to every item changes no probability; this holds their average at 0.
        averaged = (design.average_item(self.log) > 0).astype(float)
        self._penalty = Penalty(design.penalty(self.log) + self.ridge, averaged[None], np.ones(1))
        self._offset: FloatArray | None = None
        self.trends: Trends | None = None
        self._filter: TrendFilter | None = None
        self._followed: FloatArray | None = None
        self._start = design.first_guess(self.log)
        # With thousands of weights, a factorisation costs as much as ten more steps.
        self._slow_rate = 0.7 if design.size > 2_000 else 0.25

    def under(
        self, penalty: Penalty, start: FloatArray, offset: FloatArray | None = None
    ) -> "Solver":
        """A solver for the same log and design with another penalty.

        Args:
            start: The weights from which `fit_design` climbs, shape (P,).
            offset: Added to each row's disposition, shape (rows,).
        """
        other = copy.copy(self)
        vars(other).pop("without_popularity", None)
        other._penalty, other._start, other._offset = penalty, start, offset
        return other

    def following(self, trends: Trends | None, popularity: FloatArray) -> "Solver":
        """A solver that integrates out `trends`, by a filter that is linearised at `popularity`.

        The filter follows part of any change in popularity, which then no longer moves the rows.
        """
        if trends is None:
            return self
        other = self.under(self._penalty, self.without_popularity.linear, self._offset)
        other.trends, other._start = trends, self.given(popularity).linear
        log_odds = self.log_odds(other._start, popularity)
        other._filter = run = TrendFilter(trends, self.timeline, log_odds)
        other._followed = run.predicted + popularity - run.unexplained(popularity)
        return other

    def net_of_trends(self, columns: FloatArray) -> FloatArray:
        """Popularity columns (K, rows) as this solver needs them."""
        run = self._filter
        return columns if run is None else np.array([run.unexplained(each) for each in columns])

    def given(self, offset: FloatArray) -> Optimum:
        """The fit of the design when `offset` is added to each row."""
        if not offset.any():
            return self.without_popularity
        return self.under(self._penalty, self.without_popularity.linear, offset).fit_design()

    def log_odds(self, linear: FloatArray, offset: FloatArray | float = 0.0) -> FloatArray:
        """Of each row's being selected at these weights, without trends; shape (rows,)."""
        disposition, bias = self.matrix.times(linear)
        return self.design.log_odds(self.log, disposition + offset, bias)

    def terms(self, linear: FloatArray, offset: FloatArray | float = 0.0) -> Terms:
        """The likelihood there."""
        disposition, bias = self.matrix.times(linear)
        return self.design.terms(self.log, disposition + offset, bias)

    @cached_property
    def without_popularity(self) -> Optimum:
        """The fit of the design alone. It comes first, and supplies the first information."""
        return self.fit_design((1e-4, 1e-9))

    def fit_design(self, tolerances: tuple[float, float] = (0.01, 0.01)) -> Optimum:
        """Fit the design alone, in two passes of these tolerances."""
        none, start = np.empty((0, len(self.log.items))), self._start
        # The second pass leaves the information matrix at the optimum, for the standard errors.
        for tolerance in tolerances:
            found = self.maximise(
                lambda _: none, start, np.empty(0), tolerance=tolerance, renew=True
            )
            start = found.linear
        return found

    def maximise(
        self,
        columns: Columns,
        linear: FloatArray,
        popularity: FloatArray,
        *,
        tolerance: float = 1e-9,
        of_interest: float = -np.inf,
        renew: bool = False,
        unchecked: float = 0.0,
    ) -> Optimum:
        """Climb from the given weights until a step would gain less than `tolerance`.

        Args:
            of_interest: Stop early once the objective is sure to stay below this.
            renew: Start with the information matrix at the given weights.
            unchecked: End with a step that promises less than this, and take it at its word.
        """
        state = self._evaluate(columns, np.append(linear, popularity))
        bordered, last_gain = None, np.inf
        for _ in range(_MAX_STEPS):
            if renew:
                self._renew(state.terms)
            if renew or bordered is not state.columns:
                bordered, (covariance, trade_off) = state.columns, self._border(state.columns)
            step, gain = self._step(state, covariance, trade_off)
            if gain < tolerance or state.objective + 3 * gain < of_interest:
                break
            if gain < unchecked and np.abs(step).max() < _MAX_MOVE:
                state = state._replace(
                    weights=state.weights + step, objective=state.objective + gain
                )
                break
            better = self._search_line(columns, state, step, gain)
            # At a kink, steps promise gains that they cannot deliver.
            stalled = better.objective - state.objective < tolerance / 4
            if stalled and renew:
                break
            state, last_gain, renew = better, gain, stalled or gain > last_gain * self._slow_rate
        linear, popularity = np.split(state.weights, [self.design.size])
        return Optimum(linear, popularity, state.objective, covariance, trade_off)

    def score_test(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """More columns' weights after one step from the design's fit, and their covariance."""
        start = np.append(self.without_popularity.linear, np.zeros(len(columns)))
        covariance, trade_off = self._border(columns)
        step, _ = self._step(self._evaluate(lambda _: columns, start), covariance, trade_off)
        return step[self.design.size :], covariance

    def covariance(self) -> FloatArray:
        """Of the design's weights at fixed popularity, shape (P, P)."""
        return cholesky_inverse(self._factor.copy("F"))

    def log_determinant(self) -> float:
        """Of the inverse of `covariance`."""
        return 2 * float(np.log(np.diag(self._factor)).sum())

    def noise(self, rng: np.random.Generator) -> FloatArray:
        """A normal draw with mean 0 and that covariance, shape (P,)."""
        normal = rng.standard_normal(self.design.size)
        return linalg.solve_triangular(self._factor, normal) if normal.size else normal

    def _evaluate(self, columns: Columns, weights: FloatArray) -> _State:
        linear, popularity = weights[: self.design.size], weights[self.design.size :]
        current = columns(popularity)
        disposition, bias = self.matrix.times(linear)
        add_columns(disposition, popularity, current)
        for offset in (self._offset, self._followed):
            if offset is not None:
                disposition += offset
        terms = self.design.terms(self.log, disposition, bias)
        penalty = linear @ self._penalty.gradient(linear) + self.ridge * popularity @ popularity
        return _State(weights, current, terms, float(terms.by_round.sum() - penalty / 2))

    def _renew(self, terms: Terms) -> None:
        self._curvature, self._scale = terms.curvature(), terms.position_scale
        self.information = self.matrix.information(self._curvature, self._scale)
        diagonal, directions, strengths = self._penalty
        precision = directions.T * strengths @ directions
        precision += self.information
        self._factor = cholesky(precision, diagonal)

    def _solve(self, right: FloatArray) -> FloatArray:
        if right.size == 0:
            return right
        return linalg.cho_solve((self._factor, False), right, check_finite=False)

    def _border(self, columns: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`Optimum.covariance` and `Optimum.trade_off`, by the Schur complement."""
        cross, own = np.empty((self.design.size, len(columns))), np.empty((len(columns),) * 2)
        for index, column in enumerate(columns):
            weighted = self._curvature.times(column)
            cross[:, index] = self.matrix.transposed_times(weighted, self._scale)
            own[index] = columns @ weighted
        trade_off = self._solve(cross)
        strengths, directions = np.linalg.eigh(own - cross.T @ trade_off)
        return directions / (np.maximum(strengths, 0) + self.ridge) @ directions.T, trade_off

    def _step(
        self, state: _State, covariance: FloatArray, trade_off: FloatArray
    ) -> tuple[FloatArray, float]:
        """The scoring step, and the gain that it promises."""
        linear, popularity = state.weights[: self.design.size], state.weights[self.design.size :]
        residuals, scale = state.terms.residuals, state.terms.position_scale
        slope = self.matrix.transposed_times(residuals, scale) - self._penalty.gradient(linear)
        own_slope = state.columns @ residuals - self.ridge * popularity
        own_step = covariance @ (own_slope - slope @ trade_off)
        step = np.append(self._solve(slope) - trade_off @ own_step, own_step)
        return step, float(step @ np.append(slope, own_slope)) / 2

    def _search_line(
        self, columns: Columns, state: _State, step: FloatArray, gain: float
    ) -> _State:
        length = min(1.0, _MAX_MOVE / np.abs(step).max())
        # Smaller gains are lost in the rounding of the objective.
        noise = 1e-14 * abs(state.objective)
        for _ in range(_MAX_HALVINGS):
            trial = self._evaluate(columns, state.weights + length * step)
            if trial.objective - state.objective > 0.2 * length * gain - noise:
                return trial
            length /= 2
        return state


def cholesky(symmetric: FloatArray, diagonal: FloatArray) -> FloatArray:
    """The upper Cholesky factor of `symmetric + diag(diagonal)`, in the memory of `symmetric`."""
    symmetric[np.diag_indices_from(symmetric)] += diagonal
    if symmetric.size == 0:
        return symmetric
    return linalg.cholesky(symmetric.T, overwrite_a=True, check_finite=False)


def cholesky_inverse(factor: FloatArray) -> FloatArray:
    """The inverse of the matrix that has this upper Cholesky factor, which is overwritten."""
    if factor.size == 0:
        return factor
    upper, _ = linalg.lapack.dpotri(factor, overwrite_c=True)
    upper += np.triu(upper, 1).T
    return upper.T
