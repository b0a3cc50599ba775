"""The likelihood of observed selections, under softmax choice and under the click models.

Softmax is the paper's Eq. 2, with the no-selection outcome. In the position-based and cascade
click models, each item shown is selected with chance examination * attraction.

Data are rows, one for each item shown, grouped into rounds. A model supplies each row's
disposition and the Jacobian of the dispositions in its parameters. The gradient
of the log-likelihood is then `jacobian.T @ residuals`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, lean_kernel, subroutine
from popbias_gym.model.choice import softmax_in_place

# The linear link's attraction is kept this far from 0 and 1, where one surprising outcome would
# have no likelihood at all and the Fisher weight would be infinite.
LINEAR_MARGIN = 0.01


class Likelihood(NamedTuple):
    """The terms of the likelihood at one value of the parameters."""

    by_round: FloatArray
    """Log-probability of what happened in each round, shape (rounds,)."""
    probabilities: FloatArray
    """Each row's chance of being selected, shape (rows,)."""
    residuals: FloatArray
    """1 for a selected row and 0 for the others, less `probabilities`."""


def likelihood(
    disposition: FloatArray, starts: IntArray, selected: IntArray, conditional: bool = False
) -> Likelihood:
    """Evaluate the likelihood of a set of rounds.

    Args:
        disposition: Shape (rows,), rank bias included.
        starts: Round r has the rows `starts[r]:starts[r + 1]`; shape (rounds + 1,).
        selected: The selected row's place within each round, or the round's size for none.
        conditional: Condition on something being selected, for logs that keep only such rounds.
    """
    starts, selected = np.array(starts, np.int64), np.array(selected, np.int64)
    sizes = np.diff(starts)
    if not (
        np.ndim(disposition) == 1
        and starts[0] == 0
        and starts[-1] == len(disposition)
        and selected.shape == sizes.shape
        and np.all((selected >= 0) & (selected <= sizes - conditional))
    ):
        raise ValueError("starts and selected do not describe rounds of these dispositions")
    probabilities = np.array(disposition, np.float64)
    by_round, residuals = np.empty(len(sizes)), np.empty(len(probabilities))
    _all_rounds(
        probabilities, starts, selected, -np.inf if conditional else 0.0, by_round, residuals
    )
    return Likelihood(by_round, probabilities, residuals)


def sparse_information(
    jacobian: Any, own: FloatArray, shared: FloatArray | None, starts: IntArray, size: int
) -> FloatArray:
    """`jacobian.T @ W @ jacobian`, where a round's W is `diag(own) - outer(shared, shared)`.

    Args:
        shared: Shape (rows,), as is `own`; None for a diagonal W.
        size: The side of the result, which is padded with zeros.
    """
    rows = jacobian.tocsr()
    rows.check_format()
    starts, own = np.array(starts, np.int64), np.array(own, np.float64)
    joint = np.array([] if shared is None else shared, np.float64)
    if not (
        starts[0] == 0
        and own.shape == (starts[-1],) == rows.shape[:1]
        and (shared is None or joint.shape == own.shape)
        and np.all(np.diff(starts) >= 0)
        and rows.shape[1] <= size
    ):
        raise ValueError("starts and probabilities do not describe the rows of this Jacobian")
    result = np.zeros((size, size))
    _sparse_information(rows.indptr, rows.indices, rows.data, own, joint, starts, result)
    return result


def cascade_examination(selected: ArrayLike, starts: IntArray) -> FloatArray:
    """1 for each round's rows down to its first selection and 0 below it, shape (rows,)."""
    flags = np.asarray(selected, np.bool_)
    above: IntArray = np.cumsum(flags) - flags
    return (above == np.repeat(above[starts[:-1]], np.diff(starts))).astype(np.float64)


@lean_kernel
def item_likelihood(
    disposition: float, examination: float, selected: bool, linear: bool
) -> tuple[float, float, float]:
    """One shown item's log-likelihood, its derivative in the disposition, and its Fisher weight.

    An item that cannot have been examined gives three zeros. With the linear link, beyond
    `LINEAR_MARGIN` the log-likelihood of an outcome that contradicts the disposition continues
    along its tangent, so that an estimate outside [0, 1] is drawn back.
    """
    if examination <= 0:
        return 0.0, 0.0, 0.0
    if linear:
        attraction = min(max(disposition, LINEAR_MARGIN), 1 - LINEAR_MARGIN)
        missed = 1 - examination * attraction
        value = math.log(examination * attraction if selected else missed)
        slope = 1 / attraction if selected else -examination / missed
        if slope * (disposition - attraction) > 0:
            slope = 0.0
        return value + slope * (disposition - attraction), slope, examination / attraction / missed
    odds = math.exp(-abs(disposition))
    larger, smaller = 1 / (1 + odds), odds / (1 + odds)
    attraction, aversion = (larger, smaller) if disposition > 0 else (smaller, larger)
    missed = (1 - examination) + examination * aversion
    # The chance that an item which was not selected had been examined.
    examined = examination * aversion / missed if examination != 1 else 1.0
    weight = attraction * aversion * examined
    if selected:
        return math.log(examination * larger) + min(disposition, 0.0), aversion, weight
    if examination != 1:
        return _log1p(-examination * attraction), -attraction * examined, weight
    return -_log1p(odds) - max(disposition, 0.0), -attraction, weight


@subroutine
def _log1p(value: float) -> float:
    # The plain logarithm is quicker, and keeps twelve digits down to here.
    return math.log(1 + value) if abs(value) > 1e-4 else math.log1p(value)


@lean_kernel
def click_round_likelihood(
    disposition: FloatArray,
    examination: FloatArray,
    selected: NDArray[np.int8],
    cascade: bool,
    linear: bool,
    residuals: FloatArray,
    weights: FloatArray,
) -> float:
    """One round's log-likelihood under a click model. Fills `residuals` and `weights`.

    Every array is by position, and `selected` is positive for a selection. A cascade does not read
    `examination`.
    """
    total, reached = 0.0, 1.0
    for i in range(len(disposition)):
        chance = reached if cascade else examination[i]
        value, residuals[i], weights[i] = item_likelihood(
            disposition[i], chance, selected[i] > 0, linear
        )
        total += value
        if selected[i] > 0:
            reached = 0.0
    return total


@lean_kernel
def round_likelihood(
    disposition: FloatArray, selected: int, outside: float, residuals: FloatArray
) -> float:
    """One round's log-likelihood. Fills `residuals`; `disposition` becomes probabilities."""
    chosen = disposition[selected] if selected < len(disposition) else outside
    log_total = softmax_in_place(disposition, outside)
    for i in range(len(disposition)):
        residuals[i] = (i == selected) - disposition[i]
    return chosen - log_total


@kernel
def _all_rounds(
    disposition: FloatArray,
    starts: IntArray,
    selected: IntArray,
    outside: float,
    by_round: FloatArray,
    residuals: FloatArray,
) -> None:
    for index in range(len(selected)):
        first, last = starts[index], starts[index + 1]
        by_round[index] = round_likelihood(
            disposition[first:last], selected[index], outside, residuals[first:last]
        )


@kernel
def _sparse_information(
    row_starts: IntArray,
    columns: IntArray,
    values: FloatArray,
    own: FloatArray,
    shared: FloatArray,
    starts: IntArray,
    result: FloatArray,
) -> None:
    # SciPy's sparse products take ten times as long, and copy the Jacobian twice.
    mean, used = np.zeros(len(result)), np.empty(len(result), np.int64)
    last_used_in = np.full(len(result), -1)
    for index in range(len(starts) - 1):
        n_used = 0
        for row in range(starts[index], starts[index + 1]):
            for entry in range(row_starts[row], row_starts[row + 1]):
                column, weighted = columns[entry], own[row] * values[entry]
                for other in range(row_starts[row], row_starts[row + 1]):
                    result[column, columns[other]] += weighted * values[other]
                if len(shared):
                    if last_used_in[column] != index:
                        last_used_in[column], mean[column], used[n_used] = index, 0.0, column
                        n_used += 1
                    mean[column] += shared[row] * values[entry]
        for first in used[:n_used]:
            for second in used[:n_used]:
                result[first, second] -= mean[first] * mean[second]
