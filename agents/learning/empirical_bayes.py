"""Learning the scales (standard deviations) of a Gaussian prior from the data.

Coefficients come in groups. Each has a normal prior whose scale is its group's, which is unknown,
or, for an outlier, a scale of its own. So a group's small coefficients are shrunk hard while a
large one escapes, as under a spike-and-slab prior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.learning.estimator import inverse
from popbias_gym._checks import FloatArray, IntArray

# The scales that are weighed, as logarithms of multiples of a group's `large`.
_LOG_GRID = np.arange(-7, 4.1, 0.4)
# Log scales have Student's t distribution, so the data can overrule `typical` by any factor.
_LOG_SCALE, _DEGREES_OF_FREEDOM = 0.4, 3
_OUTLIER_LOG_SD = 0.6
_GRID, _SLAB = np.exp(_LOG_GRID), np.exp(-((_LOG_GRID / _OUTLIER_LOG_SD) ** 2) / 2)
_SLAB /= _SLAB.sum()
# A sweep goes only part of the way. Correlated coefficients would otherwise take turns to explain
# the data. Few sweeps suffice, since each refit starts from the last one's scales.
_SWEEPS, _DAMPING = 2, 0.7


class ScaleGroup(NamedTuple):
    """Coefficients that are alike beforehand.

    Attributes:
        members: Their indices; at least one.
        typical: The median of their common scale.
        large: The median scale of an outlier.
        outlier_chance: The chance that a member is an outlier.
    """

    members: IntArray
    typical: float
    large: float
    outlier_chance: float = 0.0


def learn_scales(
    information: FloatArray, shift: FloatArray, scales: FloatArray, groups: Sequence[ScaleGroup]
) -> FloatArray:
    """Improve `scales`, for coefficients z with log-likelihood shift·z − zᵀ·information·z / 2.

    As in expectation propagation, each coefficient in turn is judged by its cavity: what the data
    say of it under the present priors of all the others. Those in no group keep their scales.
    """
    scales, members = scales.copy(), np.concatenate([group.members for group in groups])
    for _ in range(_SWEEPS):
        covariance = inverse(np.eye(len(scales)) + information * (scales[:, None] * scales))
        shrinkage = covariance.diagonal().clip(1e-15, 1)
        precision = (1 / shrinkage - 1) / scales**2
        linear = covariance @ (scales * shift) / (scales * shrinkage)
        matched = matched_scales(precision[members], linear[members], *groups)
        scales[members] *= (matched / scales[members]) ** _DAMPING
    return scales


def matched_scales(precision: FloatArray, linear: FloatArray, *groups: ScaleGroup) -> FloatArray:
    """The normal priors' scales that give the same posterior means as the groups' mixtures.

    Args:
        precision: With `linear`, the log-likelihood of each member of each group in turn:
            linear·z − precision·z² / 2.
    """
    sizes = np.array([len(group.members) for group in groups])
    typical, large, chance = np.array([group[1:] for group in groups]).repeat(sizes, 0).T[..., None]
    variances = (large * _GRID) ** 2
    shrinkage = 1 / (1 + precision[:, None] * variances)
    log_evidence = (linear[:, None] ** 2 * variances * shrinkage + np.log(shrinkage)) / 2
    evidence = np.exp(log_evidence - log_evidence.max(1, keepdims=True)) + 1e-200
    # By member and scale: as an outlier of that scale, and in a group of that scale.
    as_outlier, as_usual = evidence * chance * _SLAB, evidence * (1 - chance)
    either = as_usual + as_outlier.sum(1, keepdims=True)

    distance = (_LOG_GRID - np.log(typical / large)) / _LOG_SCALE
    log_prior = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(distance**2 / _DEGREES_OF_FREEDOM)
    by_group = np.add.reduceat(np.log(either), sizes.cumsum() - sizes)
    log_common = log_prior + by_group.repeat(sizes, 0)
    share = np.exp(log_common - log_common.max(1, keepdims=True)) / either
    chances = (as_usual * share + as_outlier * share.sum(1, keepdims=True)) * shrinkage
    return np.sqrt((chances * variances).sum(1) / chances.sum(1))
