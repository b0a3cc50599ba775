"""Every item's estimated scores for one user, and their posterior variances."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from agents.learning.linear_model import NO_INPUTS, Inputs, increment
from popbias_gym._checks import FeatureArray, FloatArray
from popbias_gym._numba.kernel import lean_kernel, prefill, subroutine
from popbias_gym._numba.lanes import LANES, Lanes, aligned_zeros, load, load_column, repeat, store
from popbias_gym.model.workspace import largest_magnitude, vector_exp

NO_COVARIANCE = np.empty((0, 0))

# An item that only fills a slate is judged as it will be after this many more selections.
_FILLER_SELECTIONS = 3
# Items that are scored at once. They lie along the rows, so that sums are vectorised over items.
_TILE = 2 * LANES
_Tile = tuple[Lanes, Lanes]
# The rows of what is summed for each.
_QUALITY, _CEILING, _TO_GAIN, _SATURATED, _WITH_QUALITY, _VARIANCE, _N_SUMS = range(7)


class ItemScores:
    """The scores for the latest user, each shaped as `best_slate` takes it.

    Args:
        width: The features of an item.
        n_slots: The items whose features act on one position.

    Attributes:
        fill: Overwrites the scores. It takes the arguments of `_score_items` from `inputs` on.
        utility: At saturation, as is `disposition`.
        to_gain: The popularity that an item has yet to gain.
        variance: That of its present disposition.
    """

    def __init__(
        self, shape: tuple[int, ...], width: int, n_slots: int, popularity_utility: float
    ) -> None:
        self._arguments = shape, width, n_slots, popularity_utility
        self._popularity_utility = popularity_utility
        # The last row is scratch space.
        self._rows = np.empty((5, *shape))
        self.utility, self.disposition, self.to_gain, self.variance, _ = self._rows
        rows = width + 2
        work = aligned_zeros(_N_SUMS, _TILE), aligned_zeros(rows, _TILE), np.zeros((rows, rows + 1))
        table = self._rows[:4].reshape(4, -1, shape[-1])
        later = NO_INPUTS, np.empty(0), NO_COVARIANCE, 0.0, 0.0
        self.fill = prefill(_score_items, table, *work, n_slots, popularity_utility, later=later)

    def __reduce__(self) -> tuple[Any, ...]:
        # Views do not survive a copy, and no score is kept from one round to the next.
        return type(self), self._arguments

    def lower_to_present(self) -> None:
        """Take from each item the popularity that it has yet to gain."""
        self.utility -= self._popularity_utility * self.to_gain
        self.disposition -= self.to_gain

    @cached_property
    def lower_fillers(self) -> Callable[[FloatArray, float], None]:
        """Takes the last two arguments of `_lower_fillers`. The scores must have shape (N,)."""
        return prefill(_lower_fillers, self._rows, later=(self.utility, 0.0))


@lean_kernel
def _lower_fillers(scores: FloatArray, psi: FloatArray, offset: float) -> None:
    """Lower the dispositions of the items that would only fill a slate.

    An item that adds to a slate's value will be shown until it saturates, so it is judged at its
    ceiling. Any other is there to draw few selections from the best, and is judged as it will be a
    few selections on. A slate's value is taken as that of the best item alone, at this `offset`.

    Args:
        scores: The four rows that `ItemScores` names, and one of scratch space.
    """
    utility, disposition, to_gain, alone = scores[0], scores[1], scores[2], scores[4]
    for item in range(len(utility)):
        alone[item] = max(utility[item], 0.0) / (1 + vector_exp(-disposition[item] - offset))
    value, soon = largest_magnitude(alone), _FILLER_SELECTIONS * increment(psi[-1])
    for item in range(len(utility)):
        excess = max(to_gain[item] - soon, 0.0)
        disposition[item] -= excess if utility[item] < value else 0.0


@lean_kernel
def _score_items(
    scores: FloatArray,
    sums: FloatArray,
    slopes: FloatArray,
    triangle: FloatArray,
    n_slots: int,
    popularity_utility: float,
    inputs: Inputs,
    psi: FloatArray,
    covariance: FloatArray,
    rising_optimism: float,
    saturated_optimism: float,
) -> None:
    """Fill `scores`, shape (4, K, N).

    Args:
        slopes: For the derivatives of a tile's dispositions. Its last row stays 0.
        triangle: For a block's covariance below the diagonal. The last column holds the diagonal.
        covariance: That of ψ, or `NO_COVARIANCE` where no variance is needed.
        rising_optimism: Raises the quality of an item below its ceiling by this many standard
            deviations of the part of it that the item's present disposition reveals.
        saturated_optimism: The same for any other item.
    """
    quality_features, popularity_features, counts = inputs
    n_items, n_quality = quality_features.shape
    n_blocks, width = scores.shape[1], n_quality + popularity_features.shape[1]
    growing = len(psi) > n_blocks * width
    alpha = increment(psi[len(psi) - 1]) if growing else 0.0
    size = width + growing if len(covariance) else 0
    for block in range(n_blocks):
        start = block * width
        for j in range(size):
            row = covariance[start + j if j < width else len(psi) - 1]
            for k in range(j):
                triangle[j, k] = row[start + k]
            triangle[j, width + 2] = row[start + j if j < width else len(psi) - 1]
        for first in range(0, n_items, _TILE):
            count = n_items - first if n_items - first < _TILE else _TILE
            _transpose(quality_features, first, slopes, 0)
            _transpose(popularity_features, first, slopes, n_quality)
            _store(_combine(psi[start:], slopes, 0, n_quality), sums, _QUALITY)
            _store(_combine(psi[start:], slopes, n_quality, width), sums, _CEILING)
            if growing:
                own_counts = counts[first : first + count]
                _follow_growth(own_counts, alpha, n_slots, sums, slopes[n_quality:])
            _quadratic_forms(triangle, size, slopes, n_quality, sums)
            if rising_optimism or saturated_optimism:
                _raise_quality(sums, n_slots, rising_optimism, saturated_optimism)
            place, step = block * n_items + first, n_blocks * n_items
            for i in range(count):
                quality, ceiling = sums.flat[_QUALITY * _TILE + i], sums.flat[_CEILING * _TILE + i]
                scores.flat[place + i] = quality + popularity_utility * ceiling
                scores.flat[place + step + i] = quality + ceiling
                scores.flat[place + 2 * step + i] = sums.flat[_TO_GAIN * _TILE + i]
                scores.flat[place + 3 * step + i] = abs(sums.flat[_VARIANCE * _TILE + i])


@subroutine
def _raise_quality(sums: FloatArray, n_slots: int, rising: float, saturated: float) -> None:
    """Add optimism to a whole tile's qualities, in a loop that vectorises."""
    for i in range(_TILE):
        shared, variance = sums.flat[_WITH_QUALITY * _TILE + i], sums.flat[_VARIANCE * _TILE + i]
        optimism = rising if sums.flat[_TO_GAIN * _TILE + i] > 0 else saturated
        deviation = math.sqrt(variance * n_slots if variance > 0 else math.inf)
        sums.flat[_QUALITY * _TILE + i] += optimism * (abs(shared) / deviation)


@subroutine
def _transpose(features: FeatureArray, first: int, slopes: FloatArray, first_row: int) -> None:
    """Copy a tile's items into rows of `slopes`."""
    for half in range(0, _TILE, LANES):
        for k in range(features.shape[1]):
            store(load_column(features, first + half, k), slopes, (first_row + k) * _TILE + half)


@subroutine
def _follow_growth(
    counts: FeatureArray, alpha: float, n_slots: int, sums: FloatArray, slopes: FloatArray
) -> None:
    """Below its ceiling, an item's disposition moves with log α and not with φ.

    Args:
        slopes: The rows for φ, the one for log α, and the spare one.
    """
    n_popularity = len(slopes) - 2
    for i in range(len(counts)):
        earned, ceiling = alpha * counts.flat[i], sums.flat[_CEILING * _TILE + i]
        rising, to_gain = earned <= n_slots * ceiling, ceiling - earned / n_slots
        slopes.flat[n_popularity * _TILE + i] = earned if rising else 0.0
        sums.flat[_TO_GAIN * _TILE + i] = to_gain if rising else 0.0
        sums.flat[_SATURATED * _TILE + i] = not rising
    for k in range(0, n_popularity * _TILE, LANES):
        store(load(slopes, k) * load(sums, _SATURATED * _TILE + k % _TILE), slopes, k)


@subroutine
def _combine(weights: FloatArray, slopes: FloatArray, first: int, last: int) -> _Tile:
    """Σ weights[k] × slopes[k], for k from `first` up to `last`."""
    total = repeat(0.0), repeat(0.0)
    for k in range(first, last):
        total = _add_product(total, weights.flat[k], slopes, k)
    return total


@subroutine
def _quadratic_forms(
    triangle: FloatArray, size: int, slopes: FloatArray, n_quality: int, sums: FloatArray
) -> None:
    """Fill in each item's variance of disposition, and its covariance with quality."""
    for place in range(_WITH_QUALITY * _TILE, _N_SUMS * _TILE, LANES):
        store(repeat(0.0), sums, place)
    for j in range(0, size, 2):
        border = j + 1 if j < n_quality else n_quality
        of_quality = _combine_two(triangle, j, slopes, 0, border)
        of_rest = _combine_two(triangle, j, slopes, border, j + 1)
        _add_row(triangle, j, slopes, j < n_quality, of_quality[0], of_rest[0], sums)
        _add_row(triangle, j + 1, slopes, j + 1 < n_quality, of_quality[1], of_rest[1], sums)


@subroutine
def _add_row(
    triangle: FloatArray,
    j: int,
    slopes: FloatArray,
    is_quality: bool,
    of_quality: _Tile,
    of_rest: _Tile,
    sums: FloatArray,
) -> None:
    """Add row j's terms, given its products below the diagonal with each kind of slope."""
    low, high = of_quality[0] + of_rest[0], of_quality[1] + of_rest[1]
    own = triangle.flat[(j + 1) * triangle.shape[1] - 1]
    term = _add_product((low + low, high + high), own, slopes, j)
    _add_weighted(sums, _VARIANCE, term, slopes, j)
    _add_weighted(sums, _WITH_QUALITY, term if is_quality else of_quality, slopes, j)


@subroutine
def _add_weighted(sums: FloatArray, row: int, weights: _Tile, slopes: FloatArray, j: int) -> None:
    low, high = row * _TILE, row * _TILE + LANES
    store(load(sums, low) + weights[0] * load(slopes, j * _TILE), sums, low)
    store(load(sums, high) + weights[1] * load(slopes, j * _TILE + LANES), sums, high)


@subroutine
def _combine_two(
    weights: FloatArray, row: int, slopes: FloatArray, first: int, last: int
) -> tuple[_Tile, _Tile]:
    """`_combine` for two rows of `weights` at once, so that no addition waits for another."""
    one = two = repeat(0.0), repeat(0.0)
    width = weights.shape[1]
    for k in range(first, last):
        one = _add_product(one, weights.flat[row * width + k], slopes, k)
        two = _add_product(two, weights.flat[(row + 1) * width + k], slopes, k)
    return one, two


@subroutine
def _add_product(total: _Tile, weight: float, slopes: FloatArray, row: int) -> _Tile:
    return (
        total[0] + repeat(weight) * load(slopes, row * _TILE),
        total[1] + repeat(weight) * load(slopes, row * _TILE + LANES),
    )


@subroutine
def _store(tile: _Tile, sums: FloatArray, row: int) -> None:
    store(tile[0], sums, row * _TILE)
    store(tile[1], sums, row * _TILE + LANES)
