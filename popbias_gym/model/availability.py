"""What is available: items that a user has used up, candidate sets, and repairing a slate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popbias_gym._checks import FlagArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, subroutine, threaded_kernel
from popbias_gym.model.assignment import holds
from popbias_gym.model.draws import CANDIDATES, round_stream, uniform

WORD_BITS = 64


class Availability(NamedTuple):
    """What the current users of B episodes may be shown, by the ranker and by the comparator.

    Attributes:
        flags: Shape (B, 2, N).
        used: A bit for each item that a user has selected, shape (B, 2, users, ⌈N / 64⌉). It has no
            users if items may be repeated.
        candidates: How many items to draw for a round, or 0 for all.
        order: Scratch space, shape (N,).
    """

    flags: FlagArray
    used: NDArray[np.uint64]
    candidates: int
    order: IntArray


@threaded_kernel
def set_available(clocks: IntArray, users: IntArray, availability: Availability) -> None:
    """Set the flags for the users that have just arrived, whose ids are `users[:, 1]`."""
    flags, used, candidates, order = availability
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], CANDIDATES)
        for side in range(2):
            own = flags[episode, side]
            for item in range(len(own)):
                own[item] = True
            if used.shape[2]:
                _remove_used(used[episode, side, users[episode, 1]], own)
            if candidates:
                _keep_candidates(own, candidates, stream, order)


@subroutine
def _remove_used(words: NDArray[np.uint64], flags: FlagArray) -> None:
    for index in range(len(words)):
        word, item = words[index], index * WORD_BITS
        while word:
            flags[item] = not word & np.uint64(1)
            word >>= np.uint64(1)
            item += 1


@subroutine
def _keep_candidates(flags: FlagArray, count: int, stream: np.uint64, order: IntArray) -> None:
    """Keep the first `count` flagged items of a random order, which both sides share."""
    n_items, place = len(flags), 0
    for item in range(n_items):
        order[item] = item
    while count and place < n_items:
        count -= flags[_shuffle_into(order, place, stream)]
        place += 1
    for later in range(place, n_items):
        flags[order[later]] = False


@subroutine
def available_items(
    availability: Availability | None, episode: int, side: int, slate_size: int
) -> tuple[FlagArray | None, int]:
    """One side's flags, or None for all items, and how many positions they can fill."""
    if availability is None:
        return None, slate_size
    flags = availability.flags[episode, side]
    return flags, count_available(flags, slate_size)


@subroutine
def count_available(available: FlagArray | None, most: int) -> int:
    """How many positions of a slate of size `most` can be filled."""
    if available is None:
        return most
    count = 0
    for item in range(len(available)):
        count += available[item]
        if count == most:
            break
    return count


@subroutine
def use_up(
    availability: Availability | None,
    episode: int,
    side: int,
    user: int,
    slate: IntArray,
    selected: FlagArray,
) -> None:
    """Note the items that a user has selected, if those are not to be repeated."""
    if availability is None:
        return
    for i in range(len(slate) if availability.used.shape[2] else 0):
        bit = np.uint64(selected[i]) << np.uint64(slate[i] % WORD_BITS)
        availability.used[episode, side, user, slate[i] // WORD_BITS] |= bit


@lean_kernel
def random_slates(key: int, order: IntArray, slates: IntArray) -> None:
    """Fill each row of `slates` with distinct items at random, by shuffling `order` (N,)."""
    for user in range(len(slates)):
        stream = round_stream(key, user, CANDIDATES)
        for place in range(slates.shape[1]):
            slates[user, place] = _shuffle_into(order, place, stream)


@lean_kernel
def fill_candidate_order(key: int, round_index: int, order: IntArray) -> None:
    """Fill `order` (N,) with the random order in which a round's candidates are drawn."""
    stream = round_stream(key, round_index, CANDIDATES)
    for item in range(len(order)):
        order[item] = item
    for place in range(len(order)):
        _shuffle_into(order, place, stream)


@subroutine
def _shuffle_into(order: IntArray, place: int, stream: np.uint64) -> int:
    """One step of Fisher and Yates's shuffle: swap a later item into `place`, and return it."""
    other = place + int(uniform(stream, place) * (len(order) - place))
    order[place], order[other] = order[other], order[place]
    return order[place]


@lean_kernel
def repair(slate: IntArray, n_items: int, available: FlagArray | None = None) -> bool:
    """Replace each repeated or unavailable item by the next id, cyclically, that may be shown.

    If too few may, they move up and the spare positions hold N.

    Returns:
        Whether any position that shows an item has changed.
    """
    repaired, spare = False, 0
    for i in range(len(slate)):
        item = slate[i]
        if holds(slate[:i], item) or not _allows(available, item):
            slate[i] = n_items
            for _ in range(0 if spare else n_items):
                item = item + 1 if item + 1 < n_items else 0
                if _allows(available, item) and not holds(slate, item):
                    slate[i], repaired = item, True
                    break
            spare += slate[i] == n_items
        elif spare:
            slate[i - spare], slate[i], repaired = item, n_items, True
    return repaired


@subroutine
def _allows(available: FlagArray | None, item: int) -> bool:
    return True if available is None else bool(available[item])
