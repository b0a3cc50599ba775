"""The likelihood of observed selections (paper, Eq. 2, with the no-selection outcome).

Data are rows, one for each item shown, grouped into rounds. A model supplies each row's
disposition and the Jacobian of the dispositions in its parameters, dense or sparse. The gradient
of the log-likelihood is then `jacobian.T @ residuals`.
"""

from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.model.choice import softmax_in_place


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


def information(jacobian: Any, probabilities: FloatArray, starts: IntArray) -> FloatArray:
    """The Fisher information, shape (P, P), from a dense or SciPy sparse (rows, P) Jacobian."""
    if isinstance(jacobian, np.ndarray):
        weighted = jacobian * probabilities[:, None]
        means = np.add.reduceat(weighted, starts[:-1])
        return jacobian.T @ weighted - means.T @ means
    rows = jacobian.tocsr()
    rows.check_format()
    starts, probabilities = np.array(starts, np.int64), np.array(probabilities, np.float64)
    if not (
        starts[0] == 0
        and probabilities.shape == (starts[-1],) == rows.shape[:1]
        and np.all(np.diff(starts) >= 0)
    ):
        raise ValueError("starts and probabilities do not describe the rows of this Jacobian")
    result = np.zeros((rows.shape[1],) * 2)
    _sparse_information(rows.indptr, rows.indices, rows.data, probabilities, starts, result)
    return result


def weigh(column: FloatArray, probabilities: FloatArray, starts: IntArray) -> FloatArray:
    """W·column, shape (rows,), where the Fisher information is `jacobian.T @ W @ jacobian`."""
    means = np.add.reduceat(column * probabilities, starts[:-1])
    return probabilities * (column - np.repeat(means, np.diff(starts)))


@kernel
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
    probabilities: FloatArray,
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
                column, weighted = columns[entry], probabilities[row] * values[entry]
                if last_used_in[column] != index:
                    last_used_in[column], mean[column], used[n_used] = index, 0.0, column
                    n_used += 1
                mean[column] += weighted
                for other in range(row_starts[row], row_starts[row + 1]):
                    result[column, columns[other]] += weighted * values[other]
        for first in used[:n_used]:
            for second in used[:n_used]:
                result[first, second] -= mean[first] * mean[second]
