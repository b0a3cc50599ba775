"""A ranker's model of dispositions, and their derivatives in its parameters.

The parameters ψ are one flat vector: K blocks of (θ, φ), where K is 1, M or M² for shared,
per-position and slate parameters, and then log α if the model follows popularity as it grows.
"""

import math

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray
from popbias_gym._kernel import kernel
from popbias_gym.model.scores import item_scores

Form = tuple[int, ...]

# Items whose features are multiplied at once, so that the temporaries stay in the cache.
TILE = 256


@kernel
def split(psi: FloatArray, form: Form, n_quality: int, width: int) -> tuple[FloatArray, FloatArray]:
    """θ and φ, shaped as `model.scores` takes them. `width` is d_q + d_p."""
    theta, phi = np.empty((*form, n_quality)), np.empty((*form, width - n_quality))
    flat_theta, flat_phi = theta.ravel(), phi.ravel()
    for block in range(block_count(form)):
        for k in range(width):
            if k < n_quality:
                flat_theta[block * n_quality + k] = psi[block * width + k]
            else:
                flat_phi[block * (width - n_quality) + k - n_quality] = psi[block * width + k]
    return theta, phi


@kernel
def block_count(form: Form) -> int:
    """K."""
    count = 1
    for size in (1, *form):
        count *= size
    return count


@kernel
def estimated_scores(
    psi: FloatArray, form: Form, quality_features: FeatureArray, popularity_features: FeatureArray
) -> tuple[FloatArray, FloatArray]:
    """Every item's quality and ceiling under ψ."""
    n_quality = quality_features.shape[1]
    theta, phi = split(psi, form, n_quality, n_quality + popularity_features.shape[1])
    return item_scores(quality_features, theta), item_scores(popularity_features, phi)


@kernel
def embed(shown: FeatureArray, n_blocks: int, position: int, row: FloatArray) -> None:
    """Fill `row` so that row·ψ is quality + ceiling at one position. `shown` is (M, d_q + d_p)."""
    size, width = shown.shape
    for k in range(len(row)):
        row[k] = 0.0
    for slot in range(size):
        if n_blocks > size:
            block = position * size + slot
        elif slot == position:
            block = position if n_blocks > 1 else 0
        else:
            continue
        for k in range(width):
            row[block * width + k] = shown[slot, k]


@kernel
def linearise(
    shown: FeatureArray,
    counts: FeatureArray,
    psi: FloatArray,
    n_blocks: int,
    n_quality: int,
    blur: FloatArray,
    rank_bias: FloatArray,
    disposition: FloatArray,
    jacobian: FloatArray,
) -> None:
    """Fill the dispositions (M,) of one round and their Jacobian (M, P).

    Args:
        shown: Features of the slate's items, shape (M, d_q + d_p); `counts` is theirs, (M,).
        blur: Doubt about log α and about a ceiling, as in `capped`.
    """
    size, width = shown.shape
    growing = len(psi) > n_blocks * width
    for i in range(size):
        row = jacobian[i]
        embed(shown, n_blocks, i, row)
        quality = ceiling = 0.0
        for block in range(n_blocks):
            for k in range(block * width, block * width + n_quality):
                quality += row[k] * psi[k]
            for k in range(block * width + n_quality, (block + 1) * width):
                ceiling += row[k] * psi[k]
        popularity = ceiling
        if growing:
            earned = increment(psi[-1]) * counts[i]
            popularity, rising = capped(earned, ceiling, blur)
            row[-1] = rising * earned
            for block in range(n_blocks):
                for k in range(block * width + n_quality, (block + 1) * width):
                    row[k] *= 1 - rising
        disposition[i] = quality + popularity + rank_bias[i]


@kernel
def increment(log_increment: float) -> float:
    """α, kept finite however far a Newton step strays."""
    return math.exp(min(log_increment, 50.0))


@kernel
def capped(earned: float, ceiling: float, blur: FloatArray) -> tuple[float, float]:
    """The mean of min(earned, ceiling) under Gaussian doubt, and the chance that it is `earned`.

    A sharp minimum has no slope in whichever side seems larger, so a wrong early guess about α
    would never be corrected. The blur shrinks with the doubt.
    """
    if earned == 0:
        return (0.0, 1.0) if ceiling >= 0 else (ceiling, 0.0)
    doubt = math.sqrt((blur[0] * earned) ** 2 + blur[1] ** 2)
    doubt = min(doubt, blur[0] * abs(ceiling) + blur[1]) + 1e-12
    z = (ceiling - earned) / doubt
    if abs(z) > 6:
        return min(earned, ceiling), 1.0 if z > 0 else 0.0
    rising = 0.5 * math.erfc(-z / math.sqrt(2))
    density = math.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return rising * earned + (1 - rising) * ceiling - doubt * density, rising
