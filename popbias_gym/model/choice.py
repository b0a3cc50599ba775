"""How they choose: the paper's softmax, and the position-based and cascade click models.

A new model needs a named tuple here, an entry in `choose`, and one in `slates.fill_best_slate`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray
from popbias_gym._kernel import by_variant, lean_kernel, subroutine
from popbias_gym.model.draws import uniform


class Softmax(NamedTuple):
    """At most one item is selected (paper, Eq. 1). `rank_bias` (M,) includes any intercept."""

    rank_bias: FloatArray

    @property
    def slate_size(self) -> int:
        return len(self.rank_bias)


class PositionBased(NamedTuple):
    """Each position is selected on its own, with chance `examination` (M,) × attraction."""

    examination: FloatArray
    intercept: float
    linear: bool

    @property
    def slate_size(self) -> int:
        return len(self.examination)


class Cascade(NamedTuple):
    """The user reads from the top, and stops at the first item that attracts them."""

    slate_size: int
    intercept: float
    linear: bool


ChoiceModel = Softmax | PositionBased | Cascade


def selection_probabilities(disposition: ArrayLike) -> FloatArray:
    """Chance of each position being selected, then of no selection (paper, Eq. 1).

    Args:
        disposition: Quality + popularity + rank bias, shape (slate_size,).
    """
    probabilities = _checks.array("disposition", disposition, 1)
    log_total = softmax_in_place(probabilities, 0.0)
    return np.append(probabilities, math.exp(-log_total))


@lean_kernel
def softmax_in_place(disposition: FloatArray, outside: float) -> float:
    """Overwrite dispositions with their selection probabilities; return the log of the divisor.

    Args:
        disposition: Shape (M,).
        outside: The disposition of selecting nothing: 0 in Eq. 1, or -inf to rule it out.
    """
    top = outside
    for value in disposition:
        if value > top:
            top = value
    total = math.exp(outside - top)
    for i in range(len(disposition)):
        disposition[i] = math.exp(disposition[i] - top)
        total += disposition[i]
    for i in range(len(disposition)):
        disposition[i] /= total
    return top + math.log(total)


@lean_kernel
def expected_utility(utility: FloatArray, disposition: FloatArray) -> float:
    """The value of a slate. Both arrays are (M,); `disposition` is left holding probabilities."""
    softmax_in_place(disposition, 0.0)
    value = 0.0
    for i in range(len(utility)):
        value += utility[i] * disposition[i]
    return value


@subroutine
def attraction(disposition: float, linear: bool) -> float:
    """The chance that an examined item is selected: σ(z), or z clipped to [0, 1] if `linear`."""
    if linear:
        return min(max(disposition, 0.0), 1.0)
    return 1 / (1 + math.exp(-max(disposition, -700.0)))


def _choose_by_softmax(
    model: Softmax,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    for i in range(len(utility)):
        disposition[i] += model.rank_bias[i]
    value, draw = expected_utility(utility, disposition), uniform(stream, 0)
    for i in range(len(utility)):
        selected[i] = (draw >= 0) & (draw < disposition[i])
        draw -= disposition[i]
    return value


def _choose_by_position(
    model: PositionBased,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    value = 0.0
    for i in range(len(utility)):
        chance = model.examination[i] * attraction(disposition[i] + model.intercept, model.linear)
        selected[i] = uniform(stream, i) < chance
        value += chance * utility[i]
    return value


def _choose_by_cascade(
    model: Cascade,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    value, reached, reading = 0.0, 1.0, True
    for i in range(len(utility)):
        chance = attraction(disposition[i] + model.intercept, model.linear)
        selected[i] = reading and uniform(stream, i) < chance
        reading &= not selected[i]
        value += reached * chance * utility[i]
        reached *= 1 - chance
    return value


# choose(model, utility, disposition, stream, selected) flags what one user selects among the items
# shown, and returns their expected utility. The arrays have an entry for each item shown.
# `disposition` is quality + popularity, and may be overwritten.
choose = by_variant(
    {
        Softmax: _choose_by_softmax,
        PositionBased: _choose_by_position,
        Cascade: _choose_by_cascade,
    }
)
