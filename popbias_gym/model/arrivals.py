"""Who arrives: a kernel for each kind of population, which describes each episode's next user.

`worlds/users.py` says what each population is. The loops are written out, as BLAS rounds
differently from one machine or batch size to the next.
"""

from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, subroutine, threaded_kernel
from popbias_gym._numba.lanes import LANES, Lanes, load, repeat, store
from popbias_gym.model.draws import (
    NEW_ITEMS,
    STRIDE,
    USER,
    mixed,
    random_bits,
    round_stream,
    uniform,
)
from popbias_gym.model.scores import add_interactions, weigh_features


class UserBatch(NamedTuple):
    """The current user of each of B episodes. K is 1, M or M², by the form of the parameters.

    Attributes:
        ids: Shape (B, 2): a population's key and the user's id. Endless users go by their
            episode's key and their round.
        quality_features: Shape (B, N, d_q); `popularity_features` likewise.
        quality: The true scores, shape (B, K, N); `ceiling` likewise.
    """

    ids: IntArray
    quality_features: FeatureArray
    popularity_features: FeatureArray
    quality: FloatArray
    ceiling: FloatArray


class Weights(NamedTuple):
    """θ (K, d_q), φ (K, d_p), and the weights of products of features, (d_q,) or empty."""

    theta: FloatArray
    phi: FloatArray
    interaction: FloatArray


class Mixture(NamedTuple):
    """Synthetic users.

    Attributes:
        traits: The items' own, for quality and for popularity; shape (1 or B, 2, N·d).
        settings: Diversity, confounding, the scale and shift of x_q, and the scale of x_p.
    """

    traits: FeatureArray
    settings: FeatureArray


class LowRankUsers(NamedTuple):
    """Users of low rank r.

    Attributes:
        users: Shape (users, r).
        items: Shape (N, r).
        rotation: Shape (r, r), with columns of zeros up to a multiple of `LANES`.
        work: Scratch space, shape (5, as many columns).
    """

    users: FloatArray
    items: FloatArray
    rotation: FloatArray
    work: FloatArray


class SparseRows(NamedTuple):
    """A matrix in compressed sparse rows."""

    starts: IntArray
    columns: IntArray
    values: FloatArray


@threaded_kernel
def pick_users(clocks: IntArray, n_users: int, ids: IntArray) -> None:
    """Draw an id uniformly for each key and round in `clocks` (B, 2)."""
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], USER)
        ids[episode, 1] = int(uniform(stream, 0) * n_users)


@subroutine
def _score_quality(weights: Weights, batch: UserBatch, episode: int) -> None:
    features = batch.quality_features[episode]
    for block in range(len(weights.theta)):
        weigh_features(features, weights.theta[block], batch.quality[episode, block])
        add_interactions(features, weights.interaction, batch.quality[episode, block])


@subroutine
def _score(weights: Weights, batch: UserBatch, episode: int) -> None:
    _score_quality(weights, batch, episode)
    features = batch.popularity_features[episode]
    for block in range(len(weights.phi)):
        weigh_features(features, weights.phi[block], batch.ceiling[episode, block])


@threaded_kernel
def load_synthetic(mixture: Mixture, weights: Weights, batch: UserBatch) -> None:
    """Fill in synthetic users' features and scores."""
    settings, ids = _unpacked(mixture.settings), batch.ids
    for episode in range(len(ids)):
        stream = round_stream(ids[episode, 0], ids[episode, 1], USER)
        traits = mixture.traits[episode if len(mixture.traits) > 1 else 0]
        own_f, own_h = traits[0], traits[1]
        x_q, x_p = batch.quality_features[episode], batch.popularity_features[episode]
        if x_q.size == x_p.size:
            flat_q, flat_p = x_q.flat, x_p.flat
            for j in range(len(own_f)):
                stream += STRIDE
                flat_q[j], flat_p[j] = _features(settings, own_f[j], own_h[j], mixed(stream))
        else:
            for item in range(len(x_q)):
                _fill_item(settings, traits, stream, item, x_q[item], x_p[item])
        _score(weights, batch, episode)


@lean_kernel
def synthetic_pair_features(
    mixture: Mixture, key: int, pairs: IntArray, quality: FeatureArray, popularity: FeatureArray
) -> None:
    """Fill in the features, each (K, d), of K `pairs` of a user's id and an item."""
    settings = _unpacked(mixture.settings)
    for row in range(len(pairs)):
        stream = round_stream(key, pairs[row, 0], USER)
        _fill_item(
            settings, mixture.traits[0], stream, pairs[row, 1], quality[row], popularity[row]
        )


_Settings = tuple[np.float32, np.float32, np.float32, np.float32, np.float32]


@subroutine
def _unpacked(settings: FeatureArray) -> _Settings:
    return settings[0], settings[1], settings[2], settings[3], settings[4]


@subroutine
def _fill_item(
    settings: _Settings,
    traits: FeatureArray,
    stream: np.uint64,
    item: int,
    x_q: FeatureArray,
    x_p: FeatureArray,
) -> None:
    width = max(len(x_q), len(x_p))
    for k in range(width):
        j = item * width + k
        quality, popularity = _features(
            settings, traits[0, j], traits[1, j], random_bits(stream, j)
        )
        if k < len(x_q):
            x_q[k] = quality
        if k < len(x_p):
            x_p[k] = popularity


@subroutine
def _features(
    settings: _Settings, own_f: np.float32, own_h: np.float32, bits: np.uint64
) -> tuple[np.float32, np.float32]:
    w, k, scale, shift, popularity_scale = settings
    one = np.float32(1)
    fresh_f, fresh_h = _two_uniforms(bits)
    f = (one - w) * own_f + w * fresh_f
    h = (one - k) * ((one - w) * own_h + w * fresh_h) + k * f
    return (f if f < one else one) * scale + shift, (h if h < one else one) * popularity_scale


@subroutine
def _two_uniforms(bits: np.uint64) -> tuple[np.float32, np.float32]:
    unit = np.float32(2.0**-24)
    high, low = np.int32(bits >> np.uint64(40)), np.int32(bits & np.uint64(0xFFFFFF))
    return np.float32(high) * unit, np.float32(low) * unit


@threaded_kernel
def draw_new_items(
    clocks: IntArray, mixture: Mixture, age: FeatureArray, item_features: FeatureArray
) -> None:
    """Give each item of `age` (B, N) 0 new traits, and the average user's features (B, N, d_q)."""
    w, _, scale, shift, _ = _unpacked(mixture.settings)
    n_items = age.shape[1]
    width = mixture.traits.shape[2] // n_items
    for episode in range(len(clocks)):
        stream = round_stream(clocks[episode, 0], clocks[episode, 1], NEW_ITEMS)
        for item in range(n_items):
            for k in range(0 if age[episode, item] else width):
                j = item * width + k
                own_f, own_h = _two_uniforms(random_bits(stream, j))
                mixture.traits[episode, 0, j], mixture.traits[episode, 1, j] = own_f, own_h
                if k < item_features.shape[2]:
                    item_features[episode, item, k] = ((1 - w) * own_f + w / 2) * scale + shift


@threaded_kernel
def load_from_tables(
    tables: tuple[FeatureArray, FeatureArray], weights: Weights, batch: UserBatch
) -> None:
    """Copy users' features from tables of shape (users, N, d), and fill in their scores."""
    for episode in range(len(batch.ids)):
        user = batch.ids[episode, 1]
        _copy(tables[0][user], batch.quality_features[episode])
        _copy(tables[1][user], batch.popularity_features[episode])
        _score(weights, batch, episode)


@subroutine
def _copy(source: FeatureArray, target: FeatureArray) -> None:
    for k in range(source.size):
        target.flat[k] = source.flat[k]


@threaded_kernel
def load_from_factors(factors: LowRankUsers, weights: Weights, batch: UserBatch) -> None:
    """Fill in low-rank users' quality features and quality. Their ceilings never change."""
    users, items, rotation, work = factors
    n_items, rank = items.shape
    for episode in range(len(batch.ids)):
        user, features = users[batch.ids[episode, 1]], batch.quality_features[episode]
        # Four items at a time, so that no addition waits for the one before it.
        for first in range(0, n_items, 4):
            count = min(4, n_items - first)
            for i in range(count):
                for k in range(rank):
                    work[i, k] = user[k] * items[first + i, k]
            for column in range(0, rank, LANES):
                sums = _rotate(work, rotation, column)
                for i in range(count):
                    _store_columns(sums[i], features[first + i], column, work[4])
        _score_quality(weights, batch, episode)


@subroutine
def _rotate(rows: FloatArray, rotation: FloatArray, column: int) -> tuple[Lanes, ...]:
    """Eight columns of the product of four rows with the rotation."""
    a = b = c = d = repeat(0.0)
    for k in range(len(rotation)):
        turn = load(rotation, k * rotation.shape[1] + column)
        a, b = a + repeat(rows[0, k]) * turn, b + repeat(rows[1, k]) * turn
        c, d = c + repeat(rows[2, k]) * turn, d + repeat(rows[3, k]) * turn
    return a, b, c, d


@subroutine
def _store_columns(lanes: Lanes, row: FeatureArray, column: int, scratch: FloatArray) -> None:
    if column + LANES <= len(row):
        store(lanes, row, column)
        return
    store(lanes, scratch, 0)
    for k in range(len(row) - column):
        row[column + k] = scratch[k]


@threaded_kernel
def score_factored(
    users: FloatArray, theta: FloatArray, items: FloatArray, batch: UserBatch
) -> None:
    """Fill in quality alone. `items` is (r, N), and `theta` (K, r) has the rotation folded in."""
    for episode in range(len(batch.ids)):
        user = users[batch.ids[episode, 1]]
        for block in range(len(theta)):
            quality = batch.quality[episode, block]
            for item in range(len(quality)):
                quality[item] = 0.0
            whole = len(items) - len(items) % 4
            for k in range(0, whole, 4):  # Four factors a pass; the additions keep their order.
                w0, w1 = user[k] * theta[block, k], user[k + 1] * theta[block, k + 1]
                w2, w3 = user[k + 2] * theta[block, k + 2], user[k + 3] * theta[block, k + 3]
                f0, f1, f2, f3 = items[k], items[k + 1], items[k + 2], items[k + 3]
                for i in range(len(quality)):
                    quality[i] = quality[i] + w0 * f0[i] + w1 * f1[i] + w2 * f2[i] + w3 * f3[i]
            for k in range(whole, len(items)):
                weight, factor = user[k] * theta[block, k], items[k]
                for item in range(len(quality)):
                    quality[item] += weight * factor[item]


@threaded_kernel
def score_listed(rows: SparseRows, weight: float, ids: IntArray, scores: FloatArray) -> None:
    """Fill `scores` (B, 1, N) with `weight` times each user's row."""
    for episode in range(len(ids)):
        own, user = scores[episode, 0], ids[episode, 1]
        for item in range(len(own)):
            own[item] = 0.0
        for entry in range(rows.starts[user], rows.starts[user + 1]):
            own[rows.columns[entry]] = weight * rows.values[entry]
