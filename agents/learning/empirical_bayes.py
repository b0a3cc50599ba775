"""Learning the widths of a Gaussian prior from the data.

Coefficients come in groups. Each has a normal prior whose width is its group's, which is unknown,
or, for the odd exception, a width of its own. So a group's small coefficients are shrunk hard
while a large one escapes, as under a spike-and-slab prior.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.learning.estimator import inverse
from popbias_gym._checks import FloatArray, IntArray

# The widths that are weighed, as logarithms of multiples of a group's `large`.
_LOG_GRID = np.arange(-7, 4.1, 0.4)
# Log widths have Student's t distribution, so the data can overrule `typical` by any factor.
_LOG_SCALE, _DEGREES_OF_FREEDOM = 0.4, 3
_EXCEPTION_LOG_SD = 0.6
_GRID, _SLAB = np.exp(_LOG_GRID), np.exp(-((_LOG_GRID / _EXCEPTION_LOG_SD) ** 2) / 2)
# A sweep goes only part of the way. Correlated coefficients would otherwise take turns to explain
# the data. Few sweeps suffice, since each refit starts from the last one's widths.
_SWEEPS, _DAMPING = 2, 0.7


class Group(NamedTuple):
    """Coefficients that are alike beforehand.

    Attributes:
        members: Their indices.
        typical: The median of their common width.
        large: The median width of an exception.
        exception_chance: The chance that a member is an exception.
    """

    members: IntArray
    typical: float
    large: float
    exception_chance: float = 0.0


def learn_widths(
    information: FloatArray, shift: FloatArray, widths: FloatArray, groups: Sequence[Group]
) -> FloatArray:
    """Improve `widths`, for coefficients z with log-likelihood shift·z − zᵀ·information·z / 2.

    As in expectation propagation, each coefficient in turn is judged by its cavity: what the data
    say of it under the present priors of all the others. Those in no group keep their widths.
    """
    widths = widths.copy()
    for _ in range(_SWEEPS):
        covariance = inverse(np.eye(len(widths)) + information * np.outer(widths, widths))
        remaining = np.clip(covariance.diagonal(), 1e-15, 1)
        precision = (1 / remaining - 1) / widths**2
        pull = covariance @ (widths * shift) / (widths * remaining)
        for group in groups:
            members = group.members
            matched = matched_widths(precision[members], pull[members], group)
            widths[members] *= (matched / widths[members]) ** _DAMPING
    return widths


def matched_widths(precision: FloatArray, pull: FloatArray, group: Group) -> FloatArray:
    """The normal priors' widths that give the same posterior means as the group's mixture.

    Args:
        precision: With `pull`, each member's own log-likelihood: pull·z − precision·z² / 2.
    """
    variances = (group.large * _GRID) ** 2
    remaining = 1 / (1 + np.outer(precision, variances))
    log_evidence = (pull[:, None] ** 2 * variances * remaining + np.log(remaining)) / 2
    evidence = np.exp(log_evidence - log_evidence.max(1, keepdims=True)) + 1e-200
    # By member and width: as an exception of that width, and in a group of that width.
    as_exception = evidence * (group.exception_chance * _SLAB / _SLAB.sum())
    as_usual = evidence * (1 - group.exception_chance)
    either = as_usual + as_exception.sum(1, keepdims=True)

    distance = (_LOG_GRID - np.log(group.typical / group.large)) / _LOG_SCALE
    log_prior = -(_DEGREES_OF_FREEDOM + 1) / 2 * np.log1p(distance**2 / _DEGREES_OF_FREEDOM)
    log_common = log_prior + np.log(either).sum(0)
    share = np.exp(log_common - log_common.max()) / either
    chances = (as_usual * share + as_exception * share.sum(1, keepdims=True)) * remaining
    return np.sqrt(chances @ variances / chances.sum(1))
