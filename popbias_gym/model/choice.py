"""How a user chooses from a slate."""

import math

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym._kernel import kernel


def selection_probabilities(disposition: ArrayLike) -> FloatArray:
    """Chance of each position being selected, then of no selection (paper, Eq. 1).

    Args:
        disposition: Quality + popularity + rank bias, shape (slate_size,).
    """
    probabilities = _checks.array("disposition", disposition, 1)
    log_total = softmax_in_place(probabilities, 0.0)
    return np.append(probabilities, math.exp(-log_total))


@kernel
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


@kernel
def expected_utility(utility: FloatArray, disposition: FloatArray) -> float:
    """The value of a slate. Both arrays are (M,); `disposition` is left holding probabilities."""
    softmax_in_place(disposition, 0.0)
    value = 0.0
    for i in range(len(utility)):
        value += utility[i] * disposition[i]
    return value


@kernel
def selected_position(probabilities: FloatArray, draw: float) -> int:
    """The position that a uniform `draw` selects, or M for none."""
    for i in range(len(probabilities)):
        draw -= probabilities[i]
        if draw < 0:
            return i
    return len(probabilities)
