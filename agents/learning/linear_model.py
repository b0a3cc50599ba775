"""A ranker's model of dispositions, and their derivatives in its parameters.

The parameters ψ are one flat vector: K blocks of (θ, φ), where K is 1, M or M² for shared,
per-position and slate parameters, and then log α if the model follows popularity as it grows.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray
from popbias_gym._numba.kernel import subroutine


class Inputs(NamedTuple):
    """What the model reads of each item, for one user.

    Attributes:
        quality: x_q, shape (N, d_q), and then skill where items gain it.
        popularity: x_p, shape (N, d_p); no columns if the model has no popularity.
        counts: The selections that popularity rests on, shape (N,).
    """

    quality: FeatureArray
    popularity: FeatureArray
    counts: FeatureArray

    def features(self) -> FloatArray:
        """Both kinds side by side."""
        return np.hstack([self.quality, self.popularity], dtype=np.float64)


# Thrice as quick as calling the class, which matters in every round.
new_inputs: Callable[[tuple[FeatureArray, ...]], Inputs] = partial(tuple.__new__, Inputs)
# An example of the types.
NO_INPUTS = Inputs._make(np.empty(shape, np.float32) for shape in ((0, 0), (0, 0), 0))


@subroutine
def linearise(
    shown: FeatureArray,
    counts: FeatureArray,
    psi: FloatArray,
    n_blocks: int,
    n_quality: int,
    smoothing: FloatArray,
    disposition: FloatArray,
    jacobian: FloatArray,
) -> None:
    """Fill in quality + popularity of a slate's items, shape (M,), and its Jacobian (M, P).

    Args:
        shown: The items' features, shape (M, d_q + d_p); `counts` is theirs, (M,).
        smoothing: As in `smooth_minimum`.
    """
    (size, width), last = shown.shape, len(psi) - 1
    growing = len(psi) > n_blocks * width
    alpha = increment(psi[last]) if growing else 0.0
    # The slots whose features act on one position.
    n_slots = size if n_blocks > size else 1
    for i in range(size):
        start, slopes = i * n_slots * width if n_blocks > 1 else 0, jacobian[i]
        for k in range(len(psi) if n_blocks > 1 else 0):
            slopes[k] = 0.0
        quality = popularity = 0.0
        for slot in range(n_slots):
            source, first = shown[slot if n_slots > 1 else i], start + slot * width
            for k in range(n_quality):
                value = slopes.flat[first + k] = source.flat[k]
                quality += value * psi.flat[first + k]
            for k in range(n_quality, width):
                value = slopes.flat[first + k] = source.flat[k]
                popularity += value * psi.flat[first + k]
        if growing:
            earned = alpha * counts[i]
            popularity, rising = smooth_minimum(earned, popularity, smoothing[0], smoothing[1])
            slopes[last] = rising * earned
            for slot in range(n_slots):
                for k in range(n_quality, width):
                    slopes.flat[start + slot * width + k] *= 1 - rising
        disposition[i] = quality + popularity


@subroutine
def increment(log_increment: float) -> float:
    """α, kept finite however far a Newton step strays."""
    return math.exp(log_increment if log_increment < 50.0 else 50.0)


@subroutine
def smooth_minimum(
    earned: float, ceiling: float, log_increment_sd: float, ceiling_sd: float
) -> tuple[float, float]:
    """The mean of min(earned, ceiling) under Gaussian errors, and the chance that it is `earned`.

    A sharp minimum has no slope in the side that seems larger, so a wrong early estimate of α
    would never be corrected. The smoothing shrinks with the posterior standard deviations.
    """
    if earned == 0:
        return (0.0, 1.0) if ceiling >= 0 else (ceiling, 0.0)
    earned_sd = log_increment_sd * earned
    sd = math.sqrt(earned_sd * earned_sd + ceiling_sd * ceiling_sd)
    largest = log_increment_sd * abs(ceiling) + ceiling_sd
    sd = (sd if sd < largest else largest) + 1e-12
    z = (ceiling - earned) / sd
    if abs(z) > 6:
        return (earned, 1.0) if z > 0 else (ceiling, 0.0)
    rising = 0.5 * math.erfc(-z / math.sqrt(2))
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return rising * earned + (1 - rising) * ceiling - sd * density, rising
