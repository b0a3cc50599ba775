"""The paper's V: λI plus x·xᵀ for each item in the slates that were learned from."""

import numpy as np

from agents.learning.estimator import Estimator, Quadratic, inverse
from agents.learning.small_matrices import add_square, add_to_inverse
from popbias_gym._checks import FloatArray
from popbias_gym._numba.kernel import KernelState, lean_kernel, prefill


class DesignMatrix(KernelState):
    """V and V⁻¹, kept in step.

    Attributes:
        matrix: V, shape (P, P); `inverse` likewise.
        weights: How much each position of the next slate is to count, shape (M,).
        add: Takes the estimator's `work`, and adds the slate whose features are its first M rows.
    """

    def __init__(self, slate_size: int, n_parameters: int) -> None:
        self.matrix, self.inverse = np.eye(n_parameters), np.eye(n_parameters)
        self.weights = np.ones(slate_size)
        self._bind()

    def _bind(self) -> None:
        self.add = prefill(_add_rows, self.weights, self.matrix, self.inverse, later=[self.matrix])

    def set_penalties(
        self, estimator: Estimator, penalties: FloatArray, likelihood: Quadratic
    ) -> None:
        """Replace each parameter's λ, here and in the estimator's likelihood."""
        penalty = np.diag(penalties)
        observed = self.matrix - estimator.prior_precision if estimator.n_rounds else 0.0
        self.matrix[:] = observed + penalty
        self.inverse[:] = inverse(self.matrix)
        estimator.set_prior(np.zeros(len(penalty)), penalty, likelihood)

    def slot_blocks(self, width: int) -> FloatArray:
        """V⁻¹ for the embedding of a whole slate, which all positions share, as (M, M) blocks."""
        size = len(self.weights)
        blocks = self.inverse[: size * width, : size * width]
        return blocks.reshape(size, width, size, width).swapaxes(1, 2)


@lean_kernel
def _add_rows(
    weights: FloatArray, matrix: FloatArray, matrix_inverse: FloatArray, work: FloatArray
) -> None:
    size = len(weights)
    rows = work[:size]
    for i in range(size):
        root = weights[i] ** 0.5
        for j in range(len(matrix)):
            rows[i, j] *= root
        add_square(matrix, rows[i], 1.0)
    add_to_inverse(matrix_inverse, rows, work[size])
