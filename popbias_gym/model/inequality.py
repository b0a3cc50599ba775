"""How unevenly selections or showings fall on items."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def gini(counts: ArrayLike) -> float:
    """Inequality of counts, shape (N,): 0 if equal or all zero, (N − 1)/N if one item has all."""
    return float(gini_by_row(np.asarray(counts, np.float64)))


def gini_by_row(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    """`gini` along the last axis."""
    size, total = counts.shape[-1], counts.sum(-1)
    return np.sort(counts) @ np.arange(1 - size, size, 2) / np.where(total, size * total, 1)
