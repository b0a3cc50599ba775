"""The items that were shown and not selected: as negative examples, and user by user."""

from functools import cached_property

import numpy as np

from popbias_gym import Log
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel

# A ratings file does not say what its users passed over, so each of its rows stands for this many
# showings of random items that the user did not select.
_ASSUMED_FOR_EACH_RATING = 5


def passed_over(log: Log) -> FlagArray:
    """Flags the rows that the user may have looked at, and did not select."""
    return ~log.selected & (log.examination > 0)


def negative_rows(log: Log, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    """The rows `passed_over` and their items, then those assumed for a ratings file's rows."""
    rows, (rated, assumed) = np.flatnonzero(passed_over(log)), _assumed_rows(log, rng)
    return np.append(rows, rated), np.append(log.item[rows], assumed)


def _assumed_rows(log: Log, rng: np.random.Generator) -> tuple[IntArray, IntArray]:
    rated = np.flatnonzero(log.position < 0).repeat(_ASSUMED_FOR_EACH_RATING)
    return rated, rng.integers(log.n_items, size=len(rated))


@lean_kernel
def _copy_flagged(users: IntArray, items: IntArray, flags: FlagArray, pairs: np.ndarray) -> None:
    """In one pass. At a million rows, NumPy's indexing would nearly double a fit's time."""
    size = 0
    for row in range(len(flags)):
        if flags[row]:
            pairs[size, 0], pairs[size, 1] = users[row], items[row]
            size += 1


class Negatives:
    """Draws negative examples: some of them random items, and the others from the flagged rows."""

    def __init__(
        self, log: Log, flags: FlagArray, random_share: float, rng: np.random.Generator
    ) -> None:
        self._log, self._random_share, self._rng = log, random_share, rng
        if random_share < 1:
            size, (rated, assumed) = np.count_nonzero(flags), _assumed_rows(log, rng)
            # Side by side and small, as they are read in random order.
            self._pairs = np.empty((size + len(rated), 2), np.int32)
            _copy_flagged(log.user, log.item, flags, self._pairs)
            self._pairs[size:, 0], self._pairs[size:, 1] = log.user[rated], assumed

    def for_anyone(self, users: IntArray, each: int) -> tuple[IntArray, IntArray]:
        """The users and items of `each` examples for each of `users`; rows may be anyone's."""
        n_random = round(self._random_share * each * len(users))
        n_rows = each * len(users) - n_random
        pairs: np.ndarray = np.empty((0, 2), np.int32)
        if n_rows and len(self._pairs):
            pairs = self._pairs.take(self._rng.integers(len(self._pairs), size=n_rows), axis=0)
        items = self._rng.integers(self._log.n_items, size=n_random)
        return np.append(pairs[:, 0], np.resize(users, n_random)), np.append(pairs[:, 1], items)

    def for_each(self, users: IntArray, each: int) -> IntArray:
        """Items of shape (each, users), from that user's own rows; random if there are none."""
        items = self._rng.integers(self._log.n_items, size=(each, len(users)))
        if self._random_share < 1:
            starts, own = self._by_user
            first, count = starts[users], starts[users + 1] - starts[users]
            is_own = (self._rng.random(items.shape) >= self._random_share) & (count > 0)
            places = first + (count * self._rng.random(items.shape)).astype(np.int64)
            items[is_own] = own[places[is_own]]
        return items

    @cached_property
    def _by_user(self) -> tuple[IntArray, np.ndarray]:
        """Where each user's items start, shape (users + 1,), and all the items in that order."""
        users, items = self._pairs.T
        starts = np.append(0, np.bincount(users, minlength=self._log.n_users).cumsum())
        return starts, items[np.argsort(users, kind="stable")]


class PassedOver:
    """For each user and item, Π(1 − examination) over the showings since the last selection.

    Args:
        strength: Scales each examination.
    """

    def __init__(self, strength: float = 1.0) -> None:
        self._strength = strength
        self._unexamined: dict[int, dict[int, float]] = {}

    def add(self, rows: Log) -> None:
        columns = (rows.user, rows.item, rows.selected, rows.examination)
        for user, item, selected, seen in zip(*(each.tolist() for each in columns), strict=True):
            chances = self._unexamined.setdefault(user, {})
            chances[item] = (
                1.0 if selected else chances.get(item, 1.0) * (1 - self._strength * seen)
            )

    def of_user(self, user: int) -> tuple[IntArray, FloatArray]:
        """The items shown to the user, and the chance that each was never looked at."""
        chances = self._unexamined.get(user, {})
        size = len(chances)
        return np.fromiter(chances, np.int64, size), np.fromiter(chances.values(), np.float64, size)
