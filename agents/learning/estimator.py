"""The regularised maximum-likelihood estimate, at a cost per round that does not grow."""

import math
from typing import Any, NamedTuple

import numpy as np

from agents.learning.linear_model import linearise
from popbias_gym._checks import FeatureArray, FloatArray, IntArray, writable
from popbias_gym._kernel import kernel
from popbias_gym.model.likelihood import information, likelihood, round_likelihood

# A full refit comes each time the data grow by this factor, so refits cost O(1) a round.
_REFIT_GROWTH = 1.4
_FIRST_REFIT = 8
# Features kept for refits, and Jacobian entries held at once. With this many rounds behind them,
# Newton steps alone stay on the full fit, and memory stops growing.
_HISTORY_SIZE, _CHUNK_SIZE = 2**21, 2**16
# A refit ends when a step promises under this many nats.
_TOLERANCE, _MAX_EVALUATIONS = 1e-2, 40


class _Fit(NamedTuple):
    """The penalised log-likelihood at `psi`, with its gradient and Fisher information."""

    psi: FloatArray
    objective: float
    gradient: FloatArray
    precision: FloatArray

    def newton_step(self, floor: float | None) -> FloatArray:
        covariance = _inverse(self.precision)
        return _raised(self.psi + covariance @ self.gradient, covariance, floor) - self.psi


class Estimator:
    """One Newton step for each round, and full refits at geometric intervals.

    Attributes:
        mean: The estimate of ψ, laid out as `linear_model` says.
        covariance: The inverse of the Fisher information plus the prior's precision.
        jacobian: That of the last round's dispositions, shape (M, P).
        n_rounds: The rounds learned from.
    """

    ARRAYS = ("mean", "covariance", "prior_mean", "prior_precision", "blur")
    HISTORY = ("shown", "counts", "positions")

    def __init__(
        self, n_blocks: int, n_quality: int, width: int, growing: bool, rank_bias: FloatArray
    ) -> None:
        self.n_blocks, self.n_quality, self.rank_bias = n_blocks, n_quality, rank_bias
        size, n_parameters = len(rank_bias), n_blocks * width + growing
        self.set_prior(np.zeros(n_parameters), np.eye(n_parameters))
        self.blur = np.zeros(2)
        self.jacobian = np.zeros((size, n_parameters))
        self.n_rounds, self.next_refit = 0, _FIRST_REFIT
        self.capacity = max(_HISTORY_SIZE // (size * max(width, 1)), 1)
        # One row past the capacity is scratch space for the rounds that are not kept.
        self.shown = np.zeros((1, size, width), np.float32)
        self.counts = np.zeros((1, size), np.float32)
        self.positions = np.zeros(1, np.int64)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))

    @property
    def n_kept(self) -> int:
        """The rounds in the history."""
        return min(self.n_rounds, self.capacity)

    def set_prior(self, mean: FloatArray, precision: FloatArray) -> None:
        """Start from a Gaussian prior; λI for the precision gives the paper's regulariser."""
        self.prior_mean, self.prior_precision = mean, precision
        self.mean, self.covariance = mean.copy(), _inverse(precision)

    def observe(
        self,
        quality_features: FeatureArray,
        popularity_features: FeatureArray,
        counts: FeatureArray,
        slate: IntArray,
        position: int,
    ) -> bool:
        """Learn from a checked round, whose selected `position` is M for none.

        Returns:
            Whether a refit is due.
        """
        row = self.n_kept
        if row == len(self.positions):
            self.make_room(min(2 * row, self.capacity + 1))
        self.positions[row] = position
        _newton_step(
            quality_features,
            popularity_features,
            counts,
            slate,
            position,
            self.shown[row],
            self.counts[row],
            self.n_blocks,
            self.blur,
            self.rank_bias,
            self.mean,
            self.covariance,
            self.jacobian,
        )
        self.n_rounds += 1
        if self.next_refit <= self.n_rounds <= self.capacity:
            self.next_refit = math.ceil(self.n_rounds * _REFIT_GROWTH)
            return True
        return False

    def refit(self, floor: float | None = None) -> None:
        """Fisher scoring on all kept rounds, until a step promises next to nothing.

        Args:
            floor: A lower bound on the last parameter.
        """
        fit = self._evaluate(_raised(self.mean, self.covariance, floor))
        step = fit.newton_step(floor)
        for _ in range(_MAX_EVALUATIONS):
            if step @ fit.gradient < _TOLERANCE:
                fit = fit._replace(psi=fit.psi + step)
                break
            trial = self._evaluate(fit.psi + step)
            if trial.objective > fit.objective:
                fit, step = trial, trial.newton_step(floor)
            else:
                step /= 3
        self.mean, self.covariance = fit.psi, _inverse(fit.precision)

    def _evaluate(self, psi: FloatArray) -> _Fit:
        pull = self.prior_precision @ (self.prior_mean - psi)
        objective = float(pull @ (psi - self.prior_mean)) / 2
        gradient, precision = pull, self.prior_precision.copy()
        size, n_kept = len(self.rank_bias), self.n_kept
        stride = max(_CHUNK_SIZE // max(self.jacobian.size, 1), 64)
        for first in range(0, n_kept, stride):
            rounds = slice(first, min(first + stride, n_kept))
            disposition, jacobian = _linearise_all(
                self.shown[rounds],
                self.counts[rounds],
                psi,
                self.n_blocks,
                self.n_quality,
                self.blur,
                self.rank_bias,
            )
            starts = np.arange(0, len(disposition) + 1, size)
            terms = likelihood(disposition, starts, self.positions[rounds])
            objective += terms.by_round.sum()
            gradient += terms.residuals @ jacobian
            precision += information(jacobian, terms.probabilities, starts)
        return _Fit(psi, objective, gradient, precision)

    def make_room(self, n_rows: int) -> None:
        """Lengthen the history to `n_rows`."""
        for name in self.HISTORY:
            kept = getattr(self, name)
            room = np.zeros((n_rows - len(kept), *kept.shape[1:]), kept.dtype)
            setattr(self, name, np.concatenate([kept, room]))


def _raised(psi: FloatArray, covariance: FloatArray, floor: float | None) -> FloatArray:
    """The most probable point of a Gaussian around ψ whose last entry is at least `floor`."""
    if floor is None or psi[-1] >= floor or not covariance[-1, -1] > 0:
        return psi
    return psi + covariance[-1] * (floor - psi[-1]) / covariance[-1, -1]


def _inverse(matrix: FloatArray) -> FloatArray:
    """Invert a positive definite matrix, whose weakest directions rounding may have lost."""
    inverse = np.linalg.inv(matrix + np.diag(matrix.diagonal()) * 1e-12)
    return np.ascontiguousarray((inverse + inverse.T) / 2)


@kernel
def add_to_inverse(inverse: FloatArray, vector: FloatArray, weight: float) -> None:
    """Turn A⁻¹ into (A + weight·vvᵀ)⁻¹ in place, by the Sherman-Morrison formula."""
    size = len(vector)
    image = np.zeros(size)
    for j in range(size):
        for k in range(size):
            image[k] += inverse[j, k] * vector[j]
    length = 0.0
    for k in range(size):
        length += image[k] * vector[k]
    scale = weight / (1 + weight * abs(length))
    for j in range(size):
        for k in range(size):
            inverse[j, k] -= image[j] * image[k] * scale


@kernel
def _newton_step(
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    all_counts: FeatureArray,
    slate: IntArray,
    position: int,
    shown: FeatureArray,
    counts: FeatureArray,
    n_blocks: int,
    blur: FloatArray,
    rank_bias: FloatArray,
    mean: FloatArray,
    covariance: FloatArray,
    jacobian: FloatArray,
) -> None:
    size, n_quality, n_parameters = len(slate), quality_features.shape[1], len(mean)
    gather(quality_features, popularity_features, slate, shown)
    for i in range(size):
        counts[i] = all_counts[slate[i]]
    chance, residuals = np.empty(size), np.empty(size)
    linearise(shown, counts, mean, n_blocks, n_quality, blur, rank_bias, chance, jacobian)
    round_likelihood(chance, position, 0.0, residuals)

    # The round's information is the covariance of its Jacobian's rows, no selection's being zero.
    centre, gradient = np.zeros(n_parameters), np.zeros(n_parameters)
    no_selection = 1.0
    for i in range(size):
        no_selection -= chance[i]
        for k in range(n_parameters):
            centre[k] += chance[i] * jacobian[i, k]
            gradient[k] += residuals[i] * jacobian[i, k]
    add_to_inverse(covariance, centre, abs(no_selection))
    deviation = np.empty(n_parameters)
    for i in range(size):
        for k in range(n_parameters):
            deviation[k] = jacobian[i, k] - centre[k]
        add_to_inverse(covariance, deviation, chance[i])
    for j in range(n_parameters):
        for k in range(n_parameters):
            mean[k] += covariance[j, k] * gradient[j]


@kernel
def gather(
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    items: IntArray,
    out: FeatureArray | FloatArray,
) -> None:
    """Fill `out`, shape (len(items), d_q + d_p), with both features of `items`."""
    n_quality = quality_features.shape[1]
    for i in range(len(items)):
        for k in range(n_quality):
            out[i, k] = quality_features[items[i], k]
        for k in range(popularity_features.shape[1]):
            out[i, n_quality + k] = popularity_features[items[i], k]


@kernel
def _linearise_all(
    shown: FeatureArray,
    counts: FeatureArray,
    psi: FloatArray,
    n_blocks: int,
    n_quality: int,
    blur: FloatArray,
    rank_bias: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    size = len(rank_bias)
    disposition, jacobian = np.empty(counts.size), np.empty((counts.size, len(psi)))
    for index in range(len(counts)):
        rows = slice(index * size, (index + 1) * size)
        linearise(
            shown[index],
            counts[index],
            psi,
            n_blocks,
            n_quality,
            blur,
            rank_bias,
            disposition[rows],
            jacobian[rows],
        )
    return disposition, jacobian
