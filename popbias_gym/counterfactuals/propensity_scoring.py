"""Estimates of a click rate from propensities, position by position.

Each logged row is weighted by the new ranker's chance of putting that item there, over the logged
ranker's. Inverse-propensity scoring, self-normalised (Swaminathan and Joachims, 2015), weighs the
selections. It needs no model of users, but takes an item's chance of being selected to depend
neither on its neighbours nor on who was ranking before. The doubly robust estimate weighs the
model's errors instead, and adds them to the model's own estimate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.counterfactuals.stage import compared_rounds
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.profile_likelihood import Z
from popbias_gym.reporting.intervals import Interval

UNKNOWN = Interval(math.nan, math.nan, math.nan)

# Weights average 1. They do not if their mean is off by this ratio, and this many standard errors.
_TOLERANCE, _EVIDENCE = 1.2, 4.0


class Adjustment(NamedTuple):
    """What the model's errors on logged rows add to its click rate, with the standard error."""

    shift: float
    error: float


class PropensityWeights:
    """The weights of a log's rows for one ranker.

    Args:
        chances: The ranker's, of showing each row's item in that row's place, or anywhere in a
            round without positions; shape (rows,).
        slate_size: Below this many places, rounds keep their logged items.
        independent: Whether positions are selected independently, or else one at most.

    Attributes:
        fault: Why the propensities cannot be used; empty if they can.
    """

    def __init__(
        self, log: SlateLog, chances: FloatArray, slate_size: int, independent: bool
    ) -> None:
        assert log.propensities is not None
        self._log, self._independent, rounds = log, independent, log.round_of_row
        is_compared, is_unplaced = compared_rounds(log), np.isnan(log.positions)
        self._kept = kept = is_compared[rounds] & ~np.isnan(log.propensities)
        # Rows without a position form one group, and the others one for each place.
        groups = np.where(is_unplaced, 0, 1 + np.minimum(log.slots, slate_size))
        weights = np.where(groups > slate_size, 1.0, chances / log.propensities)
        if (flat := kept & is_unplaced).any():
            # Without positions, a propensity may be for the whole round or for one place in it.
            readings = weights[flat], weights[flat] / log.sizes[rounds[flat]]
            weights[flat] = min(readings, key=lambda each: abs(np.log(each.mean() + 1e-300)))
        weights = weights[kept]
        self._rounds, self._groups, size = rounds[kept], groups[kept], slate_size + 2
        totals = np.bincount(self._groups, weights, size)
        self._weights = weights / np.maximum(totals, 1e-300)[self._groups]

        # Each kind of round, by how many rows it has in each group.
        is_flat = is_unplaced[log.starts[:-1]]
        kinds, n_rounds = np.unique(
            np.where(is_flat, -log.sizes, log.sizes)[is_compared], return_counts=True
        )
        self._layouts = 1.0 * (np.arange(size) <= kinds[:, None])
        self._layouts[:, 0], self._layouts[:, -1] = (-kinds).clip(0), (kinds - slate_size).clip(0)
        self._shares = n_rounds / n_rounds.sum()

        self.fault = "the log never has its items in one of its positions"
        if totals[self._layouts.any(0)].all():
            own = self._groups <= slate_size
            self.fault = _fault(weights[own], self._rounds[own])

    def inverse_propensity(self) -> Interval:
        """The click rate, with Wilson's interval at the effective sample size."""
        rates, _, variance = self._mean(self._log.is_selected)
        rate = min(self._rate(rates)[0], 1.0)
        # With few clicks the delta method can miss heavy weights, which Kish's size does not.
        per_round = self._shares @ self._layouts
        size = per_round.sum() / ((per_round[self._groups] * self._weights) ** 2).sum()
        if variance and 0 < rate < 1:
            size = min(size, rate * (1 - rate) / variance)
        prior = Z**2 / size
        centre, margin = rate + prior / 2, math.sqrt(prior * rate * (1 - rate) + prior**2 / 4)
        return Interval(rate, (centre - margin) / (1 + prior), (centre + margin) / (1 + prior))

    def correction(self, fitted: FloatArray) -> Adjustment:
        """`fitted` is the model's chance that each logged row is selected."""
        rates, slopes, _ = self._mean(self._log.is_selected)
        expected, _, _ = self._mean(fitted)
        _, _, observed = self._mean(self._log.is_selected - fitted, slopes)
        # With few clicks, the model's own variance is the safer.
        modelled = (slopes[self._groups] * self._weights) ** 2 @ (fitted * (1 - fitted))[self._kept]
        shift = self._rate(rates)[0] - self._rate(expected)[0]
        return Adjustment(shift, math.sqrt(max(observed, float(modelled))))

    def _mean(
        self, values: np.ndarray, slopes: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray, float]:
        """Each group's weighted mean, the click rate's slope in each, and the rate's variance."""
        groups, own = self._groups, values[self._kept]
        means = np.bincount(groups, self._weights * own, self._layouts.shape[1]).astype(float)
        slopes = self._rate(means)[1] if slopes is None else slopes
        by_round = np.bincount(self._rounds, slopes[groups] * self._weights * (own - means[groups]))
        return means, slopes, float(by_round @ by_round)

    def _rate(self, rates: FloatArray) -> tuple[float, FloatArray]:
        """The click rate when each group's rows are selected at these rates, and its slopes."""
        if not self._independent:
            return float(self._shares @ self._layouts @ rates), self._shares @ self._layouts
        misses = np.maximum(1 - rates, 1e-12)
        none = self._shares * np.exp(self._layouts @ np.log(misses))
        return float(1 - none.sum()), none @ self._layouts / misses


def _fault(weights: FloatArray, rounds: IntArray) -> str:
    mean = weights.mean()
    error = np.linalg.norm(np.bincount(rounds, weights - mean)) / len(weights)
    if 1 / _TOLERANCE < mean < _TOLERANCE or abs(mean - 1) < _EVIDENCE * error:
        return ""
    cause = (
        "the logged ranker could not have shown much of what it shows"
        if mean < 1
        else "the propensities are too small, as those of whole slates would be"
    )
    return f"its weights average {mean:.2g} where they should average 1, so {cause}"


def chances_of_rows(log: SlateLog, rows: IntArray, episodes: Sequence[IntArray]) -> FloatArray:
    """The `chances` that `PropensityWeights` takes, from the items that a ranker showed.

    Args:
        rows: The logged rows that it played; each of the `episodes` has an item for each.
    """
    items, n_items = log.items[rows].astype(np.int64), len(log.item_ids)
    rounds, is_unplaced = log.round_of_row[rows], np.isnan(log.positions[rows])
    # A row's place is its slot, or without positions its round's size.
    _, places = np.unique(
        np.where(is_unplaced, -log.sizes[rounds], log.slots[rows]), return_inverse=True
    )
    spots = np.where(is_unplaced, log.starts[rounds], rows) * n_items
    matches = np.mean([np.isin(spots + items, spots + each) for each in episodes], axis=0)

    # If a ranker ignores the round, its frequencies over all rounds are far less noisy.
    keys, counts = np.unique(places * n_items + np.array(episodes), return_counts=True)
    n_spots = np.bincount(places, np.where(is_unplaced, 1 / log.sizes[rounds], 1))
    frequencies = counts / len(episodes) / n_spots[keys // n_items]

    def pooled(shown: IntArray) -> FloatArray:
        wanted = places * n_items + shown
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return frequencies[found] * (keys[found] == wanted)

    agreement, by_chance = np.isin(spots + episodes[0], spots + episodes[1]), pooled(episodes[0])
    excess = agreement - by_chance
    heeds_rounds = excess.sum() > _EVIDENCE * np.linalg.norm(excess) + 1e-6
    chances = np.zeros(len(log.items))
    chances[rows] = matches if heeds_rounds else pooled(items)
    return chances
