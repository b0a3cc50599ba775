"""The design matrix, kept in blocks so that a log of millions of rows fits in memory."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.fitting.log_likelihood import Curvature
from popbias_gym.model.likelihood import sparse_information


class BlockMatrix:
    """Three blocks of columns, in the order of the weights.

    Methods that take a `scale`, shape (rows,), multiply the rows of `positions` by it.

    Args:
        effects: Of items, ages and times; sparse, (rows, P₁).
        positions: Sparse, (rows, P₂).
        dense: Of features, taste and the level, stored as (P₃, rows).
    """

    def __init__(self, effects: Any, positions: Any, dense: FloatArray) -> None:
        self.effects, self.positions, self.dense = effects, positions, dense
        # On a small log, making these views takes longer than the products do.
        self._transposed = effects.T, positions.T

    def times(self, weights: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Each row's disposition apart from position, and its position bias if there is any."""
        first, last = self.effects.shape[1], len(weights) - len(self.dense)
        disposition = self.effects @ weights[:first]
        add_columns(disposition, weights[last:], self.dense)
        return disposition, self.positions @ weights[first:last] if last > first else None

    def transposed_times(self, values: FloatArray, scale: FloatArray | None) -> FloatArray:
        effects, positions = self._transposed
        scaled = values if scale is None else values * scale
        by_position = positions @ scaled if positions.shape[0] else np.empty(0)
        return np.concatenate([effects @ values, by_position, self.dense @ values])

    def information(self, curvature: Curvature, scale: FloatArray | None) -> FloatArray:
        """The Fisher information, shape (P, P)."""
        columns = self.effects
        if self.positions.shape[1]:
            positions = self.positions.copy()
            if scale is not None:
                positions.data *= np.repeat(scale, np.diff(positions.indptr))
            columns = sparse.hstack([columns, positions], format="csr")
        split = columns.shape[1]
        result = sparse_information(columns, *curvature, size=split + len(self.dense))
        for index, column in enumerate(self.dense, split):
            result[index] = result[:, index] = self.transposed_times(curvature.times(column), scale)
        return result


def add_columns(total: FloatArray, weights: FloatArray, columns: FloatArray) -> None:
    """`total += weights @ columns`, without the temporary array that is slow on a large log."""
    if len(weights):
        blas.dgemv(1.0, columns.T, weights, 1.0, total, overwrite_y=True)


def indicators(columns: IntArray, width: int, values: FloatArray | float = 1.0) -> Any:
    """A sparse matrix with a value in each row's column, unless that column is out of range."""
    inside = (columns >= 0) & (columns < width)
    starts = np.append(0, np.cumsum(inside)).astype(np.int32)
    entries = (
        np.broadcast_to(values, inside.shape)[inside],
        columns[inside].astype(np.int32),
        starts,
    )
    return sparse.csr_array(entries, shape=(len(columns), width))
