"""What a learning ranker believes of each item, as intervals."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from agents.learning.linear_model import increment
from popbias_gym._checks import FeatureArray, FloatArray
from popbias_gym.reporting.intervals import Interval


class Estimates(NamedTuple):
    """A ranker's beliefs about each item for one user, as intervals of arrays of shape (N,).

    Attributes:
        quality: x_q·θ.
        popularity: The popularity at the item's present count. The paper's rankers model only
            saturation, so theirs equals `ceiling`; the oblivious ranker's is 0.
        ceiling: x_p·φ, the popularity at saturation.
    """

    quality: Interval
    popularity: Interval
    ceiling: Interval


def mean_and_sd(
    features: FeatureArray, psi: FloatArray, covariance: FloatArray, part: slice
) -> tuple[FloatArray, FloatArray]:
    """The posterior mean and standard deviation of x·ψ[part], for each row x of `features`."""
    variance = np.einsum("...k,...k", features @ covariance[part, part], features)
    return features @ psi[part], np.sqrt(np.abs(variance))


def estimate_items(
    mean: FloatArray,
    covariance: FloatArray,
    form: tuple[int, ...],
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    counts: FeatureArray,
    level: float,
) -> Estimates:
    """Intervals at this `level` from a Gaussian over ψ, averaged over positions."""
    z = NormalDist().inv_cdf((1 + level) / 2)
    n_quality = quality_features.shape[1]
    width = n_quality + popularity_features.shape[1]
    growing = len(mean) > math.prod(form) * width
    share = np.eye(form[0]) if len(form) == 2 else np.ones(form)
    # Maps ψ to the average over positions of the (θ, φ) that act on an item's own features.
    average = np.zeros((width + growing, len(mean)))
    blocks = np.kron(share.ravel() / share.sum(), np.eye(width))
    average[:width, : blocks.shape[1]] = blocks
    if growing:
        average[-1, -1] = 1
    psi, covariance = average @ mean, average @ covariance @ average.T

    def linear(features: FeatureArray, part: slice) -> Interval:
        centre, sd = mean_and_sd(features, psi, covariance, part)
        return Interval(centre, centre - z * sd, centre + z * sd)

    quality = linear(quality_features, slice(n_quality))
    popularity = ceiling = linear(popularity_features, slice(n_quality, width))
    if growing:
        margin = z * math.sqrt(abs(covariance[-1, -1]))
        increments = [increment(psi[-1] + shift) for shift in (0, -margin, margin)]
        popularity = Interval(*np.minimum(np.outer(increments, counts), ceiling))
    return Estimates(quality, popularity, ceiling)
