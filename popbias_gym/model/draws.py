"""Random numbers as a pure function of (episode key, round, purpose, index).

With no generator state to advance, users and draws cannot depend on the actions taken, and an
episode is the same alone or in a batch. The mixing function is SplitMix64's (Steele, Lea and
Flood, 2014).
"""

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym._numba.kernel import lean_kernel, subroutine

# The purposes that a round's draws serve.
USER, SELECTION, INCREMENT, CANDIDATES, DEPARTURES, NEW_ITEMS, HISTORY = range(7)
# The paper's three purposes share one sequence, and each of the others has its own.
_INTERLEAVED = 3
# What SplitMix64 adds to its state before each output.
STRIDE = np.uint64(0x9E3779B97F4A7C15)


@lean_kernel
def random_bits(stream: np.uint64, index: int) -> np.uint64:
    """Output number `index` of the SplitMix64 generator seeded with `stream`."""
    return mixed(stream + np.uint64(np.int64(index + 1)) * STRIDE)


@subroutine
def mixed(state: np.uint64) -> np.uint64:
    """SplitMix64's output in this state. A loop that adds `STRIDE` itself saves a product."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@lean_kernel
def round_stream(key: int, round_index: int, purpose: int) -> np.uint64:
    """The stream of draws for one purpose in one round of an episode."""
    if purpose < _INTERLEAVED:
        return random_bits(np.uint64(key), round_index * _INTERLEAVED + purpose)
    return random_bits(random_bits(np.uint64(key), -purpose), round_index)


@lean_kernel
def uniform(stream: np.uint64, index: int) -> float:
    """Draw number `index` of a stream, uniform on [0, 1)."""
    return float(random_bits(stream, index) >> np.uint64(11)) * 2.0**-53


@lean_kernel
def fill_uniform(key: int, round_index: int, purpose: int, values: FloatArray) -> None:
    """Fill `values` with the first draws for one purpose in one round."""
    stream = round_stream(key, round_index, purpose)
    for index in range(len(values)):
        values[index] = uniform(stream, index)
