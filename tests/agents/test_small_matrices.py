"""The compiled updates against NumPy, at sizes on each side of a whole number of lanes."""

import numpy as np
import pytest

from agents.learning.small_matrices import add_product, add_to_inverse
from popbias_gym._numba.kernel import lean_kernel


@lean_kernel
def update(inverse, rows, weights, total, image):
    add_product(total, rows, weights)
    add_to_inverse(inverse, rows, image)


@pytest.mark.parametrize("size", [1, 7, 8, 9, 16, 17, 31])
def test_they_agree_with_numpy_and_keep_symmetry(size):
    rng = np.random.default_rng(size)
    rows, weights, start = rng.normal(size=(3, size)), rng.normal(size=3), rng.normal(size=size)
    penalties = rng.uniform(0.5, 2, size)
    inverse, total = np.diag(1 / penalties), start.copy()
    update(inverse, rows, weights, total, np.empty(size))
    np.testing.assert_allclose(total, start + weights @ rows)
    expected = np.linalg.inv(np.diag(penalties) + rows.T @ rows)
    np.testing.assert_allclose(inverse, expected, atol=1e-12)
    assert (inverse == inverse.T).all()
