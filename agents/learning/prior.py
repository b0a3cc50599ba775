"""The prior of the rankers that model popularity's growth. It is the same in any feature units.

θ is a level plus deviations, and so is φ. The level is the average item's quality or ceiling,
spread evenly over the features. A deviation is what one standard deviation of one feature adds
beyond that, with the level held fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from agents.learning.empirical_bayes import ScaleGroup, learn_scales
from agents.learning.estimator import Estimator, inverse
from popbias_gym import Problem
from popbias_gym._checks import FloatArray


class _Expectation(NamedTuple):
    """What is expected of quality, in log odds, or of ceilings, as shares of b_max.

    Attributes:
        level: The level's mean, and `level_scale` its typical distance from that.
        deviations: The typical size of all deviations together, for features centred on 0.
        least_deviations: The same for features far from 0.
        outlier: The typical size of a deviation that stands out from the others.
        n_outliers: How many of those are expected.
    """

    level: float
    level_scale: float
    deviations: float
    least_deviations: float
    outlier: float
    n_outliers: float


_QUALITY = _Expectation(0.0, 0.5, 0.3, 0.02, 0.3, 0.02)
_CEILING = _Expectation(0.4, 0.3, 0.3, 0.03, 0.14, 0.9)
_LOG_INCREMENT_ABOVE_BOUND, _LOG_INCREMENT_SCALE = 0.8, 1.0
# A feature that varies by less than this share of its size counts as constant.
_CONSTANT = 1e-3


def fit_prior(
    estimator: Estimator,
    problem: Problem,
    means: FloatArray,
    mean_squares: FloatArray,
    scales: FloatArray,
) -> FloatArray:
    """Give `estimator` the prior that its data suggest, and return that prior's scales.

    Args:
        means: Of the features of one block of ψ; `mean_squares` likewise.
        scales: As last returned, or zeros. For each block: θ's level and deviations, then φ's.
    """
    n_blocks, n_quality = estimator.n_blocks, estimator.n_quality
    n_slots = problem.slate_size if problem.parameters == "slate" else 1
    cap = max(problem.popularity_cap, 1e-6)
    indices = np.arange(len(scales)).reshape(n_blocks, -1)
    bases, centres, groups = [], [], []
    for expected, unit, features, coefficients in (
        (_QUALITY, n_slots**-0.5, slice(n_quality), indices[:, : n_quality + 1]),
        (_CEILING, cap / n_slots, slice(n_quality, None), indices[:, n_quality + 1 :]),
    ):
        squares = mean_squares[features]
        variances = np.maximum(squares - means[features] ** 2, _CONSTANT**2 * squares)
        bases.append(unit * _basis(means[features], variances))
        centres.append(expected.level * bases[-1][:, 0])
        groups += _groups(expected, coefficients, variances / squares)

    log_increment = math.log(problem.min_increment or cap / 100) + _LOG_INCREMENT_ABOVE_BOUND
    centre = np.append(np.tile(np.concatenate(centres), n_blocks), log_increment)
    basis = _block_diagonal([*bases * n_blocks, np.ones((1, 1))])
    scales = np.append(scales, _LOG_INCREMENT_SCALE)
    for group in groups:
        scales[group.members[scales[group.members] <= 0]] = group.typical
    information, shift = estimator.likelihood()
    scales = learn_scales(
        basis.T @ information @ basis, basis.T @ (shift - information @ centre), scales, groups
    )
    estimator.set_prior(centre, inverse(basis * scales**2 @ basis.T), (information, shift))
    return scales[:-1]


def _basis(means: FloatArray, variances: FloatArray) -> FloatArray:
    """The weights that a level of 1 gives, then those that each deviation gives; (d, 1 + d)."""
    # Features centred on 0 cannot carry a level, so it fades out as their means do.
    signal_to_noise = float(means**2 @ (1 / variances))
    level = means / variances * signal_to_noise / (1 + signal_to_noise**2)
    deviations = (np.eye(len(means)) - np.outer(level, means)) / np.sqrt(variances)
    return np.column_stack([level, deviations])


def _block_diagonal(blocks: list[FloatArray]) -> FloatArray:
    """SciPy's `block_diag` would take a fifth as long as all of `fit_prior`."""
    matrix, row, column = np.zeros(np.sum([block.shape for block in blocks], axis=0)), 0, 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def _groups(expected: _Expectation, indices: np.ndarray, varying: FloatArray) -> list[ScaleGroup]:
    """The levels and the deviations of all blocks. `varying` is variance ÷ mean square."""
    count = len(varying)
    levels = ScaleGroup(indices[:, 0], expected.level_scale, expected.level_scale)
    if not count:
        return [levels]
    # Features far from 0 are expected to carry the level, and to deviate little.
    typical = max(expected.deviations * varying.mean() ** 2, expected.least_deviations)
    typical /= math.sqrt(count)
    return [
        levels,
        ScaleGroup(indices[:, 1:].ravel(), typical, expected.outlier, expected.n_outliers / count),
    ]
