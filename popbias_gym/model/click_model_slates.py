"""The best slate under the position-based and the cascade model.

The arguments are those of `slates.fill_best_slate`. Below, a is an item's attraction and u its
utility.
"""

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym.model.assignment import ANY_GAIN, pad, prominence, top_items
from popbias_gym.model.choice import Cascade, PositionBased
from popbias_gym.model.workspace import Workspace, rule_out, vector_exp


def fill_position_slate(
    model: PositionBased,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    slate: IntArray,
) -> None:
    """The items of largest a·u, in order of examination."""
    top = work.ids[0, : len(slate)]
    _most_valuable(model, utility, disposition, available, work, top)
    prominence(model.examination, slate)
    for i in range(len(slate)):
        slate[i] = top[slate[i]]


def fill_cascade_slate(
    model: Cascade,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    slate: IntArray,
) -> None:
    """Any set is best shown in order of u, so a dynamic programme along that order picks it."""
    _most_valuable(model, utility, disposition, available, work, slate)
    _improve_cascade(utility, work.items[0], work.items[1], slate)


@subroutine
def _most_valuable(
    model: PositionBased | Cascade,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    top: IntArray,
) -> None:
    """Fill `top` by a·u, and leave a and a·u in the first two rows of the workspace."""
    chance, gain, intercept = work.items[0], work.items[1], model.intercept
    if model.linear:
        for item in range(len(gain)):
            chance[item] = min(max(disposition[item] + intercept, 0.0), 1.0)
    else:
        for item in range(len(gain)):
            chance[item] = 1 / (1 + vector_exp(-disposition[item] - intercept))
    for item in range(len(gain)):
        gain[item] = chance[item] * utility[item]
    rule_out(available, gain)
    pad(top, top_items(gain, ANY_GAIN, top))


@kernel
def _improve_cascade(
    utility: FloatArray, chance: FloatArray, gain: FloatArray, slate: IntArray
) -> None:
    """From the items of largest a·u to the best slate."""
    size = len(slate)
    # If all of those gain something, any one of them beats an item that has less of both a·u and u.
    least = np.inf if gain[slate[-1]] > 0 else -np.inf
    for item in slate:
        least = min(least, utility[item])
    items, count = np.empty(len(gain), np.int64), size
    for i in range(size):
        items[i], gain[slate[i]] = slate[i], -np.inf
    for item in range(len(gain)):
        if utility[item] > least and gain[item] > -np.inf:
            items[count] = item
            count += 1
    items = items[np.argsort(-utility[items[:count]], kind="mergesort")]

    # value[m] is the worth of the best m items among those from place i on.
    value, taken = np.zeros(size + 1), np.zeros((count, size + 1), np.bool_)
    for i in range(count - 1, -1, -1):
        a, u = chance[items[i]], utility[items[i]]
        for m in range(min(size, count - i), 0, -1):
            worth = a * u + (1 - a) * value[m - 1]
            if m == count - i or worth >= value[m]:
                value[m], taken[i, m] = worth, True
    left = size
    for i in range(count):
        if taken[i, left]:
            slate[size - left] = items[i]
            left -= 1
