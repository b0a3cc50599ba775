"""The likelihood of a whole log, with its derivatives, in the one form that the solver needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.model.likelihood import item_likelihood

# Keeps odds and their squares finite.
_LARGEST_LOG_ODDS = 30.0


class Curvature(NamedTuple):
    """W in the Fisher information `jacobian.T @ W @ jacobian`.

    Within a round W is `diag(own) - outer(shared, shared)`, and between rounds it is 0.

    Attributes:
        own: Shape (rows,), as is `shared`, which is None where the rows are independent.
    """

    own: FloatArray
    shared: FloatArray | None
    starts: IntArray

    def times(self, column: FloatArray) -> FloatArray:
        result = self.own * column
        if self.shared is not None:
            _subtract_shared(result, column, self.shared, self.starts)
        return result


class Terms(NamedTuple):
    """The likelihood at one value of the parameters.

    Attributes:
        by_round: The log-probability of what happened in each round.
        residuals: Its derivative in each row's disposition.
        curvature: Computes the curvature, which few steps need.
        position_scale: The change in a row's disposition that does as much as a unit of its
            position bias; None where position bias is part of the disposition.
    """

    by_round: FloatArray
    residuals: FloatArray
    curvature: Callable[[], Curvature]
    position_scale: FloatArray | None = None


def click_terms(
    log: SlateLog,
    conditional: bool,
    disposition: FloatArray,
    bias: FloatArray | None,
    reached: FlagArray,
    expected_reach: Callable[[], FloatArray | FlagArray],
) -> Terms:
    """The terms of `log` under a click model.

    Args:
        bias: The log of each row's examination.
        reached: Whether the user read as far as each row, given what was selected.
        expected_reach: Gives each row's weight in the Fisher information for that.
    """
    biases = np.empty(0) if bias is None else bias
    rows = _ClickRows(log.starts, log.is_selected, reached, disposition, biases)
    by_round, residuals = np.empty(log.n_rounds), np.empty(len(disposition))
    scale = np.empty(len(rows.bias))

    def run(weights: FloatArray) -> None:
        _click_rounds(rows, conditional, by_round, residuals, scale, weights)

    def curvature() -> Curvature:
        run(weights := np.empty((2, len(disposition))))
        weights[0] *= expected_reach()
        return Curvature(weights[0], weights[1] if conditional else None, log.starts)

    run(np.empty((2, 0)))
    return Terms(by_round, residuals, curvature, None if bias is None else scale)


class _ClickRows(NamedTuple):
    starts: IntArray
    selected: FlagArray
    reached: FlagArray
    disposition: FloatArray
    bias: FloatArray


@kernel
def _click_rounds(
    rows: _ClickRows,
    conditional: bool,
    by_round: FloatArray,
    residuals: FloatArray,
    scale: FloatArray,
    weights: FloatArray,
) -> None:
    """Fill the fields of `Terms`, and those of `Curvature` in `weights` unless it is empty."""
    longest = 0
    for index in range(len(by_round)):
        longest = max(longest, rows.starts[index + 1] - rows.starts[index])
    # Each row's slope and Fisher weight, had nothing been selected.
    slopes, fisher = np.empty(longest), np.empty(longest)
    for index in range(len(by_round)):
        first, last = rows.starts[index], rows.starts[index + 1]
        total, log_none = 0.0, 0.0
        for row in range(first, last):
            disposition, examination, pace = rows.disposition[row], 1.0, 1.0
            if len(scale):
                examination, pace, scale[row] = _examination(disposition, rows.bias[row])
            value, slope, weight = item_likelihood(disposition, examination, False, False)
            slopes[row - first], fisher[row - first] = pace * slope, pace * pace * weight
            log_none += value
            if rows.selected[row]:
                value, slope, _ = item_likelihood(disposition, examination, True, False)
            total += value * rows.reached[row]
            residuals[row] = pace * slope * rows.reached[row]
        # The chances of no selection and of some; a log that keeps all rounds leaves none out.
        log_none = min(log_none, -1e-100) if conditional else -math.inf
        none, some = math.exp(log_none), -math.expm1(log_none)
        by_round[index] = total - math.log(some)
        for row in range(first, last):
            residuals[row] += slopes[row - first] * (none / some)
            if weights.size:
                weights[0, row] = fisher[row - first] / some
                weights[1, row] = slopes[row - first] * math.sqrt(none) / some


@kernel
def _subtract_shared(
    result: FloatArray, column: FloatArray, shared: FloatArray, starts: IntArray
) -> None:
    for index in range(len(starts) - 1):
        total = 0.0
        for row in range(starts[index], starts[index + 1]):
            total += shared[row] * column[row]
        for row in range(starts[index], starts[index + 1]):
            result[row] -= shared[row] * total


@subroutine
def _examination(disposition: float, bias: float) -> tuple[float, float, float]:
    """A row's examination, a factor on its slope in the disposition, and its `position_scale`.

    Examination is relative to the top position's, and may exceed 1. So that no chance does, the
    excess can at most halve the chance of not being selected.
    """
    odds = math.exp(min(max(disposition, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS))
    examination = math.exp(min(max(bias, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS))
    if (examination - 1) * odds > 0.5:
        return 1 + 0.5 / odds, odds / (1 + 2 * odds), 0.0
    return examination, 1.0, 1 + odds
