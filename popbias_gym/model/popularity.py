"""What changes: popularity grows (paper, Assumption 2) and fades, skill grows, and items leave."""

import math
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import subroutine, threaded_kernel
from popbias_gym.model.draws import DEPARTURES, round_stream, uniform

# Fading stops at 0 from here, as arithmetic on subnormal numbers is many times slower.
_UNDERFLOW = 1e-30


class Extras(NamedTuple):
    """Increments beyond an item's own. `worlds.increments.Increments` describes them.

    Attributes:
        spillover: Shape (N, N), or (0, 0) for none.
        outside: Shape (N,).
        schedule: Shape (rounds, 1 or N).
    """

    spillover: FloatArray
    outside: FloatArray
    schedule: FloatArray
    noise: float
    logarithmic: bool


class Fading(NamedTuple):
    """The faded counts `recent`, shape (B, 2, N), which each round multiplies by `decay`."""

    recent: FloatArray
    decay: float
    logarithmic: bool


class Popularity(NamedTuple):
    """The popularity in B episodes, for the ranker and the comparator. None compiles to nothing.

    Attributes:
        counts: Selections so far, shape (B, 2, N).
        accumulated: The sums inside Assumption 2's minimum, shape (B, 2, 1 or M, N).
        increment: What an item gains from a selection of its own, shape (1 or M, N).
    """

    counts: FeatureArray
    accumulated: FloatArray
    increment: FloatArray
    extras: Extras | None
    fading: Fading | None


@subroutine
def skill(count: float, skill_selections: float) -> float:
    """The share of its full skill that an item has after `count` selections."""
    return count / skill_selections if count < skill_selections else 1.0


@subroutine
def advance(
    popularity: Popularity,
    episode: int,
    side: int,
    slate: IntArray,
    selected: FlagArray,
    round_index: int,
    stream: np.uint64,
) -> None:
    """End a round for one side: earlier selections fade, and then this round's are added."""
    counts, accumulated = popularity.counts[episode, side], popularity.accumulated[episode, side]
    increment, extras, fading = popularity.increment, popularity.extras, popularity.fading
    _fade(fading, episode, side, accumulated[0], increment[0])
    first = True
    for i in range(len(slate)):
        if selected[i]:
            earlier = _count(fading, episode, side, counts, slate[i])
            grow(accumulated, increment, extras, slate[i], earlier, round_index, stream, first)
            first = False
    if first:
        grow(accumulated, increment, extras, len(counts), 0.0, round_index, stream, True)


@subroutine
def _count(
    fading: Fading | None, episode: int, side: int, counts: FeatureArray, item: int
) -> float:
    """Count a selection, and return the count that the item's popularity rested on before it."""
    earlier = float(counts[item])
    counts[item] += 1
    if fading is not None:
        earlier = fading.recent[episode, side, item]
        fading.recent[episode, side, item] += 1
    return earlier


@subroutine
def _fade(
    fading: Fading | None, episode: int, side: int, accumulated: FloatArray, increment: FloatArray
) -> None:
    if fading is None:
        return
    recent, decay = fading.recent[episode, side], fading.decay
    for item in range(len(recent)):
        summed, count = accumulated[item] * decay, recent[item] * decay
        if fading.logarithmic and count > 0:
            # It is the count under the logarithm that fades.
            summed += increment[item] * (math.log1p(count) - decay * math.log1p(recent[item]))
        accumulated[item] = summed if summed > _UNDERFLOW else 0.0
        recent[item] = count if count > _UNDERFLOW else 0.0


@subroutine
def grow(
    accumulated: FloatArray,
    increment: FloatArray,
    extras: Extras | None,
    selection: int,
    count: float,
    round_index: int,
    stream: np.uint64,
    with_outside: bool,
) -> None:
    """Add the increments of one selection to `accumulated`, shape (1 or M, N).

    Args:
        selection: The selected item, or N for none.
        count: That item's selections before this round.
        with_outside: Whether to add the outside increments, which come once in a round.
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
        indirect = outside[item] if with_outside else 0.0
        if selection < len(spillover):
            indirect += spillover[selection, item]
        for row in range(n_rows):
            own = own_share * increment[row, item] if item == selection else 0.0
            accumulated[row, item] += factor * (own + indirect)


@threaded_kernel
def age_items(clocks: IntArray, popularity: Popularity, age: FeatureArray, chance: float) -> bool:
    """Replace each item, with this `chance`, by one of `age` 0 and no popularity; say if any left.

    Args:
        clocks: Each episode's key and round, shape (B, 2).
        age: Shape (B, N). Updated.
    """
    any_left = False
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], DEPARTURES)
        for item in range(age.shape[1]):
            age[episode, item] += 1
            if uniform(stream, item) < chance:
                age[episode, item], any_left = 0, True
                for side in range(2):
                    popularity.counts[episode, side, item] = 0
                    popularity.accumulated[episode, side, 0, item] = 0
                    _forget(popularity.fading, episode, side, item)
    return any_left


@subroutine
def _forget(fading: Fading | None, episode: int, side: int, item: int) -> None:
    if fading is not None:
        fading.recent[episode, side, item] = 0
