"""From a score for each item to a slate."""

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._item_values import by_item
from popbias_gym._limits import MAX_SLATE_SIZE
from popbias_gym._numba.kernel import lean_kernel
from popbias_gym.model.assignment import ANY_GAIN, pad, top_items
from popbias_gym.model.workspace import rule_out


def top_available(
    scores: ArrayLike, slate_size: int, available: ArrayLike | None = None
) -> IntArray:
    """The available items of highest score, best first; ties go to the lower id.

    If too few are available, others follow them. The env does not show those.

    Args:
        scores: Shape (N,). They may be infinite, but not NaN. A pandas Series is matched to the
            items by its index, and a masked score counts as -inf.
        available: `context.available`: flags of shape (N,), or None for all.
    """
    gain = np.array(by_item("scores", scores), np.float64)
    if gain.ndim != 1:
        raise ValueError(f"scores has shape {gain.shape}; give one score for each item")
    slate = np.empty(_checks.whole_number("slate_size", slate_size, 1, MAX_SLATE_SIZE), np.int64)
    _checks.slate_fits(len(slate), len(gain))
    if not _fill(gain, _checks.item_flags("available", available, len(gain)), slate):
        raise ValueError(f"the score of item {np.isnan(gain).argmax()} is NaN; use numbers")
    return slate


@lean_kernel
def _fill(gain: FloatArray, available: FlagArray | None, slate: IntArray) -> bool:
    n_missing = 0
    for item in range(len(gain)):
        n_missing += gain[item] != gain[item]
        gain[item] = ANY_GAIN if gain[item] < ANY_GAIN else gain[item]
    if n_missing:
        return False
    rule_out(available, gain)
    pad(slate, top_items(gain, ANY_GAIN, slate))
    return True
