"""Quality and ceilings as linear functions of features (paper, Assumption 3).

The number of dimensions tells the three forms of the parameters apart. Numba compiles only the
branch for the form in use, so the general ones cost the default nothing.

| Form           | Parameters | Scores    | The score at position i of a slate s |
|----------------|------------|-----------|--------------------------------------|
| `shared`       | (d,)       | (N,)      | `scores[s[i]]`                       |
| `per_position` | (M, d)     | (M, N)    | `scores[i, s[i]]`                    |
| `slate`        | (M, M, d)  | (M, M, N) | the sum over j of `scores[i, j, s[j]]` |
"""

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym._numba.lanes import LANES, load, total

PARAMETER_FORMS = ("shared", "per_position", "slate")


def form_shape(parameters: str, slate_size: int) -> tuple[int, ...]:
    """The leading dimensions that parameters and scores have in this form."""
    return (slate_size,) * PARAMETER_FORMS.index(parameters)


def item_scores(
    features: FeatureArray | FloatArray,
    parameters: FloatArray,
    interaction: FloatArray | None = None,
) -> FloatArray:
    """Scores of every item for one user, from features of shape (N, d).

    Args:
        interaction: Adds Σ_k interaction[k]·x[k]·x[k-1], for a quality that is not linear.
    """
    scores = np.empty((*parameters.shape[:-1], len(features)))
    _fill_scores(features, parameters, interaction, scores)
    return scores


@kernel
def _fill_scores(
    features: FeatureArray | FloatArray,
    parameters: FloatArray,
    interaction: FloatArray | None,
    scores: FloatArray,
) -> None:
    n_items, width = features.shape
    flat_scores, flat_parameters = scores.ravel(), parameters.ravel()
    for block in range(scores.size // n_items):
        own = flat_scores[block * n_items : (block + 1) * n_items]
        weigh_features(features, flat_parameters[block * width : (block + 1) * width], own)
        if interaction is not None:
            add_interactions(features, interaction, own)


@subroutine
def weigh_features(
    features: FeatureArray | FloatArray, weights: FloatArray, scores: FloatArray
) -> None:
    """Fill `scores` (N,) with features (N, d) times weights (d,). Both must be in C order."""
    width = len(weights)
    whole = width - width % LANES
    for item in range(len(scores)):
        scores[item] = 0.0
    for k in range(0, whole, LANES):
        part = load(weights, k)
        for item in range(len(scores)):
            scores[item] += total(load(features, item * width + k) * part)
    for k in range(whole, width):
        for item in range(len(scores)):
            scores[item] += features[item, k] * weights[k]


@subroutine
def add_interactions(
    features: FeatureArray | FloatArray, interaction: FloatArray, quality: FloatArray
) -> None:
    """Add the products of neighbouring features to `quality` (N,)."""
    for k in range(len(interaction)):
        for item in range(len(features)):
            quality[item] += interaction[k] * features[item, k] * features[item, k - 1]


@subroutine
def score_at(scores: FloatArray, slate: IntArray, position: int) -> float:
    """The score at one position of a slate."""
    if scores.ndim == 1:
        return scores[slate[position]]
    if scores.ndim == 2:
        return scores[position, slate[position]]
    total = 0.0
    for slot in range(len(slate)):
        total += scores[position, slot, slate[slot]]
    return total
