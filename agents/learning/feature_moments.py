"""The means and second moments of the features that a ranker has seen, which give their units."""

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray
from popbias_gym._numba.kernel import KernelState
from popbias_gym.model.canonical_correlation import smallest_rho

# Every user is counted at first, and later one in so many rounds.
FIRST_USERS, _STRIDE = 32, 64
# Of a long catalogue, each such user gives about this many items, in turn.
_ITEMS = 256


class FeatureMoments(KernelState):
    """Sums over a sample of users, and over all items.

    Attributes:
        sums: Σ v·vᵀ for v = (1, x_q, x_p).
        complete: Whether every feature has been seen to differ from 0.
        next_look: The next round whose user may have to be counted.
    """

    def __init__(self, n_items: int, n_quality: int, n_popularity: int) -> None:
        self._n_items, self._n_quality = n_items, n_quality
        self.sums, self.complete = np.zeros((1 + n_quality + n_popularity,) * 2), False
        self.next_look = 0
        self.refresh()

    def refresh(self) -> None:
        """Note how many users `sums` holds, and the features that have been 0 throughout."""
        self.n_users = float(self.sums[0, 0]) / self._n_items
        if not self.complete:
            self._unseen = np.flatnonzero(self.sums.diagonal()[1:] == 0)
            self.complete = bool(self.n_users) and not len(self._unseen)

    def add(self, quality: FeatureArray, popularity: FeatureArray, weight: float = 1.0) -> None:
        """Count these rows of features."""
        rows = np.concatenate([np.ones((len(quality), 1)), quality, popularity], axis=1)
        self.sums += weight * (rows.T @ rows)
        self.refresh()

    def add_sample(self, quality: FeatureArray, popularity: FeatureArray) -> None:
        """Count one user, by a sample of the items if they are many."""
        step = max(self._n_items // _ITEMS, 1)
        items = slice(round(self.n_users) % step, None, step)
        self.add(quality[items], popularity[items], self._n_items / len(quality[items]))

    def wants(self, round_index: int) -> bool:
        """Whether this round's user belongs to the sample."""
        return self.n_users < FIRST_USERS or round_index % _STRIDE == 0

    def schedule(self, round_index: int) -> None:
        """Set `next_look`, after this round's."""
        stride = _STRIDE if self.complete and self.n_users >= FIRST_USERS else 1
        self.next_look = round_index + stride - round_index % stride

    def shows_new_feature(self, quality: FeatureArray, popularity: FeatureArray) -> bool:
        """Whether this is the first user, or the first for whom some feature is not 0."""
        return not self.n_users or bool(np.hstack([quality, popularity])[:, self._unseen].any())

    def means(self) -> FloatArray:
        """Each feature's mean, quality features first."""
        return self.sums[0, 1:] / (self.sums[0, 0] or 1)

    def mean_squares(self) -> FloatArray:
        """Each feature's mean square; 1 for a feature that has been 0 throughout."""
        squares = self.sums.diagonal()[1:] / (self.sums[0, 0] or 1)
        return np.where(squares > 0, squares, 1.0)

    def rho(self) -> float:
        """ρ_min of the paper's Assumption 5, or NaN while the sample is too small to tell."""
        if self.n_users < FIRST_USERS or self.sums[0, 0] < 4 * len(self.sums):
            return float("nan")
        return smallest_rho(self.sums[1:, 1:], self._n_quality)
