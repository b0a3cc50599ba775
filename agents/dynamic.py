"""Rankers that learn from every round, by modelling popularity as min(α·count, x_p·φ).

Before an item saturates its popularity varies while its quality does not, so these are the
rounds that tell the two apart best. The paper's ranker discards them.
"""

import math
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from agents.learning.base import LearningRanker, Seen
from agents.learning.estimator import Estimator, gather
from agents.learning.linear_model import TILE, Form, estimated_scores, increment
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.model.slates import saturated_slate

# The prior, in units of the problem's bounds. It lets the average item's quality and ceiling range
# widely, and expects the differences between items to be moderate.
_THETA_SPREAD, _MEAN_QUALITY_SPREAD = 0.5, 0.7
_MEAN_CEILING, _MEAN_CEILING_SPREAD, _PHI_SPREAD = 0.25, 0.5, 0.12
_LOG_INCREMENT_ABOVE_BOUND, _LOG_INCREMENT_SPREAD = 0.8, 1.0
_USERS_FOR_SCALE = 100
# A wider blur lowers the mean popularity so much that the fit raises the ceilings to make up.
_LARGEST_BLUR = 0.5


class _DynamicRanker(LearningRanker):
    """A Gaussian posterior over θ, φ and log α, centred on the most probable values."""

    _follows_growth = True
    _arrays: ClassVar[tuple[str, ...]] = ("_quality_sums", "_popularity_sums")

    def __init__(self, env: Any, exploration: float, seed: int) -> None:
        self.exploration = _checks.number("exploration", exploration, 0)
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._quality_sums = np.zeros(self._n_quality + 2)
        self._popularity_sums = np.zeros(problem.n_popularity_features + 2)

    def _begin_round(self, seen: Seen) -> Estimator:
        """The estimator. Its prior waits for the first user, whose features give it a scale."""
        if not self._quality_sums[0]:
            self._take_scale(seen)
            self._estimator.set_prior(*self._prior(self.problem.popularity_cap))
            self._match_blur_to_doubt()
        return self._estimator

    def _take_scale(self, seen: Seen) -> None:
        self._quality_sums += _summary(seen[0])
        self._popularity_sums += _summary(seen[1])

    def _learn(self, seen: Seen, slate: IntArray, position: int) -> None:
        estimator = self._begin_round(seen)
        if 0 < self._round < _USERS_FOR_SCALE:
            self._take_scale(seen)
        if estimator.observe(*seen, slate, position):
            # b_max is only a bound, so the prior narrows to the ceilings that the data allow.
            likely_cap = min(2 * math.hypot(*self._mean_ceiling()), self.problem.popularity_cap)
            estimator.prior_mean, estimator.prior_precision = self._prior(likely_cap)
            self._match_blur_to_doubt()
            # Without the bound, a slow rise to a ceiling out of reach is a false optimum.
            least = self.problem.min_increment
            estimator.refit(floor=math.log(least) if least else None)
            self._match_blur_to_doubt()

    def _prior(self, likely_cap: float) -> tuple[FloatArray, FloatArray]:
        """The mean and precision of ψ before any data."""
        problem, n_blocks = self.problem, self._estimator.n_blocks
        cap, slots = max(problem.popularity_cap, 1e-6), self._slots
        _, direction = _scale(self._quality_sums)
        theta = _THETA_SPREAD**2 * np.eye(len(direction)) / max(len(direction), 1)
        theta += _MEAN_QUALITY_SPREAD**2 * np.outer(direction, direction)
        length, direction = _scale(self._popularity_sums)
        unit = 1 / (length * slots)
        # With features centred on 0, the average ceiling says nothing of the largest.
        likely_cap = max(likely_cap, cap * max(1 - float(direction @ direction), 0.01))
        phi = (_PHI_SPREAD * likely_cap) ** 2 * np.eye(len(direction))
        phi += (_MEAN_CEILING_SPREAD * cap) ** 2 * np.outer(direction, direction)
        mean = np.append(np.zeros(self._n_quality), _MEAN_CEILING * likely_cap * unit * direction)
        block = block_diag(theta * problem.quality_norm**2 / slots, phi * unit**2)
        log_increment = math.log(problem.min_increment or cap / 100) + _LOG_INCREMENT_ABOVE_BOUND
        return (
            np.append(np.tile(mean, n_blocks), log_increment),
            block_diag(*[np.linalg.inv(block)] * n_blocks, _LOG_INCREMENT_SPREAD**-2),
        )

    def _mean_ceiling(self) -> tuple[float, float]:
        """The average item's ceiling, and its standard deviation."""
        estimator = self._estimator
        features = self._popularity_sums[2:] / self._popularity_sums[0] * self._slots
        block = np.append(np.zeros(self._n_quality), features / estimator.n_blocks)
        weights = np.append(np.tile(block, estimator.n_blocks), 0)
        return weights @ estimator.mean, math.sqrt(abs(weights @ estimator.covariance @ weights))

    def _match_blur_to_doubt(self) -> None:
        log_increment = math.sqrt(abs(self._estimator.covariance[-1, -1]))
        self._estimator.blur[:] = log_increment, min(self._mean_ceiling()[1], _LARGEST_BLUR)


class DynamicQPRanker(_DynamicRanker):
    """Shows the slate whose value at saturation could plausibly be highest.

    Each item's quality is raised by the part of its uncertainty that showing it would resolve.
    For a saturated item that is little, as its selections no longer tell quality from popularity.

    Args:
        exploration: How many standard deviations to raise quality by.
    """

    def __init__(self, env: Any = None, *, exploration: float = 1.0, seed: int = 0) -> None:
        super().__init__(env, exploration, seed)

    def rank(self, context: Context) -> IntArray:
        seen = self._see(context, saturated=True)
        estimator = self._begin_round(seen)
        return _optimistic_slate(
            *seen,
            estimator.mean,
            estimator.covariance,
            self._form,
            estimator.rank_bias,
            self.problem.popularity_utility,
            self.exploration,
        )


class ThompsonRanker(_DynamicRanker):
    """Draws parameters from the posterior, and shows the slate that is best under them.

    Args:
        exploration: A factor on the draw's distance from the estimate; 1 is the posterior itself.
    """

    def __init__(self, env: Any = None, *, exploration: float = 0.25, seed: int = 0) -> None:
        super().__init__(env, exploration, seed)

    def rank(self, context: Context) -> IntArray:
        seen = self._see(context, saturated=True)
        estimator = self._begin_round(seen)
        noise = self.rng.normal(0, self.exploration, len(estimator.mean))
        psi = _shifted(estimator.mean, estimator.covariance, noise)
        quality, ceiling = estimated_scores(psi, self._form, *seen[:2])
        utility = self.problem.popularity_utility
        return saturated_slate(quality, ceiling, estimator.rank_bias, utility, 0.0)


def _summary(features: FeatureArray) -> FloatArray:
    """For one user: 1, the mean squared length of the items' features, and their mean."""
    square = np.square(features, dtype=np.float64).sum() / len(features)
    return np.append([1, square], features.mean(0, dtype=np.float64))


def _scale(sums: FloatArray) -> tuple[float, FloatArray]:
    """From users' summaries: the features' typical length, and their mean in that unit."""
    length = math.sqrt(sums[1] / sums[0]) or 1.0
    return length, sums[2:] / sums[0] / length


@kernel
def _optimistic_slate(
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    counts: FeatureArray,
    psi: FloatArray,
    covariance: FloatArray,
    form: Form,
    rank_bias: FloatArray,
    popularity_utility: float,
    exploration: float,
) -> IntArray:
    quality, ceiling = estimated_scores(psi, form, quality_features, popularity_features)
    n_items, n_quality = quality_features.shape
    width, alpha = n_quality + popularity_features.shape[1], increment(psi[-1])
    qualities, ceilings = quality.reshape(-1, n_items), ceiling.reshape(-1, n_items)
    slots = len(rank_bias) if len(form) == 2 else 1
    part = np.empty((width + 1, width + 1))
    for block in range(len(qualities)):
        for j in range(width + 1):
            row = covariance[block * width + j if j < width else -1]
            for k in range(width + 1):
                part[j, k] = row[block * width + k if k < width else -1]
        for first in range(0, n_items, TILE):
            items = np.arange(first, min(first + TILE, n_items))
            # How each item's present disposition moves with this block of ψ and with log α.
            slopes = np.zeros((len(items), width + 1))
            gather(quality_features, popularity_features, items, slopes)
            for i, item in enumerate(items):
                earned = alpha * counts[item]
                if earned <= slots * ceilings[block, item]:
                    slopes[i, n_quality:width], slopes[i, width] = 0.0, earned
            revealed = _revealed(slopes, part, n_quality, slots)
            for i, item in enumerate(items):
                qualities[block, item] += exploration * revealed[i]
    return saturated_slate(quality, ceiling, rank_bias, popularity_utility, 0.0)


@kernel
def _revealed(slopes: FloatArray, covariance: FloatArray, n_quality: int, slots: int) -> FloatArray:
    """The standard deviation of the part of each item's quality that its disposition reveals."""
    images, revealed = slopes @ covariance, np.zeros(len(slopes))
    for i in range(len(slopes)):
        with_quality = 0.0
        for k in range(n_quality):
            with_quality += images[i, k] * slopes[i, k]
        variance = with_quality
        for k in range(n_quality, len(covariance)):
            variance += images[i, k] * slopes[i, k]
        if variance > 0:
            revealed[i] = abs(with_quality) / math.sqrt(variance * slots)
    return revealed


@kernel
def _shifted(mean: FloatArray, covariance: FloatArray, noise: FloatArray) -> FloatArray:
    """mean + L·noise for L·Lᵀ = covariance. Unlike LAPACK, it skips a pivot lost to rounding."""
    size = len(mean)
    draw, rest = mean.copy(), covariance.copy()
    for j in range(size):
        pivot = rest[j, j]
        if pivot > 1e-12 * covariance[j, j] > 0:
            step = noise[j] / math.sqrt(pivot)
            for k in range(j, size):
                draw[k] += rest[j, k] * step
            for i in range(j + 1, size):
                share = rest[j, i] / pivot
                for k in range(i, size):
                    rest[i, k] -= share * rest[j, k]
    return draw
