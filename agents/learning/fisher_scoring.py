"""The gradient and Fisher information of rounds under the choice model, and one Newton step.

The kernels share a scratch array `work`, shape (2M + 3, P), and another, `terms`, shape (3, M).
A round leaves the Jacobian of its dispositions in the first M rows of `work`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from agents.learning.linear_model import Inputs, linearise
from agents.learning.small_matrices import add_product, add_to_inverse
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, subroutine
from popbias_gym.model.choice import Cascade, ChoiceModel, PositionBased, Softmax
from popbias_gym.model.likelihood import click_round_likelihood, round_likelihood

# What happened at each position of a slate.
Outcomes = NDArray[np.int8]
SELECTED, NOT_SELECTED, LEFT_OUT = 1, 0, -1
# A click model's examination by position, whether it is a cascade, and whether its link is
# linear. None stands for softmax choice, which then compiles none of this.
ClickModel = tuple[FloatArray, bool, bool] | None


def click_terms(model: ChoiceModel) -> ClickModel:
    """A choice model as the kernels here take it."""
    if isinstance(model, PositionBased | Cascade):
        return model.prominence, model.stops_at_selection, model.linear
    if isinstance(model, Softmax):
        return None
    raise ValueError(f"the learners have no likelihood for {model.title} choice")


@subroutine
def _round_terms(
    outcomes: Outcomes,
    offsets: FloatArray,
    click_model: ClickModel,
    terms: FloatArray,
    jacobian: FloatArray,
    gradient: FloatArray,
    rows: FloatArray,
) -> float:
    """A round's log-likelihood, from the dispositions in `terms[0]`. Adds to `gradient`.

    It fills M + 1 `rows` R, with RᵀR the Fisher information. Under softmax that is the covariance
    of the Jacobian's rows and the zero row of no selection, so these are centred on their mean.
    """
    size, n_parameters = jacobian.shape
    values, residuals, weights, centre = terms[0], terms[1], terms[2], rows[size]
    position, no_selection = size, 1.0
    for i in range(size):
        # An item that is left out cannot be selected, and so adds nothing to any sum.
        values[i] = -1e300 if outcomes[i] == LEFT_OUT else values[i] + offsets[i]
        position = i if outcomes[i] == SELECTED else position
    for k in range(n_parameters):
        centre[k] = 0.0
    if click_model is None:
        total = round_likelihood(values, position, 0.0, residuals)
        for i in range(size):
            weights[i] = values[i]
            no_selection -= values[i]
        add_product(centre, jacobian, weights)
    else:
        examination, cascade, linear = click_model
        total = click_round_likelihood(
            values, examination, outcomes, cascade, linear, residuals, weights
        )
    add_product(gradient, jacobian, residuals)
    for i in range(size):
        root = 0.0 if outcomes[i] == LEFT_OUT else math.sqrt(weights[i])
        for k in range(n_parameters):
            rows[i, k] = root * (jacobian[i, k] - centre[k])
    root = math.sqrt(abs(no_selection))
    for k in range(n_parameters):
        centre[k] *= root
    return total


@lean_kernel
def likelihood_terms(
    shown: FeatureArray,
    counts: FeatureArray,
    outcomes: Outcomes,
    psi: FloatArray,
    n_blocks: int,
    n_quality: int,
    smoothing: FloatArray,
    offsets: FloatArray,
    click_model: ClickModel,
    terms: FloatArray,
    work: FloatArray,
    gradient: FloatArray,
    rows: FloatArray,
) -> float:
    """The log-likelihood of some rounds. Adds to `gradient`, and fills M + 1 `rows` for each."""
    size, total = len(offsets), 0.0
    jacobian = work[:size]
    for index in range(len(shown)):
        own = rows[index * (size + 1) :]
        linearise(
            shown[index], counts[index], psi, n_blocks, n_quality, smoothing, terms[0], jacobian
        )
        total += _round_terms(outcomes[index], offsets, click_model, terms, jacobian, gradient, own)
    return total


@lean_kernel
def newton_step(
    n_blocks: int,
    smoothing: FloatArray,
    offsets: FloatArray,
    click_model: ClickModel,
    terms: FloatArray,
    work: FloatArray,
    kept_features: FeatureArray,
    kept_counts: FeatureArray,
    kept_outcomes: Outcomes,
    mean: FloatArray,
    covariance: FloatArray,
    row: int,
    inputs: Inputs,
    slate: IntArray,
    outcomes: Outcomes,
) -> None:
    """Copy a round into its row of the history, and update `mean` and `covariance` by it."""
    quality_features, popularity_features, counts = inputs
    size, n_quality = len(slate), quality_features.shape[1]
    shown, own_counts = kept_features[row], kept_counts[row]
    for i in range(size):
        item = slate[i]
        own_counts[i], kept_outcomes[row, i] = counts[item], outcomes[i]
        for k in range(n_quality):
            shown[i, k] = quality_features[item, k]
        for k in range(popularity_features.shape[1]):
            shown[i, n_quality + k] = popularity_features[item, k]
    jacobian, rows = work[:size], work[size : 2 * size + 1]
    gradient, image = work[2 * size + 1], work[2 * size + 2]
    for k in range(len(mean)):
        gradient[k] = 0.0
    linearise(shown, own_counts, mean, n_blocks, n_quality, smoothing, terms[0], jacobian)
    _round_terms(outcomes, offsets, click_model, terms, jacobian, gradient, rows)
    add_to_inverse(covariance, rows, image)
    add_product(mean, covariance, gradient)
