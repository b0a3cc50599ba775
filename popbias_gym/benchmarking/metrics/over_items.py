"""Metrics of how selections and showings fall on items, as functions of arrays.

There are T rounds, M positions and I items. An array of items of shape (T, M) holds −1 where a
position has none. `ends` cuts the rounds into windows: window p stops before round `ends[p]`.
"""

from collections.abc import Iterator

import numpy as np

from popbias_gym._checks import FloatArray, IntArray

HEAD, MIDDLE, TAIL = range(3)


def selection_counts(selection: IntArray, n_items: int) -> IntArray:
    """Each item's selections, shape (N,), from those of each round, in which N is none."""
    return np.bincount(selection, minlength=n_items + 1)[:n_items]


def item_totals(items: IntArray, n_items: int, weights: FloatArray | None = None) -> np.ndarray:
    """How often each item occurs, or the sum of its `weights`, shape (I,)."""
    flat_weights = None if weights is None else weights.ravel()
    return np.bincount(items.ravel() + 1, flat_weights, n_items + 1)[1:]


def running_totals(
    items: IntArray,
    initial: np.ndarray,
    blocks: list[IntArray],
    weights: FloatArray | float = 1.0,
    decay: float = 1.0,
) -> Iterator[FloatArray]:
    """For each block of `ends`, the items' totals at the end of its windows, shape (windows, I).

    Args:
        initial: The totals before the first round, shape (I,).
        weights: What each entry of `items` adds.
        decay: Multiplies every total in each round.
    """
    last, start, weights = initial, 0, np.broadcast_to(weights, items.shape)
    for ends in blocks:
        rounds, lengths = np.arange(start, ends[-1]), np.diff(ends, prepend=start)
        window, own = np.repeat(np.arange(len(ends)), lengths), items[start : ends[-1]]
        cells = np.where(own < 0, -1, own + len(last) * window[:, None])
        faded = weights[start : ends[-1]] * decay ** (ends[window] - 1 - rounds)[:, None]
        totals = item_totals(cells, len(ends) * len(last), faded).reshape(len(ends), -1)
        for row, kept in zip(totals, decay**lengths, strict=True):
            row += kept * last
            last = row
        start = ends[-1]
        yield totals


def summed_counts_when_shown(slate: IntArray, chosen: IntArray, initial: IntArray) -> IntArray:
    """The selections that the items of each slate had before its round, in all; shape (T,).

    Args:
        chosen: The selected items, shape (T, M).
        initial: Each item's selections before the first round, shape (I,).
    """
    horizon = len(slate)
    rounds, positions = np.nonzero(chosen >= 0)
    # One number for each selection orders them by item, and within an item by round.
    ordered = np.sort(chosen[rounds, positions] * horizon + rounds)
    of_earlier_items = ordered.searchsorted(np.arange(len(initial)) * horizon)
    offset, sums = np.append(initial - of_earlier_items, 0), np.zeros(horizon, np.int64)
    for items in slate.T:
        sums += ordered.searchsorted(items * horizon + np.arange(horizon)) + offset[items]
    return sums


def popularity_classes(counts: IntArray) -> IntArray:
    """Whether each item is in the `HEAD`, the `MIDDLE` or the `TAIL`, shape (I,).

    From the most selected down, the head is the fewest items that hold 20% of selections, and the
    tail is what is left after the fewest that hold 80%. Among equals the lower number goes first.
    """
    order = np.argsort(-counts, kind="stable")
    before = counts[order].cumsum() - counts[order]
    classes = np.empty(len(counts), np.int64)
    total = counts.sum()
    classes[order] = np.searchsorted([total, 4 * total], 5 * before, side="right")
    return classes


def rank_correlation(quality: FloatArray, counts: np.ndarray) -> FloatArray:
    """Spearman's correlation of `quality` (I,) with each row of `counts` (R, I).

    It is NaN if either side is all equal.
    """
    # Offsets keep the rows apart, so that one sort ranks them all.
    offsets = (counts.max() + 1) * np.arange(len(counts))[:, None]
    first, others = _centred_ranks(quality), _centred_ranks(counts + offsets)
    with np.errstate(invalid="ignore"):
        return others @ first / np.sqrt((first @ first) * (others**2).sum(1))


def _centred_ranks(values: np.ndarray) -> FloatArray:
    """Twice each value's rank less its row's mean of that. Equal values share their ranks."""
    ordered = np.sort(values).ravel()
    ranks = ordered.searchsorted(values) + ordered.searchsorted(values, "right")
    return ranks - ranks.mean(-1, keepdims=True)
