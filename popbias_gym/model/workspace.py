"""What the slate searches share: scratch space, and arithmetic that vectorises."""

from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine

# Adding this rounds to a whole number, which is left in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts. The first is short, so that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = 0.693145751953125, 1.4286068203094173e-06


class Workspace(NamedTuple):
    """Arrays for a search to overwrite: `items`, shape (4, N), and `ids`, shape (2, M)."""

    items: FloatArray
    ids: IntArray


@kernel
def new_workspace(n_items: int, slate_size: int) -> Workspace:
    return Workspace(np.empty((4, n_items)), np.empty((2, slate_size), np.int64))


@subroutine
def rule_out(available: FlagArray | None, gain: FloatArray) -> None:
    """Set the gain of each unavailable item to minus infinity."""
    if available is not None:
        for item in range(len(gain)):
            gain[item] = gain[item] if available[item] else -np.inf


@subroutine
def largest_magnitude(values: FloatArray) -> float:
    """max |values|. Without their signs floats are ordered as their bits, and those vectorise."""
    bits = 0
    for k in range(len(values)):
        bits = max(bits, int(np.float64(abs(values[k])).view(np.int64)))
    return np.int64(bits).view(np.float64)


@subroutine
def vector_exp(x: float) -> float:
    """exp(x), to rounding, with x clipped to ±700. Unlike the C library's, it vectorises."""
    x = min(max(x, -700.0), 700.0)
    rounded = x * 1.4426950408889634 + _ROUNDER
    power = rounded - _ROUNDER
    r = x - power * _LOG2_HIGH - power * _LOG2_LOW
    # Taylor's series to the 13th power, in pairs of terms that can be computed side by side.
    r2 = r * r
    r4 = r2 * r2
    low = 1 + r + r2 * (1 / 2 + r * (1 / 6))
    middle = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    high = 1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800 + r * (1 / 39916800))
    high += r4 * (1 / 479001600 + r * (1 / 6227020800))
    scale = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return (low + r4 * (middle + r4 * high)) * scale
