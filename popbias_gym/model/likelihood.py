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
    from scipy import sparse

    rows = np.arange(len(probabilities))
    means = sparse.csr_array((probabilities, rows, starts)) @ jacobian
    weighted = sparse.diags_array(probabilities) @ jacobian
    # Long slates from few items fill the means, and a dense product is then far quicker.
    if 4 * means.nnz > means.shape[0] * means.shape[1]:
        means = means.toarray()
        return (jacobian.T @ weighted).toarray() - means.T @ means
    return (jacobian.T @ weighted - means.T @ means).toarray()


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
