"""How high a table of scores ranks the items of ratings that it never saw."""

import numpy as np
from scipy import sparse

from popbias_gym._checks import FlagArray, FloatArray
from popbias_gym.worlds.factorisation import Factors, Split

# Ratings × items that are compared; past it, the ratings are a sample.
_MAX_COMPARISONS = 2**23


def is_liked(ratings: FloatArray, train: sparse.csr_array) -> FlagArray:
    """A like is a rating of at least the mean, which with implicit feedback is every choice."""
    return ratings >= train.data.mean()


class HeldOutRatings:
    """A split's held-out ratings of `items`. Each competes with the items its user had not rated.

    The `quality` that the methods take has a row of item factors for each of `items`, and they
    return a value for each rating.

    Attributes:
        is_liked: Which of the ratings are likes.
        most_popular: Each item's number of training ratings, as a table of quality.
    """

    def __init__(self, split: Split, items: np.ndarray) -> None:
        held_out = split.held_out
        used = np.flatnonzero(np.isin(held_out.col, items))
        used = used[:: 1 + len(used) * len(items) // _MAX_COMPARISONS]
        self.is_liked = is_liked(held_out.data[used], split.train)
        self._users, self._rows = np.unique(held_out.row[used], return_inverse=True)
        self._columns = np.searchsorted(items, held_out.col[used])
        train = split.train[:, items]
        self._rated = train[self._users].tocoo().coords
        counts = np.bincount(train.indices, minlength=len(items))
        self.most_popular = Factors(np.ones((train.shape[0], 1)), counts[:, None].astype(float))

    def hits(self, quality: Factors, length: int) -> FloatArray:
        """The chance that the item is in its user's top `length`, ties falling by lot."""
        above, tied = self._places(quality)
        return np.clip((length - above) / tied, 0, 1)

    def discounts(self, quality: Factors) -> FloatArray:
        """The discount of DCG, 1 / log₂(rank + 1); tied items share their mean rank."""
        above, tied = self._places(quality)
        return 1 / np.log2(above + (tied + 1) / 2 + 1)

    def _places(self, quality: Factors) -> tuple[np.ndarray, np.ndarray]:
        """How many items outscore each held-out one, and how many tie with it, itself included."""
        scores = (quality.users[self._users] @ quality.items.T).astype(np.float32)
        scores[self._rated] = -np.inf
        rivals, own = scores[self._rows], scores[self._rows, self._columns, None]
        return np.count_nonzero(rivals > own, axis=1), np.count_nonzero(rivals == own, axis=1)
