"""User and item vectors, and their training by minibatch Adam (Kingma and Ba, 2015)."""

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, IntArray
from popbias_gym._numba.kernel import reordering_kernel

_BETA_1, _BETA_2, _EPSILON = np.float32(0.9), np.float32(0.999), np.float32(1e-8)
# Smaller weights and moments are set to 0, as arithmetic on subnormal numbers is many times slower.
_NEGLIGIBLE = np.float32(1e-15)


class Adam:
    """Float32 weights. Add a minibatch's summed gradient to `gradient`, then call `step`."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = np.ascontiguousarray(weights, np.float32)
        self.gradient, self._mean, self._square = np.zeros((3, *weights.shape), np.float32)
        self._steps = 0

    def step(self, learning_rate: float, batch_size: int, penalty: float) -> None:
        """Descend the batch's mean loss plus penalty / 2 × the squared weights."""
        self._steps += 1
        bias_correction = (1 - _BETA_2**self._steps) ** 0.5 / (1 - _BETA_1**self._steps)
        weights, gradient, mean, square = (
            array.reshape(-1) for array in (self.weights, self.gradient, self._mean, self._square)
        )
        numbers = np.array([learning_rate * bias_correction, 1 / batch_size, penalty], np.float32)
        _descend(weights, gradient, mean, square, *numbers)


class Embeddings:
    """A vector for each user and item, drawn with standard deviation `sd`."""

    def __init__(
        self, n_users: int, n_items: int, rank: int, sd: float, rng: np.random.Generator
    ) -> None:
        self.shape = n_users, n_items
        _checks.fits_in_memory("(users + items) × factors", (n_users + n_items) * rank)
        self.users, self.items = (
            Adam(sd * rng.standard_normal((size, rank), np.float32)) for size in (n_users, n_items)
        )

    def of_user(self, user: int) -> FeatureArray:
        """The user's product with every item."""
        return self.items.weights @ self.users.weights[user]

    def products(self, users: IntArray, items: IntArray) -> FeatureArray:
        """user · item for each pair. The ids must come from a log."""
        return _products(self.users.weights, self.items.weights, users, items)

    def add_gradient(self, users: IntArray, items: IntArray, slopes: FeatureArray) -> None:
        """Take the loss's slope in each pair's product back to the two vectors."""
        slopes = np.asarray(slopes, np.float32)
        _add_rows(self.users.gradient, self.items.weights, users, items, slopes)
        _add_rows(self.items.gradient, self.users.weights, items, users, slopes)

    def step(self, learning_rate: float, batch_size: int, penalty: float) -> None:
        self.users.step(learning_rate, batch_size, penalty)
        self.items.step(learning_rate, batch_size, penalty)


def sigmoid(logits: np.ndarray) -> np.ndarray:
    """σ, in the type of its argument. On float32 this is several times quicker than SciPy's."""
    return 1 / (1 + np.exp(np.minimum(-logits, 80)))


@reordering_kernel
def _products(
    left: FeatureArray, right: FeatureArray, rows: IntArray, columns: IntArray
) -> FeatureArray:
    products = np.empty(len(rows), np.float32)
    for pair in range(len(rows)):
        row, column, total = rows[pair], columns[pair], np.float32(0)
        for k in range(left.shape[1]):
            total += left[row, k] * right[column, k]
        products[pair] = total
    return products


@reordering_kernel
def _add_rows(
    totals: FeatureArray, terms: FeatureArray, rows: IntArray, columns: IntArray, by: FeatureArray
) -> None:
    for pair in range(len(rows)):
        row, column, factor = rows[pair], columns[pair], by[pair]
        for k in range(totals.shape[1]):
            totals[row, k] += factor * terms[column, k]


@reordering_kernel
def _descend(
    weights: FeatureArray,
    gradient: FeatureArray,
    mean: FeatureArray,
    square: FeatureArray,
    rate: float,
    scale: float,
    penalty: float,
) -> None:
    zero, one = np.float32(0), np.float32(1)
    for k in range(len(weights)):
        slope = scale * gradient[k] + penalty * weights[k]
        slope = slope if abs(slope) > _NEGLIGIBLE else zero
        first = _BETA_1 * mean[k] + (one - _BETA_1) * slope
        second = _BETA_2 * square[k] + (one - _BETA_2) * slope * slope
        mean[k] = first if abs(first) > _NEGLIGIBLE else zero
        square[k] = max(second, _NEGLIGIBLE * _NEGLIGIBLE)
        weights[k] -= rate * mean[k] / (np.sqrt(second) + _EPSILON)
        gradient[k] = zero
