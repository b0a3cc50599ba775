"""Which rounds the paper's ranker learns from (Algorithm 1, line 9), under each choice model."""

import numpy as np

from agents.learning.fisher_scoring import LEFT_OUT, SELECTED, ClickModel, Outcomes
from agents.learning.linear_model import NO_INPUTS
from popbias_gym import Problem
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._numba.kernel import KernelState, lean_kernel, prefill


def selections_to_saturate(problem: Problem) -> float:
    """b_max / α_min, or 0 where no count makes saturation certain."""
    cap, least = problem.popularity_cap, problem.min_increment
    return min(cap / least, 1e18) if least and not problem.popularity_half_life else 0.0


class SaturationFilter(KernelState):
    """The test of line 9, for a threshold τ_min.

    Attributes:
        keep: Takes the arguments of `_keep_saturated` from `counts` on.
    """

    def __init__(self, threshold: float, click_model: ClickModel) -> None:
        self.threshold, self._click_model = threshold, click_model
        self._bind()

    def _bind(self) -> None:
        later = NO_INPUTS.counts, np.arange(0), np.zeros(0, np.int8), np.zeros(0)
        self.keep = prefill(_keep_saturated, self.threshold, self._click_model, later=later)


@lean_kernel
def _keep_saturated(
    threshold: float,
    click_model: ClickModel,
    counts: FeatureArray,
    slate: IntArray,
    outcomes: Outcomes,
    weights: FloatArray,
) -> bool:
    """Leave out of `outcomes` what cannot be learned from, and say whether anything remains.

    Under softmax choice every item shown must have `threshold` selections. A click model's
    likelihood is a product over items, so there each item is kept or left out on its own.

    Args:
        weights: Filled with each position's chance of being examined, or 0 if it is left out.
    """
    any_kept = passed_selection = False
    for i in range(len(slate)):
        shown, saturated = outcomes[i] != LEFT_OUT, counts[slate[i]] >= threshold
        weight = 1.0
        if click_model is None:
            if shown and not saturated:
                return False
        else:
            examination, cascade, _ = click_model
            weight = 0.0 if cascade and passed_selection else examination[i]
            passed_selection |= outcomes[i] == SELECTED
        weights[i] = weight if shown and saturated else 0.0
        if weights[i]:
            any_kept = True
        else:
            outcomes[i] = LEFT_OUT
    return any_kept
