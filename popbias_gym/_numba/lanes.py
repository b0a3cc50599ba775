"""Eight float64 numbers that compiled code adds or multiplies at once.

The compiler vectorises only long loops, and may not reorder a sum. These fix the order themselves,
so results are the same on every processor. Run as Python, they are NumPy arrays.
`lanes_llvm.py` compiles them to vector instructions or, failing that, Numba as they stand.
"""

import math
from typing import Any

import numpy as np

LANES = 8

Lanes = Any


def aligned_zeros(*shape: int) -> np.ndarray:
    """An array that starts on a cache line, so that no eight of its entries lie across two."""
    size = math.prod(shape)
    room = np.zeros(size + LANES)
    first = -room.ctypes.data // room.itemsize % LANES
    return room[first : first + size].reshape(shape)


def load(array: np.ndarray, start: int) -> Lanes:
    """The entries of a C-ordered array of floats from flat index `start`."""
    lanes = np.empty(LANES)
    for k in range(LANES):
        lanes[k] = array.flat[start + k]
    return lanes


def load_column(table: np.ndarray, first_row: int, column: int) -> Lanes:
    """Part of a column of a C-ordered table of floats. Past its end, the last row is repeated."""
    lanes = np.empty(LANES)
    for k in range(LANES):
        lanes[k] = table[min(first_row + k, len(table) - 1), column]
    return lanes


def store(lanes: Lanes, array: np.ndarray, start: int) -> None:
    """The reverse of `load`."""
    for k in range(LANES):
        array.flat[start + k] = lanes[k]


def repeat(value: float) -> Lanes:
    """`value` in every lane."""
    return np.full(LANES, value)


def total(lanes: Lanes) -> float:
    """The sum of the lanes, by adding one half to the other until one is left."""
    a, b, c, d, e, f, g, h = lanes
    return float(((a + e) + (c + g)) + ((b + f) + (d + h)))


def larger(lanes: Lanes, other: Lanes) -> Lanes:
    """The larger of each pair, or the second where one is NaN."""
    result = np.empty(LANES)
    for k in range(LANES):
        result[k] = lanes[k] if lanes[k] > other[k] else other[k]
    return result


def lane(lanes: Lanes, index: int) -> float:
    """One of the eight."""
    return float(lanes[index])


def reaching(lanes: Lanes, floor: Lanes) -> int:
    """A bit for each lane that is at least its `floor`, the first lane's lowest."""
    bits = 0
    for k in range(LANES):
        bits |= int(lanes[k] >= floor[k]) << k
    return bits


def count_bits(bits: int) -> int:
    """How many bits of a number that is not negative are set."""
    count = 0
    while bits:
        bits, count = bits & (bits - 1), count + 1
    return count


OPERATIONS = load, load_column, store, repeat, total, larger, lane, reaching, count_bits
