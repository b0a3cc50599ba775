"""Tests of popularity that neither a season nor items' own trends can pass.

Under popularity, an item's appeal follows the number of its recent selections. Under a trend, it
follows their rate per showing. So the tests rest on what moves the number and not the rate: how
much an item has been shown, and whether a market shows counts at all.

Each is a score test on the residuals of a fit without popularity. It compares rounds that are close
in time, so a shared effect of any shape cancels.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.fitting.item_trends import TrendFilter, Trends
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.timeline import Timeline

# The half-lives of the windows over an item's later showings, as shares of the log's rounds.
_WINDOWS = (1 / 10, 1 / 30, 1 / 100, 1 / 300)
# Rounds are compared within blocks of about this many rows, and within this many bands of age.
_BLOCK_ROWS, _AGE_BANDS = 150, 20
# Counts were assigned at random if an item's correlate less than this from one showing to the next.
_RANDOM_COUNTS = 0.5


class Score(NamedTuple):
    """An effect's estimate in standard errors, and what it would be at its full size."""

    observed: float = 0.0
    expected: float = 0.0


class ScoreTests:
    """Tests of one form of popularity, given trends and a constant for each of several groups.

    Args:
        log_odds: Each row's, without `trends`; shape (rows,).
    """

    def __init__(
        self, timeline: Timeline, model: Model, log_odds: FloatArray, trends: Trends | None
    ) -> None:
        log, options = timeline.log, model.design.options
        self._timeline, self._model, self._popularity = timeline, model, model.popularity(timeline)
        self._filter = trends and TrendFilter(trends, timeline, log_odds)
        chances = special.expit(log_odds + (self._filter.predicted if self._filter else 0))
        self._residuals, self._weights = log.is_selected - chances, chances * (1 - chances)
        self._shown = np.repeat(log.shows_counts, log.sizes)
        self._markets = np.repeat(log.markets.astype(np.int64), log.sizes)
        places = pd.factorize(np.nan_to_num(log.positions, nan=-1))[0]
        # A showing counts by how often its position is selected.
        self._exposure = (np.bincount(places, log.is_selected) / np.bincount(places))[places] + 1e-9

        shared, blocks = [places], np.zeros(len(log.items), np.int64)
        if options.time_effects is not False:
            length = max(_BLOCK_ROWS * log.n_rounds // len(log.items), 10)
            blocks = np.repeat(timeline.turns // length, log.sizes)
        if options.ageing or options.time_effects is not False:
            ages = timeline.ages()
            edges = np.quantile(ages, np.linspace(0, 1, _AGE_BANDS)[1:-1])
            shared.append(np.searchsorted(edges, ages))
        own_blocks = pd.factorize(blocks * log.n_markets + self._markets)[0]
        self._within = [*shared, *[timeline.series] * options.item_effects, own_blocks]
        # Markets are compared with each other only against a control, which is taken to be random.
        self._across = [*shared, *[log.items] * options.item_effects, blocks]

    def of_counts(self) -> Score:
        """Popularity as it stands. Trends of another shape than the filter's can pass this test."""
        return self._score(self._popularity, self._within if self._shown.all() else self._across)

    def of_exposure(self) -> Score:
        """The popularity that an item owes to having been shown more, or less, than is usual."""
        timeline = self._timeline
        if self._filter is None or _counts_are_random(timeline):
            return self.of_counts()
        selections = self._faded(timeline.log.is_selected * 1.0, timeline.series)
        exposure = self._faded(self._exposure, timeline.series)
        others = (timeline.counts(self._model.half_life) - selections).clip(0)
        rate = (selections + 1) / (exposure + 1)
        actual, usual = (
            self._popularity_at(others + rate * each) * self._shown
            for each in (exposure, self._even_exposure())
        )
        return self._score(actual - usual, self._within, usual)

    def of_control(self) -> Score:
        """Counts where they were shown, against the same counts where they were hidden."""
        return self._score(self._popularity, self._across, self._as_if_shown())

    def of_luck(self) -> Score:
        """The counts that users were shown, against those of all markets together.

        If users were split at random, those differ by luck alone, and only popularity passes it on.
        """
        timeline, log = self._timeline, self._timeline.log
        order, pooled = timeline.rows_by_time, np.empty(len(log.items))
        half_life = timeline.in_rounds(self._model.half_life) * log.n_markets
        now = np.repeat(timeline.turns, log.sizes) / half_life
        gains = log.is_selected * np.bincount(log.markets)[self._markets[self._shown]].mean()
        items = np.asarray(log.items, np.int64)
        pooled[order] = _earlier_sums(gains[order] / log.n_rounds, items[order], now[order])
        common = self._popularity_at(self._initial_counts() + pooled)
        return self._score(self._popularity, self._across, common)

    def _as_if_shown(self) -> FloatArray:
        """Popularity in every market, with each one's counts on the scale of those shown."""
        timeline, log = self._timeline, self._timeline.log
        sizes = np.bincount(log.markets)[self._markets]
        gains = log.is_selected * sizes[self._shown].mean() / sizes
        return self._popularity_at(self._initial_counts() + self._faded(gains, timeline.series))

    def _initial_counts(self) -> FloatArray:
        timeline, log = self._timeline, self._timeline.log
        return (
            timeline.initial_counts()[log.items] * log.has_given_counts * 0.5 ** self._half_lives()
        )

    def of_foresight(self) -> Score:
        """An item's later showings, which cannot cause a selection.

        They predict one if the logged ranker follows what users like, and exposure is then no
        experiment.
        """
        timeline, log = self._timeline, self._timeline.log
        left = (1 - np.repeat(timeline.turns, log.sizes) / log.n_rounds)[::-1]
        backwards = self._exposure[::-1].copy(), timeline.series[::-1].copy()
        windows = (_earlier_sums(*backwards, left / window)[::-1] for window in _WINDOWS)
        columns = (np.log(later + 0.1 * later.mean() + 1e-12) for later in windows)
        return max(self._score(column, self._within, self._popularity) for column in columns)

    def _half_lives(self) -> FloatArray:
        timeline = self._timeline
        now = np.repeat(timeline.elapsed(timeline.clock), timeline.log.sizes)
        return now / self._model.half_life

    def _faded(self, gains: FloatArray, series: IntArray) -> FloatArray:
        return _earlier_sums(gains, series, self._half_lives())

    def _popularity_at(self, counts: FloatArray) -> FloatArray:
        return self._model.popularity_at(counts, self._model.caps(self._timeline.log))

    def _even_exposure(self) -> FloatArray:
        """Each row's faded exposure, had its item kept one share of its market's while on offer."""
        series, now = self._timeline.series, self._half_lives()
        firsts = np.unique(series, return_index=True)[1]
        lasts = len(series) - 1 - np.unique(series[::-1], return_index=True)[1]
        running = np.cumsum(self._exposure)
        totals = running[lasts] - running[firsts] + self._exposure[firsts]
        shares, first = np.bincount(series, self._exposure) / totals, firsts[series]
        market = self._faded(self._exposure, self._markets)
        return shares[series] * (market - market[first] * 0.5 ** (now - now[first])).clip(0)

    def _score(
        self, column: FloatArray, groups: list[IntArray], given: FloatArray | None = None
    ) -> Score:
        own, weights, items = (
            self._contrast(column, groups),
            self._weights,
            self._timeline.log.items,
        )
        if given is not None:
            other = self._contrast(given, groups)
            own -= other * (weights * other @ own) / max(weights @ other**2, 1e-12)
        by_item = np.bincount(items, weights * own**2)
        if (information := by_item.sum()) < 1e-6:
            return Score()
        # Trends of another shape than the filter's leave an item's residuals correlated.
        scores = np.bincount(items, self._residuals * own)
        deviations = scores - by_item * scores.sum() / information
        clustered = (deviations**2 / np.maximum(1 - by_item / information, 0.1)).sum()
        error = math.sqrt(max(information, clustered))
        return Score(float(scores.sum() / error), float(information / error))

    def _contrast(self, column: FloatArray, groups: list[IntArray]) -> FloatArray:
        result = self._filter.unexplained(column) if self._filter else column.copy()
        for each in groups * 2:
            _centre(result, self._weights, each)
        return result


def _counts_are_random(timeline: Timeline) -> bool:
    if not timeline.log.has_given_counts:
        return False
    counts = pd.Series(np.log1p(timeline.log.counts)).groupby(timeline.series)
    spread = ((counts.obj - counts.transform("mean")) ** 2).mean()
    return bool((counts.diff() ** 2).mean() > 2 * (1 - _RANDOM_COUNTS) * spread)


@kernel
def _earlier_sums(gains: FloatArray, series: IntArray, now: FloatArray) -> FloatArray:
    """For each row, the gains of the earlier rows of its series, halved for each unit of time."""
    result = np.empty(len(gains))
    totals, last = np.zeros(series.max() + 1), np.zeros(series.max() + 1)
    for row, key in enumerate(series):
        result[row] = totals[key] * 0.5 ** (now[row] - last[key])
        totals[key], last[key] = result[row] + gains[row], now[row]
    return result


@kernel
def _centre(column: FloatArray, weights: FloatArray, groups: IntArray) -> None:
    """Take each group's weighted mean off the column."""
    totals, masses = np.zeros(groups.max() + 1), np.full(groups.max() + 1, 1e-300)
    for row, key in enumerate(groups):
        totals[key] += weights[row] * column[row]
        masses[key] += weights[row]
    for row, key in enumerate(groups):
        column[row] -= totals[key] / masses[key]
