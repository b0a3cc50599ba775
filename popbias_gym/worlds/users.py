"""Populations of users. A user is a pair of feature arrays, (N, d_q) and (N, d_p)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import kernel, prefill
from popbias_gym._limits import MAX_FEATURES
from popbias_gym.model.draws import USER, random_bits, round_stream, uniform
from popbias_gym.worlds.frozen import Frozen

Features = tuple[FeatureArray, FeatureArray]


class Users(Frozen, ABC):
    """A distribution over users."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int, int]:
        """N, d_q and d_p."""

    @property
    @abstractmethod
    def bounds(self) -> tuple[float, float]:
        """Limits on the size of a quality and of a popularity feature, the same at every seed."""

    @abstractmethod
    def draw(self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray) -> None:
        """Write the user of each (key, round) in `clocks` (B, 2) into arrays of shape (B, N, d)."""

    def bind(
        self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray
    ) -> Callable[[], None]:
        """`draw` on the same arrays again and again, as quickly as it can be called."""
        return partial(self.draw, clocks, quality, popularity)

    @abstractmethod
    def mean_quality_features(self) -> FeatureArray:
        """The average user's quality features, shape (N, d_q)."""

    @abstractmethod
    def largest_ceiling(self, phi: FloatArray) -> float:
        """The largest x_p·φ over users and items, for φ of shape (d_p,)."""

    def empty_features(self, count: int) -> Features:
        """Arrays for `draw` to fill."""
        n_items, *widths = self.sizes
        _checks.fits_in_memory("users × items × features", count * n_items * sum(widths))
        quality, popularity = (np.zeros((count, n_items, width), np.float32) for width in widths)
        return quality, popularity

    def sample(self, count: int, seed: int = 0) -> Features:
        """Features of `count` users, shapes (count, N, d_q) and (count, N, d_p)."""
        features = self.empty_features(count)
        self.draw(np.column_stack([np.full(count, seed, np.int64), np.arange(count)]), *features)
        return features


@dataclass(frozen=True, eq=False)
class SyntheticUsers(Users):
    """Endless users, each a blend of the items' own traits and fresh uniform draws.

    On a unit scale, with w the diversity and k the confounding,
    f = (1−w)·quality_traits + w·draw and h = (1−k)·((1−w)·popularity_traits + w·draw) + k·f.
    The features are the first d_q columns of f and the first d_p columns of h, rescaled.

    Attributes:
        quality_traits: Within [0, 1], shape (N, max(d_q, d_p)); `popularity_traits` likewise.
        signed: x_q = 2f − 1 and x_p = h if true; otherwise each is divided by √d, as in the paper.
    """

    quality_traits: FeatureArray
    popularity_traits: FeatureArray
    n_quality_features: int
    n_popularity_features: int
    diversity: float
    confounding: float
    signed: bool

    def __post_init__(self) -> None:
        for name in ("quality_traits", "popularity_traits"):
            self._set(**{name: _checks.array(name, getattr(self, name), 2, 0, np.float32)})
        for name in ("n_quality_features", "n_popularity_features"):
            self._set(**{name: _checks.whole_number(name, getattr(self, name), 0, MAX_FEATURES)})
        self._set(
            diversity=_checks.number("user_diversity", self.diversity, 0, 1),
            confounding=_checks.number("confounding", self.confounding, 0, 1),
        )
        shape = (self.sizes[0], max(self.sizes[1:]))
        if self.quality_traits.shape != shape or self.popularity_traits.shape != shape:
            raise ValueError(f"quality_traits and popularity_traits both need shape {shape}")

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.quality_traits), self.n_quality_features, self.n_popularity_features

    @property
    def bounds(self) -> tuple[float, float]:
        return 1.0, 1.0

    @cached_property
    def _recipe(self) -> FeatureArray:
        """w, k, the scale and shift of x_q, and the scale of x_p."""
        quality, popularity = (max(width, 1) ** -0.5 for width in self.sizes[1:])
        scaling = (2, -1, 1) if self.signed else (quality, 0, popularity)
        return np.array([self.diversity, self.confounding, *scaling], np.float32)

    def bind(
        self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray
    ) -> Callable[[], None]:
        if quality.shape != popularity.shape:
            return super().bind(clocks, quality, popularity)
        traits = self.quality_traits, self.popularity_traits
        return prefill(_blend, clocks, *traits, self._recipe, quality, popularity)

    def draw(self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray) -> None:
        wide = np.empty((2, len(clocks), *self.quality_traits.shape), np.float32)
        _blend(clocks, self.quality_traits, self.popularity_traits, self._recipe, *wide)
        quality[:] = wide[0, ..., : self.n_quality_features]
        popularity[:] = wide[1, ..., : self.n_popularity_features]

    def mean_quality_features(self) -> FeatureArray:
        diversity, _, scale, shift, _ = self._recipe
        traits = self.quality_traits[:, : self.n_quality_features]
        return (((1 - diversity) * traits + diversity / 2) * scale + shift).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float(np.maximum(phi, 0).sum()) * float(self._recipe[-1])


@kernel
def _blend(
    clocks: IntArray,
    quality_traits: FeatureArray,
    popularity_traits: FeatureArray,
    recipe: FeatureArray,
    quality: FeatureArray,
    popularity: FeatureArray,
) -> None:
    w, k, scale, shift, popularity_scale = recipe[0], recipe[1], recipe[2], recipe[3], recipe[4]
    one, unit = np.float32(1), np.float32(2.0**-24)
    own_f, own_h = quality_traits.ravel(), popularity_traits.ravel()
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], USER)
        x_q, x_p = quality[episode].ravel(), popularity[episode].ravel()
        for j in range(len(own_f)):
            # One 64-bit draw gives both float32 uniforms.
            bits = random_bits(stream, j)
            fresh_f = np.float32(np.int32(bits >> np.uint64(40))) * unit
            fresh_h = np.float32(np.int32(bits & np.uint64(0xFFFFFF))) * unit
            f = (one - w) * own_f[j] + w * fresh_f
            h = (one - k) * ((one - w) * own_h[j] + w * fresh_h) + k * f
            x_q[j] = (f if f < one else one) * scale + shift
            x_p[j] = (h if h < one else one) * popularity_scale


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

    def draw(self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray) -> None:
        users = _pick(clocks, len(self.quality_features))
        self.quality_features.take(users, 0, quality, "clip")
        self.popularity_features.take(users, 0, popularity, "clip")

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

    def draw(self, clocks: IntArray, quality: FeatureArray, popularity: FeatureArray) -> None:
        users = _pick(clocks, len(self.user_factors))
        _multiply(self.user_factors[users], self.item_factors, self.rotation, quality)
        popularity[:] = self.popularity_features

    def mean_quality_features(self) -> FeatureArray:
        return (self.user_factors.mean(0) * self.item_factors @ self.rotation).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float((self.popularity_features @ phi).max())


def _bound(values: FeatureArray | FloatArray) -> float:
    return float(np.ceil(max(values.max(initial=1), -values.min(initial=0))))


@kernel
def _pick(clocks: IntArray, n_users: int) -> IntArray:
    users = np.empty(len(clocks), np.int64)
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], USER)
        users[episode] = int(uniform(stream, 0) * n_users)
    return users


@kernel
def _multiply(
    users: FloatArray, items: FloatArray, rotation: FloatArray, quality: FeatureArray
) -> None:
    # A loop, as BLAS rounds differently from one machine or batch size to the next.
    for episode in range(len(users)):
        for item in range(len(items)):
            for j in range(len(rotation)):
                total = 0.0
                for k in range(len(rotation)):
                    total += users[episode, k] * items[item, k] * rotation[k, j]
                quality[episode, item, j] = total
