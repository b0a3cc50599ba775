"""Metrics that follow users who return, as functions of arrays.

Shapes are as in `over_items.py`. `user` (T,) holds the user of each round, numbered from 0.
"""

import math

import numpy as np
from scipy.special import rel_entr

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel

NO_GROUP, NICHE, MIDDLE, MAINSTREAM = range(-1, 3)

# Overlaps lie in [0, 1], so a mean over this many pairs has a standard error of 0.005 at most.
MAX_PAIRS = 10_000


def totals_by_user(user: IntArray, values: IntArray) -> IntArray:
    """The sum of `values` (T, k) over the same user's rounds, up to and with each round."""
    order = np.argsort(user, kind="stable")
    sums = values[order].cumsum(0)
    first = user[order].searchsorted(user[order])
    totals = np.empty_like(sums)
    totals[order] = sums - (sums - values[order])[first]
    return totals


def mean_over_users(user: IntArray, values: FloatArray, ends: IntArray) -> FloatArray:
    """At the end of each window, the mean of every user's latest row of `values` (T, k).

    Rows with NaN are skipped. The shape is (len(ends), k), with NaN until a user has a row.
    """
    rounds = np.flatnonzero(~np.isnan(values).any(1))
    rounds = rounds[np.argsort(user[rounds], kind="stable")]
    is_first = np.diff(user[rounds], prepend=-1) != 0
    # Each row takes the place of the same user's row before, so the sum changes by the difference.
    rows = np.column_stack([values[rounds], np.ones(len(rounds))])
    changes = np.zeros((len(user), rows.shape[1]))
    changes[rounds] = np.where(is_first[:, None], rows, rows - np.roll(rows, 1, axis=0))
    sums = changes.cumsum(0)[ends - 1]
    return ratio(sums[:, :-1], sums[:, -1:])


def ratio(above: np.ndarray, below: np.ndarray) -> FloatArray:
    """`above / below`, and NaN where `below` is 0."""
    return above / np.where(below == 0, np.nan, below)


def jensen_shannon(shares: FloatArray, other_shares: FloatArray) -> FloatArray:
    """The Jensen-Shannon divergence of each pair of rows in bits: 0 if equal, 1 if disjoint."""
    middle = (shares + other_shares) / 2
    return (rel_entr(shares, middle) + rel_entr(other_shares, middle)).sum(-1) / (2 * math.log(2))


def user_pairs(n_users: int) -> tuple[IntArray, IntArray]:
    """Every pair of two users, or if there are more than `MAX_PAIRS`, always the same sample."""
    if math.comb(n_users, 2) <= MAX_PAIRS:
        first, second = np.triu_indices(n_users, 1)
        return first, second
    rng = np.random.default_rng(0)
    first = rng.integers(n_users, size=MAX_PAIRS)
    return first, (first + rng.integers(1, n_users, size=MAX_PAIRS)) % n_users


def mean_overlap(user: IntArray, chosen: IntArray, ends: IntArray) -> FloatArray:
    """At the end of each window, the mean Jaccard index of two users' sets of selections.

    The mean is over `user_pairs` of those in `user`. Two empty sets count as 0.
    """
    users, user = np.unique(user, return_inverse=True)
    if len(users) < 2:
        return np.full(len(ends), np.nan)
    rounds, positions = np.nonzero(chosen >= 0)
    n_items = max(chosen.max(), 0) + 1
    cells, first = np.unique(user[rounds] * n_items + chosen[rounds, positions], return_index=True)
    starts = cells.searchsorted(np.arange(len(users) + 1) * n_items)
    windows = ends.searchsorted(rounds[first], side="right")
    pairs, total = np.array(user_pairs(len(users))), np.zeros(len(ends))
    _add_overlaps(
        pairs, starts, cells % n_items, windows, np.zeros((2, len(ends)), np.int64), total
    )
    return total / pairs.shape[1]


@lean_kernel
def _add_overlaps(
    pairs: IntArray,
    starts: IntArray,
    items: IntArray,
    windows: IntArray,
    added: IntArray,
    total: FloatArray,
) -> None:
    """Add each pair's Jaccard index at the end of each window to `total`.

    Args:
        items: Each user's selections in order of id, from that user's place in `starts`.
        windows: The window in which each was first made.
        added: Zeros, for the items that join an intersection and either set in each window.
    """
    for pair in range(pairs.shape[1]):
        one, one_end = starts[pairs[0, pair]], starts[pairs[0, pair] + 1]
        other, other_end = starts[pairs[1, pair]], starts[pairs[1, pair] + 1]
        here, there, n_common = one, other, 0
        while here < one_end and there < other_end:
            left, right = items[here], items[there]
            if left == right:
                added[0, max(windows[here], windows[there])] += 1
                n_common += 1
            here, there = here + (left <= right), there + (right <= left)
        if not n_common:
            continue
        for here in range(one, one_end):
            added[1, windows[here]] += 1
        for there in range(other, other_end):
            added[1, windows[there]] += 1
        common = both = 0
        for window in range(len(total)):
            common, both = common + added[0, window], both + added[1, window]
            total[window] += common / max(both - common, 1)
            added[0, window] = added[1, window] = 0


def taste_groups(user: IntArray, item: IntArray, has_arrived: FlagArray) -> IntArray:
    """Each user's group, in the shape of `has_arrived`, from a list of selections as (user, item).

    Those who arrived are ordered by the mean popularity of what they selected, which is counted in
    the whole list. The lowest fifth is `NICHE`, and the highest `MAINSTREAM`. A user without a
    selection has `NO_GROUP`.
    """
    n_users = len(has_arrived)
    sizes = np.bincount(user, minlength=n_users)
    known = np.flatnonzero((sizes > 0) & has_arrived)
    popularity = np.bincount(user, np.bincount(item)[item], n_users)[known] / sizes[known]
    ordered, fifth = known[np.argsort(popularity, kind="stable")], round(len(known) / 5)
    groups = np.full(n_users, NO_GROUP)
    groups[ordered] = np.repeat([NICHE, MIDDLE, MAINSTREAM], [fifth, len(known) - 2 * fifth, fifth])
    return groups
