"""The features that items had in the rounds that did not show them.

A log has none, so they are borrowed from the item's other rows. If the logged ranker chose items by
their features, those rows are the item at its best. Each is therefore weighted by the odds against
its having been shown, which makes the borrowed rows stand for the rounds that passed the item over.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.model.draws import random_bits, uniform

# The rows that each item may borrow from, in any one world.
_POOL = 128
# Slates are sorted by features if places correlate with them by this many standard errors.
_EVIDENCE = 4.5
# Features belong to a pair of user and item if this share of the pair's later rows repeat them.
_STABLE_SHARE = 0.9
_BINS, _STEPS = 8, 100


class Lenders(NamedTuple):
    """Where each round finds each item's features.

    Attributes:
        features: Of each logged row, shape (rows, d).
        is_shared: Whether a feature is the same for all items of a round, shape (d,).
        pool: Rows for each item to draw from, shape (N, K). K is 1 if no feature varies.
        starts: As in the log, as are `items` and `users`.
        user_starts: User u knows the rows `user_rows[user_starts[u]:user_starts[u + 1]]`.
    """

    features: FeatureArray
    is_shared: FlagArray
    pool: IntArray
    starts: IntArray
    items: IntArray
    users: IntArray
    user_starts: IntArray
    user_rows: IntArray


class UnshownFeatures:
    """How to borrow in one log.

    Args:
        appeal: What each feature adds to each row's log-odds, for a unit of it; shape (d,).

    Attributes:
        vary: Whether any item's features differ between its rows.
        are_targeted: Whether the logged ranker chose items by such features.
        are_known: Whether users' ids or propensities tell what that choice hides.
    """

    def __init__(self, log: SlateLog, appeal: FloatArray, is_personalised: bool) -> None:
        self._log, features, rounds = log, log.features, log.round_of_row
        firsts = np.unique(log.items, return_index=True)[1]
        self.vary = bool((features != features[firsts][log.items]).any())
        self._is_shared = (features == features[log.starts[rounds]]).all(0) & (log.sizes.max() > 1)
        scores = features[:, ~self._is_shared] @ appeal[~self._is_shared]
        own = scores - (np.bincount(log.items, scores) / np.bincount(log.items))[log.items]
        self.are_targeted = bool(
            np.abs(own).max() > 1e-9 and (is_personalised or _is_sorted_by(own, log))
        )
        self.are_known, self._weights = True, np.ones(len(log.items))
        self._user_rows = np.empty(0, np.int64)
        if not self.are_targeted:
            return
        if (showings := self._showings_of_pairs()) is not None:
            # The pairs never shown resemble those shown least often (Good and Turing).
            least = pd.Series(showings).groupby(log.items).transform("min").to_numpy()
            self._weights = 1.0 * (showings == least)
        elif log.propensities is not None and np.ptp(log.propensities) > 0:
            self._weights = _odds_against(log, 1 / log.propensities)
        else:
            self.are_known, self._weights = False, _odds_against(log, _random_shares(log, scores))

    def lenders(self, features: FeatureArray, rng: np.random.Generator) -> Lenders:
        """With a fresh pool. `features` are the log's, on any scale."""
        log, size = self._log, _POOL if self.vary else 1
        by_item = np.argsort(log.items, kind="stable")
        shares = (self._weights / np.bincount(log.items, self._weights)[log.items])[by_item]
        places = (np.arange(size) + rng.uniform(0.01, 0.99)) / size
        pool = by_item[
            np.searchsorted(shares.cumsum(), np.arange(len(log.item_ids))[:, None] + places)
        ]
        users = np.repeat(log.users, log.sizes)[self._user_rows]
        user_starts = np.searchsorted(users, np.arange(len(log.user_ids) + 1))
        starts, items, ids = (np.asarray(x, np.int64) for x in (log.starts, log.items, log.users))
        return Lenders(
            features, self._is_shared, pool, starts, items, ids, user_starts, self._user_rows
        )

    def _showings_of_pairs(self) -> IntArray | None:
        """How often each row's user was shown its item; None unless that fixes the features."""
        log = self._log
        users = np.repeat(log.users.astype(np.int64), log.sizes)
        keys = np.where(
            users < 0, -1 - np.arange(len(users)), users * len(log.item_ids) + log.items
        )
        _, firsts, pairs, sizes = np.unique(keys, True, True, True)
        features = log.features[:, ~self._is_shared]
        repeats = (features == features[firsts][pairs]).all(1).sum() - len(firsts)
        if not repeats > _STABLE_SHARE * (len(keys) - len(firsts)) > 0:
            return None
        self._user_rows = firsts[users[firsts] >= 0]
        return sizes[pairs]


@lean_kernel
def fill_features(lenders: Lenders, index: int, stream: np.uint64, features: FeatureArray) -> None:
    """Fill `features` (N, d) with those of every item in the logged round `index`."""
    logged, pool, user = lenders.features, lenders.pool, lenders.users[index]
    first, width = lenders.starts[index], logged.shape[1]
    for item in range(len(pool)):
        # Keyed by a row and not by the item, so that the names of items change nothing.
        row = pool[item, int(uniform(random_bits(stream, index), pool[item, 0]) * pool.shape[1])]
        for column in range(width):
            features[item, column] = logged[row, column]
    if user >= 0:
        for row in lenders.user_rows[lenders.user_starts[user] : lenders.user_starts[user + 1]]:
            for column in range(width):
                features[lenders.items[row], column] = logged[row, column]
    for column in range(width):
        for row in range(first, lenders.starts[index + 1]):
            features[lenders.items[row], column] = logged[row, column]
        for item in range(len(pool) * lenders.is_shared[column]):
            features[item, column] = logged[first, column]


def _is_sorted_by(scores: FloatArray, log: SlateLog) -> bool:
    places = (log.slots - np.repeat(log.sizes - 1, log.sizes) / 2) * ~np.isnan(log.positions)
    products = np.add.reduceat(places * scores, log.starts[:-1])
    return bool(abs(products.sum()) > _EVIDENCE * np.linalg.norm(products))


def _odds_against(log: SlateLog, rarity: FloatArray) -> FloatArray:
    """Of each row's being shown, if its chance within its item is inverse to its `rarity`."""
    showings = np.bincount(log.items)
    relative = rarity / (np.bincount(log.items, rarity) / showings)[log.items]
    return np.maximum(relative * log.n_rounds / showings[log.items] - 1, 1e-3)


def _random_shares(log: SlateLog, scores: FloatArray) -> FloatArray:
    """For each row, the share of those with a like score that come from slates not chosen by it.

    Slates are a mixture of two classes, fitted by EM. Scores in a chosen slate depend on the place,
    and those in the others do not.
    """
    edges = np.unique(np.quantile(scores, np.linspace(0, 1, _BINS + 1)))
    bins, slots = np.searchsorted(edges, scores), np.minimum(log.slots, _BINS)
    cells, size, firsts = slots * len(edges) + bins, len(edges), log.starts[:-1]
    means = np.add.reduceat(scores, firsts) / log.sizes
    is_random = np.where(means <= np.quantile(means, 0.1), 0.9, 0.05)
    for _ in range(_STEPS):
        by_row = np.repeat(is_random, log.sizes)
        usual = np.bincount(bins, by_row, size) + 0.5
        chosen = np.bincount(cells, 1 - by_row, (_BINS + 1) * size).reshape(-1, size) + 0.5
        ratios = np.log(chosen / chosen.sum(1, keepdims=True) / (usual / usual.sum())).ravel()
        odds = np.exp(np.add.reduceat(ratios[cells], firsts).clip(-50, 50))
        is_random = 1 / (1 + odds * (1 - is_random.mean()) / is_random.mean())
    return (usual / np.maximum(np.bincount(bins, None, size), 1))[bins]
