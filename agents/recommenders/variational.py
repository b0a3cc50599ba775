"""A Gaussian posterior for every user's and item's vector, under the position-based click model.

A pair's attraction is σ(user · item). Each sweep replaces each pair's likelihood by a Gaussian in
that product, and then updates all items and all users in turn, as in variational Bayes.
"""

from typing import NamedTuple

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._numba.kernel import reordering_kernel

SELECTED = -1.0

# The mean of σ(z) for a Gaussian z is close to σ(mean / √(1 + π/8 × variance)) (MacKay, 1992).
_MODERATION = np.float32(np.pi / 8)
# The likelihood of an unselected pair is not log-concave; its curvature is kept above this multiple
# of its squared slope.
_MIN_CURVATURE = np.float32(0.3)
# How far a mean moves to its update, and the weight of the data in the learnt prior's covariance.
_STEP, _PRIOR_LEARNING = 0.9, 0.9
# Prior variances of a user's bias, an item's bias, and the coordinate near 1 that multiplies each.
_USER_BIAS, _ITEM_BIAS, _CONSTANT = 0.1, 2.0, 0.03
# The k-th factor starts with a prior variance of 1 / k^this.
_DECAY = 0.6


class Evidence(NamedTuple):
    """What is known of some user-item pairs.

    Attributes:
        unexamined: The chance that the user never looked at the item, or else `SELECTED`.
        counts: The item's selections when it was shown; 0 where several showings are merged.
    """

    user: IntArray
    item: IntArray
    unexamined: FeatureArray
    counts: FeatureArray


class Gaussians:
    """The posteriors of all users, or of all items, and their common prior.

    Attributes:
        moments: A row each: the mean, then the upper triangle of the second moment.
        doubled: The same with off-diagonal entries doubled, so that its product with the other
            side's `moments` holds the second moment of user · item.
    """

    def __init__(
        self, size: int, mean: FloatArray, variance: FloatArray, rng: np.random.Generator
    ) -> None:
        self.rank = len(mean)
        self._upper = np.triu_indices(self.rank)
        self._prior_mean = mean
        self._prior_covariance = self._first_covariance = np.diag(variance)
        # Random, to break the symmetry between factors.
        self.mean = mean + 0.3 * np.sqrt(variance) * rng.standard_normal((size, self.rank))
        self.covariance = np.tile(self._prior_covariance, (size, 1, 1))
        self._pack()

    def update(
        self, other: "Gaussians", rows: IntArray, columns: IntArray, *of_pairs: FeatureArray
    ) -> FeatureArray:
        """Update every posterior given the other side's, and then the prior (empirical Bayes).

        Args:
            rows: Each pair's id on this side, and `columns` on the other.
            of_pairs: `Evidence.unexamined`, and what is added to user · item in the logit.

        Returns:
            The slope and curvature of each pair's log-likelihood beforehand, shape (2, pairs).
        """
        sums, derivatives = _natural_parameters(
            self.doubled, other.moments, self.rank, rows, columns, *of_pairs
        )
        packed = np.zeros((self.rank, self.rank), np.int64)
        packed[self._upper] = np.arange(self.rank, sums.shape[1])
        prior_precision = np.linalg.inv(self._prior_covariance)
        self.covariance = np.linalg.inv(sums[:, np.maximum(packed, packed.T)] + prior_precision)
        precision_mean = sums[:, : self.rank] + prior_precision @ self._prior_mean
        self.mean += _STEP * (np.einsum("nij,nj->ni", self.covariance, precision_mean) - self.mean)
        self._prior_mean = self.mean.mean(0)
        learnt = np.cov(self.mean.T, bias=True) + self.covariance.mean(0)
        self._prior_covariance = learnt + (1 - _PRIOR_LEARNING) * (self._first_covariance - learnt)
        self._pack()
        return derivatives

    def _pack(self) -> None:
        row, column = self._upper
        second = self.covariance[:, row, column] + self.mean[:, row] * self.mean[:, column]
        self.moments = np.ascontiguousarray(np.hstack([self.mean, second]), np.float32)
        self.doubled = self.moments * np.float32(np.append(np.ones(self.rank), 2 - (row == column)))


class Posterior:
    """A vector of `factors` and a bias for each user and item. `logit` is a typical pair's."""

    def __init__(
        self, n_users: int, n_items: int, factors: int, logit: float, rng: np.random.Generator
    ) -> None:
        _checks.fits_in_memory(
            "(users + items) × factors²", (n_users + n_items) * (factors + 2) ** 2
        )
        self.shape = n_users, n_items
        zeros, variances = np.zeros(factors), np.arange(1, factors + 1) ** -_DECAY
        self.users = Gaussians(
            n_users, np.r_[1, logit, zeros], np.r_[_CONSTANT, _USER_BIAS, variances], rng
        )
        self.items = Gaussians(
            n_items, np.r_[0, 1, zeros], np.r_[_ITEM_BIAS, _CONSTANT, variances], rng
        )

    def sweep(self, evidence: Evidence, offset: FeatureArray) -> FeatureArray:
        """Update the items, then the users, as `Gaussians.update`. The ids must come from a log."""
        users, items, unexamined, _ = evidence
        self.items.update(self.users, items, users, unexamined, offset)
        return self.users.update(self.items, users, items, unexamined, offset)

    def logits(self, users: int | slice) -> tuple[FeatureArray, FeatureArray]:
        """The logit of each item's posterior mean attraction, and the factor that moderated it."""
        rank, own, items = self.users.rank, self.users.doubled[users], self.items.moments
        mean = own[..., :rank] @ items[:, :rank].T
        variance = np.maximum(own[..., rank:] @ items[:, rank:].T - mean * mean, 0)
        moderation = 1 / np.sqrt(1 + _MODERATION * variance)
        return mean * moderation, moderation

    def item_precision(self) -> FloatArray:
        """1 / the posterior variance of each item's logit for the average user."""
        average = self.users.mean.mean(0)
        return 1 / (self.items.covariance @ average @ average)


@reordering_kernel
def _natural_parameters(
    own: FeatureArray,
    other: FeatureArray,
    rank: int,
    rows: IntArray,
    columns: IntArray,
    unexamined: FeatureArray,
    offset: FeatureArray,
) -> tuple[FeatureArray, FeatureArray]:
    """What the pairs add to each row's precision × mean, and to its packed precision."""
    sums, zero, one = np.zeros_like(own), np.float32(0), np.float32(1)
    derivatives = np.empty((2, len(rows)), np.float32)
    for pair in range(len(rows)):
        row, column, mean, square = rows[pair], columns[pair], zero, zero
        for k in range(rank):
            mean += own[row, k] * other[column, k]
        own_second, other_second = own[row, rank:], other[column, rank:]
        precision = sums[row, rank:]
        for k in range(len(precision)):
            square += own_second[k] * other_second[k]
        moderation = one / np.sqrt(one + _MODERATION * max(square - mean * mean, zero))
        prior = one / (one + np.exp(-moderation * (mean + offset[pair])))
        unseen = unexamined[pair] * prior
        posterior = (
            one if unexamined[pair] < 0 else unseen / (unseen + np.float32(1.000001) - prior)
        )
        residual = posterior - prior
        information = prior * (one - prior) - posterior * (one - posterior)
        curvature = moderation**2 * max(information, _MIN_CURVATURE * residual**2)
        derivatives[0, pair], derivatives[1, pair] = moderation * residual, curvature
        precision_mean = curvature * mean + moderation * residual
        for k in range(rank):
            sums[row, k] += precision_mean * other[column, k]
        for k in range(len(precision)):
            precision[k] += curvature * other_second[k]
    return sums, derivatives
