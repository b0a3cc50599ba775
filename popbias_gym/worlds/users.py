"""Populations of users. A user is a pair of feature arrays, (N, d_q) and (N, d_p)."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_FEATURES, MAX_USERS
from popbias_gym._numba.kernel import prefill
from popbias_gym._numba.lanes import LANES
from popbias_gym.model import arrivals
from popbias_gym.model.arrivals import LowRankUsers, Mixture, UserBatch, Weights
from popbias_gym.model.scores import item_scores
from popbias_gym.worlds.frozen import Frozen

Features = tuple[FeatureArray, FeatureArray]
UserLoader = Callable[[UserBatch], None]


class Users(Frozen, ABC):
    """A distribution over users."""

    # The features that differ from user to user, which a loader writes at every call.
    PER_USER: ClassVar[tuple[str, ...]] = ("quality_features", "popularity_features")

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int, int]:
        """N, d_q and d_p."""

    @property
    @abstractmethod
    def count(self) -> int | None:
        """How many there are, or None if they are endless."""

    @property
    def bounds(self) -> tuple[float, float]:
        """Limits on the size of a quality and of a popularity feature, the same at every seed."""
        return 1.0, 1.0

    @abstractmethod
    def loader(self, weights: Weights, batch: UserBatch) -> UserLoader:
        """A quick function that fills in `batch` for the users that `batch.ids` then names.

        It must be called on `batch`, or on a copy with other arrays for the `PER_USER` features.
        """

    def needs_features(self, weights: Weights) -> bool:
        """Whether scores can be had only by way of a user's features."""
        return True

    @abstractmethod
    def pair_features(self, pairs: IntArray) -> tuple[np.ndarray, np.ndarray]:
        """The features, (K, d_q) and (K, d_p), of K pairs of a user's id and an item."""

    @abstractmethod
    def mean_quality_features(self) -> FeatureArray:
        """The average user's quality features, shape (N, d_q)."""

    @abstractmethod
    def largest_ceiling(self, phi: FloatArray) -> float:
        """The largest x_p·φ over users and items, for φ of shape (d_p,)."""

    def new_batch(self, count: int, weights: Weights, with_features: bool) -> UserBatch:
        """Arrays for a loader to fill. Features that are not needed get none."""
        n_items, *widths = self.sizes
        if not (with_features or self.needs_features(weights)):
            widths = [0, 0]
        _checks.fits_in_memory("users × items × features", count * n_items * sum(widths))
        _checks.fits_in_memory("users × items × scores", count * n_items * len(weights.theta))
        quality, popularity = (np.zeros((count, n_items, width), np.float32) for width in widths)
        ids = np.full((count, 2), (self._key, 0), np.int64)
        return UserBatch(
            ids, quality, popularity, *np.zeros((2, count, len(weights.theta), n_items))
        )

    def sample(self, count: int, seed: int = 0) -> Features:
        """Features of `count` users, shapes (count, N, d_q) and (count, N, d_p)."""
        return self._features(self._sampled_ids(count, seed))

    def features_of(self, ids: IntArray) -> Features:
        """As `sample`, for the members of a finite population that have these ids."""
        return self._features(np.column_stack([np.full(len(ids), self._key), ids]))

    def _features(self, ids: IntArray) -> Features:
        _, quality_width, popularity_width = self.sizes
        none = Weights(np.empty((0, quality_width)), np.empty((0, popularity_width)), np.empty(0))
        batch = self.new_batch(len(ids), none, with_features=True)._replace(ids=ids)
        self.loader(none, batch)(batch)
        return batch.quality_features, batch.popularity_features

    def representative_ids(self, count: int) -> IntArray:
        """`UserBatch.ids` of about `count` users. If there are fewer, each comes as often."""
        if self.count is None or self.count > count:
            return self._sampled_ids(count, 0)
        members = np.tile(np.arange(self.count), count // self.count)
        return np.column_stack([np.full(len(members), self._key), members])

    def _sampled_ids(self, count: int, seed: int) -> IntArray:
        """`UserBatch.ids` for the first rounds of the episode whose key is `seed`."""
        clocks = np.column_stack([np.full(count, seed, np.int64), np.arange(count)])
        if self.count is None:
            return clocks
        ids = np.full((count, 2), self._key, np.int64)
        arrivals.pick_users(clocks, self.count, ids)
        return ids

    @property
    def _key(self) -> int:
        """Fixes the draws that make each member of a finite population."""
        return 0


@dataclass(frozen=True, eq=False)
class SyntheticUsers(Users):
    """Users who are each a mixture of the items' own traits and fresh uniform draws.

    On a unit scale, with w the diversity and k the confounding,
    f = (1−w)·quality_traits + w·draw and h = (1−k)·((1−w)·popularity_traits + w·draw) + k·f.
    The features are the first d_q columns of f and the first d_p columns of h, rescaled.

    Attributes:
        quality_traits: Within [0, 1], shape (N, max(d_q, d_p)); `popularity_traits` likewise.
        signed: x_q = 2f − 1 and x_p = h if true; otherwise each is divided by √d, as in the paper.
        n_users: How many there are, each with draws that last; None for a new one in every round.
    """

    quality_traits: FeatureArray
    popularity_traits: FeatureArray
    n_quality_features: int
    n_popularity_features: int
    diversity: float
    confounding: float
    signed: bool
    n_users: int | None = None

    def __post_init__(self) -> None:
        for name in ("quality_traits", "popularity_traits"):
            self._set(**{name: _checks.array(name, getattr(self, name), 2, 0, np.float32)})
        for name in ("n_quality_features", "n_popularity_features"):
            self._set(**{name: _checks.whole_number(name, getattr(self, name), 0, MAX_FEATURES)})
        self._set(
            diversity=_checks.number("user_diversity", self.diversity, 0, 1),
            confounding=_checks.number("confounding", self.confounding, 0, 1),
        )
        if self.n_users is not None:
            self._set(n_users=_checks.whole_number("n_users", self.n_users, 1, MAX_USERS))
        shape = (self.sizes[0], max(self.sizes[1:]))
        if self.quality_traits.shape != shape or self.popularity_traits.shape != shape:
            raise ValueError(f"quality_traits and popularity_traits both need shape {shape}")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.quality_traits), self.n_quality_features, self.n_popularity_features

    @property
    def count(self) -> int | None:
        return self.n_users

    @property
    def _key(self) -> int:
        # The first item's traits follow the world's seed, and not its size.
        return zlib.crc32(self.quality_traits[0].astype("<f4").tobytes())

    @cached_property
    def _settings(self) -> FeatureArray:
        """w, k, the scale and shift of x_q, and the scale of x_p."""
        quality, popularity = (max(width, 1) ** -0.5 for width in self.sizes[1:])
        scaling = (2, -1, 1) if self.signed else (quality, 0, popularity)
        return np.array([self.diversity, self.confounding, *scaling], np.float32)

    @property
    def mixture(self) -> Mixture:
        """These users as the kernels take them."""
        traits = np.stack([self.quality_traits, self.popularity_traits])
        return Mixture(traits.reshape(1, 2, self.quality_traits.size), self._settings.copy())

    def loader(self, weights: Weights, batch: UserBatch) -> UserLoader:
        return prefill(arrivals.load_synthetic, self.mixture, weights, later=[batch])

    def pair_features(self, pairs: IntArray) -> Features:
        quality, popularity = (np.empty((len(pairs), d), np.float32) for d in self.sizes[1:])
        arrivals.synthetic_pair_features(self.mixture, self._key, pairs, quality, popularity)
        return quality, popularity

    def mean_quality_features(self) -> FeatureArray:
        diversity, _, scale, shift, _ = self._settings
        traits = self.quality_traits[:, : self.n_quality_features]
        return (((1 - diversity) * traits + diversity / 2) * scale + shift).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float(np.maximum(phi, 0).sum()) * float(self._settings[-1])


@dataclass(frozen=True, eq=False)
class TableUsers(Users):
    """A finite set of users, drawn uniformly. Both tables have shape (users, N, d)."""

    quality_features: FeatureArray
    popularity_features: FeatureArray

    def __post_init__(self) -> None:
        for name in ("quality_features", "popularity_features"):
            self._set(**{name: _checks.array(name, getattr(self, name), 3, dtype=np.float32)})
        quality, popularity = self.quality_features.shape, self.popularity_features.shape
        if quality[:2] != popularity[:2] or quality[0] == 0:
            raise ValueError(
                f"quality_features has shape {quality} and popularity_features {popularity}; "
                "both need (users, items, d), with the same items and the same users, at least one"
            )

    @property
    def sizes(self) -> tuple[int, int, int]:
        _, n_items, width = self.quality_features.shape
        return n_items, width, self.popularity_features.shape[2]

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return _bound(self.quality_features), _bound(self.popularity_features)

    @property
    def count(self) -> int:
        return len(self.quality_features)

    def loader(self, weights: Weights, batch: UserBatch) -> UserLoader:
        tables = self.quality_features, self.popularity_features
        return prefill(arrivals.load_from_tables, tables, weights, later=[batch])

    def pair_features(self, pairs: IntArray) -> Features:
        users, items = pairs.T
        return self.quality_features[users, items], self.popularity_features[users, items]

    def mean_quality_features(self) -> FeatureArray:
        return self.quality_features.mean(0, dtype=np.float64).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float((self.popularity_features @ phi).max())


@dataclass(frozen=True, eq=False)
class FactorUsers(Users):
    """A finite set of users, drawn uniformly and stored as low-rank factors.

    User u's quality features for item i are `(user_factors[u] * item_factors[i]) @ rotation`.

    Attributes:
        user_factors: Shape (users, k).
        item_factors: Shape (N, k).
        rotation: Orthogonal, shape (k, k).
        popularity_features: The same for every user, shape (N, d_p).
    """

    PER_USER = ("quality_features",)

    user_factors: FloatArray
    item_factors: FloatArray
    rotation: FloatArray
    popularity_features: FeatureArray

    def __post_init__(self) -> None:
        for name in ("user_factors", "item_factors", "rotation"):
            self._set(**{name: _checks.array(name, getattr(self, name), 2)})
        shared = _checks.array("popularity_features", self.popularity_features, 2, dtype=np.float32)
        self._set(popularity_features=shared)
        n_users, rank = self.user_factors.shape
        if (
            n_users == 0
            or self.item_factors.shape != (len(shared), rank)
            or self.rotation.shape != (rank, rank)
            or not np.allclose(self.rotation @ self.rotation.T, np.eye(rank), atol=1e-5)
        ):
            raise ValueError(
                f"user_factors {self.user_factors.shape} need item_factors of shape "
                f"{(len(shared), rank)} and an orthogonal rotation of shape {(rank, rank)}"
            )

    @property
    def sizes(self) -> tuple[int, int, int]:
        n_items, rank = self.item_factors.shape
        return n_items, rank, self.popularity_features.shape[1]

    @cached_property
    def bounds(self) -> tuple[float, float]:
        # No rotation takes a coordinate past the vector's length; the excess covers rounding.
        largest = np.abs(self.user_factors).max(0) * self.item_factors
        lengths = np.linalg.norm(largest, axis=1) * 1.001
        return _bound(lengths), _bound(self.popularity_features)

    @property
    def count(self) -> int:
        return len(self.user_factors)

    def needs_features(self, weights: Weights) -> bool:
        return len(weights.interaction) > 0

    def loader(self, weights: Weights, batch: UserBatch) -> UserLoader:
        batch.ceiling[:] = item_scores(self.popularity_features.copy(), weights.phi)
        users, items = self.user_factors, self.item_factors
        if not batch.quality_features.size + batch.popularity_features.size:
            folded = item_scores(self.rotation.copy(), weights.theta)
            return prefill(arrivals.score_factored, users, folded, items.T.copy(), later=[batch])
        batch.popularity_features[:] = self.popularity_features
        rotation = np.pad(self.rotation, ((0, 0), (0, -len(self.rotation) % LANES)))
        factors = LowRankUsers(users, items, rotation, np.zeros((5, rotation.shape[1])))
        return prefill(arrivals.load_from_factors, factors, weights, later=[batch])

    def pair_features(self, pairs: IntArray) -> tuple[FloatArray, FeatureArray]:
        users, items = pairs.T
        products = self.user_factors[users] * self.item_factors[items]
        quality = item_scores(products, self.rotation.T.copy()).T.copy()
        return quality, self.popularity_features[items]

    def mean_quality_features(self) -> FeatureArray:
        return (self.user_factors.mean(0) * self.item_factors @ self.rotation).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float((self.popularity_features @ phi).max())


def _bound(values: FeatureArray | FloatArray) -> float:
    return float(np.ceil(max(values.max(initial=1), -values.min(initial=0))))
