"""How popularity and skill grow with selections (paper, Assumption 2 and Section 2.3)."""

import math

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym._kernel import kernel
from popbias_gym.model.draws import uniform

# Spill-over (N, N) or (0, 0); outside increments (N,); schedule (rounds, 1 or N); noise; and
# whether growth is logarithmic. None stands for none of them, and compiles to nothing.
Extras = tuple[FloatArray, FloatArray, FloatArray, float, bool] | None


@kernel
def skill(count: float, skill_selections: float) -> float:
    """The share of its full skill that an item has after `count` selections."""
    return count / skill_selections if count < skill_selections else 1.0


@kernel
def grow(
    accumulated: FloatArray,
    increment: FloatArray,
    extras: Extras,
    selection: int,
    count: float,
    round_index: int,
    stream: np.uint64,
) -> None:
    """Add one round's increments to `accumulated`, the sums inside Assumption 2's minimum.

    Args:
        accumulated: Shape (1, N), or (M, N) when increments differ by position.
        increment: What an item gains from a selection of its own; the same shape.
        selection: The selected item, or N for none.
        count: That item's selections before this round.
    """
    n_rows, n_items = accumulated.shape
    if extras is None:
        if selection < n_items:
            for row in range(n_rows):
                accumulated[row, selection] += increment[row, selection]
        return
    spillover, outside, schedule, noise, logarithmic = extras
    factors = schedule[min(round_index, len(schedule) - 1)]
    own_share = math.log1p(1 / (1 + count)) if logarithmic else 1.0
    for item in range(n_items):
        factor = factors[item if len(factors) > 1 else 0]
        factor *= 1 + noise * (2 * uniform(stream, item) - 1)
        indirect = outside[item]
        if selection < len(spillover):
            indirect += spillover[selection, item]
        for row in range(n_rows):
            own = own_share * increment[row, item] if item == selection else 0.0
            accumulated[row, item] += factor * (own + indirect)
