"""Choosing the paper's λ, so that the features' units do not matter."""

import numpy as np

from agents.learning.empirical_bayes import ScaleGroup, learn_scales
from agents.learning.estimator import Estimator, Quadratic
from popbias_gym._checks import FloatArray, IntArray

# With features scaled to a root mean square of 1, λ is this × d × `regularisation`, and for φ it
# is divided by b_max.
_PENALTY_FACTOR, _LEAST_CAP = 6, 0.2
# The default λ starts from this `regularisation`, for θ and for φ. That for θ is divided by the
# features' variance as a share of their mean square, so features far from 0 start with more.
_FIRST_REGULARISATION, _LEAST_VARYING = np.array([6, 9]), 0.15
# Regret is least at a λ above that of empirical Bayes, since shrinking all weights changes few
# slates while noise in them changes many. So the first λ is kept while empirical Bayes' is above
# this share of it. Below that λ falls, and meets empirical Bayes' at the square of this share.
_KEPT_ABOVE = 1 / 3


def choose_penalties(
    estimator: Estimator,
    likelihood: Quadratic,
    ball: IntArray,
    means: FloatArray,
    mean_squares: FloatArray,
    popularity_cap: float,
    regularisation: float | None,
) -> FloatArray:
    """λ for each parameter, in proportion to its feature's mean square.

    Args:
        likelihood: What the estimator's method of that name gives, which the caller needs too.
        ball: As in `NormBalls`.
        means: Of the features of one block of ψ; `mean_squares` likewise.
        regularisation: As in `QPRanker`.
    """
    in_phi = ball % 2
    means, mean_squares = np.tile([means, mean_squares], estimator.n_blocks)
    bounds = np.array([1, max(popularity_cap, _LEAST_CAP)])[in_phi]
    unit = _PENALTY_FACTOR * np.bincount(ball)[ball] * mean_squares / bounds
    if regularisation is not None:
        return regularisation * unit
    varying = (1 - means**2 / mean_squares)[in_phi == 0]
    first = _FIRST_REGULARISATION[in_phi] * unit
    first[in_phi == 0] /= max(varying.mean() if len(varying) else 1, _LEAST_VARYING)
    if not (estimator.n_rounds and len(first)):
        return first
    return first * _shares_of_first(estimator, likelihood, first, in_phi)


def _shares_of_first(
    estimator: Estimator, likelihood: Quadratic, first: FloatArray, in_phi: IntArray
) -> FloatArray:
    """Each λ as a share of `first`, given the rounds so far."""
    # Scales are in units of the first prior's, so 1 is typical.
    (information, shift), unit = likelihood, first**-0.5
    groups = [ScaleGroup(np.flatnonzero(in_phi == part), 1.0, 1.0) for part in set(in_phi)]
    scales = np.clip(np.sqrt(first / estimator.prior_precision.diagonal()), 1e-3, 1e3)
    information = information * np.outer(unit, unit)
    shares = learn_scales(information, shift * unit, scales, groups) ** -2
    return np.minimum(np.maximum((shares / _KEPT_ABOVE) ** 2, shares), 1)
