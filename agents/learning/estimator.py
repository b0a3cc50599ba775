"""The regularised maximum-likelihood estimate, at a cost per round that does not grow."""

import math
from typing import NamedTuple

import numpy as np

from agents.learning.fisher_scoring import Outcomes, click_terms, likelihood_terms, newton_step
from agents.learning.linear_model import NO_INPUTS, Inputs
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import KernelState, prefill
from popbias_gym.model.choice import ChoiceModel

# A full refit comes each time the data grow by this factor, so refits cost O(1) a round.
_REFIT_GROWTH = 1.4
_FIRST_REFIT = 8
# Features kept for refits, and Jacobian entries held at once. With this many rounds behind them,
# Newton steps alone stay on the full fit, and memory stops growing.
_HISTORY_SIZE, _CHUNK_SIZE = 2**21, 2**15
# A refit ends when a step promises under this many nats.
_TOLERANCE, _MAX_EVALUATIONS = 1e-2, 40

# A log-likelihood to second order, as H and h in h·ψ − ψᵀHψ/2.
Quadratic = tuple[FloatArray, FloatArray]


class _Fit(NamedTuple):
    """The penalised log-likelihood at `psi`, with its gradient and the posterior covariance."""

    psi: FloatArray
    objective: float
    gradient: FloatArray
    covariance: FloatArray

    def newton_step(self, floor: float | None) -> FloatArray:
        target = self.psi + self.covariance @ self.gradient
        return _raised(target, self.covariance, floor) - self.psi


class Estimator(KernelState):
    """One Newton step for each round, and full refits at geometric intervals.

    Attributes:
        offsets: The known part of each position's disposition: rank bias and intercept.
        mean: The estimate of ψ, laid out as `linear_model` says.
        covariance: The inverse of the Fisher information plus the prior's precision.
        smoothing: The standard deviations of log α and of a ceiling, for `smooth_minimum`.
        n_rounds: The rounds learned from.
        work: Scratch space, laid out as `fisher_scoring` says.
    """

    ARRAYS = ("mean", "covariance", "prior_mean", "prior_precision", "smoothing")
    HISTORY = ("shown", "counts", "outcomes")

    def __init__(
        self,
        n_blocks: int,
        n_quality: int,
        width: int,
        growing: bool,
        choice_model: ChoiceModel,
    ) -> None:
        self.n_blocks, self.n_quality = n_blocks, n_quality
        self.offsets, self.click_model = choice_model.offsets, click_terms(choice_model)
        size, n_parameters = choice_model.slate_size, n_blocks * width + growing
        self.prior_mean, self.prior_precision = np.zeros(n_parameters), np.eye(n_parameters)
        self.mean, self.covariance = np.zeros(n_parameters), np.eye(n_parameters)
        self.smoothing = np.zeros(2)
        self.n_rounds, self.next_refit = 0, _FIRST_REFIT
        self.capacity = max(_HISTORY_SIZE // (size * max(width, 1)), 1)
        # One row past the capacity is scratch space for the rounds that are not kept.
        self.shown = np.zeros((1, size, width), np.float32)
        self.counts = np.zeros((1, size), np.float32)
        self.outcomes = np.zeros((1, size), np.int8)
        self._terms, self.work = np.zeros((3, size)), np.zeros((2 * size + 3, n_parameters))
        self._bind()

    def _bind(self) -> None:
        model = self.n_blocks, self.smoothing, self.offsets, self.click_model
        history = self.shown, self.counts, self.outcomes
        later = *history, self.mean, self.covariance, 0, NO_INPUTS, np.arange(0), self.outcomes[0]
        self._newton_step = prefill(newton_step, *model, self._terms, self.work, later=later)

    @property
    def n_kept(self) -> int:
        """The rounds in the history."""
        return min(self.n_rounds, self.capacity)

    def likelihood(self) -> Quadratic:
        """What the rounds so far say, apart from the prior."""
        information = inverse(self.covariance) - self.prior_precision
        # Where the data say nothing, the difference is rounding error in the prior's units.
        informed = information.diagonal() > 1e-9 * self.prior_precision.diagonal()
        information *= informed[:, None] & informed
        gradient = informed * (self.prior_precision @ (self.mean - self.prior_mean))
        return information, information @ self.mean + gradient

    def errors_under_wider_prior(self, factor: float) -> FloatArray:
        """E[(ψ − mean)(ψ − mean)ᵀ] if the prior had been `factor` times as wide."""
        information, shift = self.likelihood()
        covariance = inverse(information + self.prior_precision / factor**2)
        gap = self.prior_mean + covariance @ (shift - information @ self.prior_mean) - self.mean
        return covariance + np.outer(gap, gap)

    def set_prior(
        self, mean: FloatArray, precision: FloatArray, likelihood: Quadratic | None = None
    ) -> None:
        """Replace the Gaussian prior, keeping what was learned. λI is the paper's regulariser.

        Args:
            likelihood: What `likelihood` gives, if the caller has it.
        """
        information, shift = likelihood or self.likelihood()
        self.prior_mean, self.prior_precision = mean, precision
        self.covariance = inverse(information + precision)
        self.mean = mean + self.covariance @ (shift - information @ mean)

    def observe(self, inputs: Inputs, slate: IntArray, outcomes: Outcomes) -> bool:
        """Learn from a checked round, and say whether the data have grown enough for a `refit`."""
        row = self.n_rounds if self.n_rounds < self.capacity else self.capacity
        if row == len(self.outcomes):
            self.make_room(min(2 * row, self.capacity + 1))
        self.n_rounds += 1
        mean, covariance = self.mean, self.covariance
        self._newton_step(
            self.shown, self.counts, self.outcomes, mean, covariance, row, inputs, slate, outcomes
        )
        return self.n_rounds >= self.next_refit

    def refit(self, floor: float | None = None) -> None:
        """Fisher scoring on all rounds while all are kept, until a step promises next to nothing.

        Args:
            floor: A lower bound on the last parameter.
        """
        self.next_refit = math.ceil(self.n_rounds * _REFIT_GROWTH)
        self.mean = _raised(self.mean, self.covariance, floor)
        if self.n_rounds > self.capacity:
            return
        fit = self._evaluate(self.mean)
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
        self.mean, self.covariance = fit.psi, fit.covariance

    def _evaluate(self, psi: FloatArray) -> _Fit:
        gradient = self.prior_precision @ (self.prior_mean - psi)
        objective = float(gradient @ (psi - self.prior_mean)) / 2
        precision = self.prior_precision.copy()
        stride = max(_CHUNK_SIZE // max(len(self.offsets) * len(psi), 1), 64)
        model = self.n_blocks, self.n_quality, self.smoothing, self.offsets, self.click_model
        for first in range(0, self.n_kept, stride):
            rounds = slice(first, min(first + stride, self.n_kept))
            shown, counts, outcomes = self.shown[rounds], self.counts[rounds], self.outcomes[rounds]
            rows = np.empty((len(shown) * (len(self.offsets) + 1), len(psi)))
            objective += likelihood_terms(
                shown, counts, outcomes, psi, *model, self._terms, self.work, gradient, rows
            )
            precision += rows.T @ rows
        return _Fit(psi, objective, gradient, inverse(precision))

    def make_room(self, n_rows: int) -> None:
        """Lengthen the history to `n_rows`."""
        for name in self.HISTORY:
            kept = getattr(self, name)
            longer = np.zeros((n_rows, *kept.shape[1:]), kept.dtype)
            longer[: len(kept)] = kept
            setattr(self, name, longer)


def _raised(psi: FloatArray, covariance: FloatArray, floor: float | None) -> FloatArray:
    """The most probable point of a Gaussian around ψ whose last entry is at least `floor`."""
    if floor is None or psi[-1] >= floor or not covariance[-1, -1] > 0:
        return psi
    return psi + covariance[-1] * (floor - psi[-1]) / covariance[-1, -1]


def inverse(matrix: FloatArray) -> FloatArray:
    """Invert a positive definite matrix, in any units. Rounding may have lost its weakest axes."""
    scale = 1 / np.sqrt(np.abs(matrix.diagonal()) + 1e-200)
    scales = scale[:, None] * scale
    correlations = matrix * scales
    correlations.flat[:: len(matrix) + 1] = 1 + 1e-12
    result = np.linalg.inv(correlations)
    return np.ascontiguousarray((result + result.T) * scales / 2)
