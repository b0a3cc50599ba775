"""What each row of a log inherits from earlier rounds: its item's faded count and its age."""

import copy
import math
from functools import cached_property

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.half_life import ROUNDS, clock_of


class Timeline:
    """A log, or some of its rounds, with the whole log as their past.

    Attributes:
        log: The rounds to fit or to predict.
        clock: The unit of half-lives.
        age_clock: The unit of ages: the log's own time, if it has one.
    """

    def __init__(self, log: SlateLog, clock: str, age_clock: str | None = None) -> None:
        self.log, self.clock, self.age_clock = log, clock, age_clock or clock_of(log)
        self._whole = log
        self._rows: slice | np.ndarray = slice(None)

    def rounds(self, kept: np.ndarray) -> "Timeline":
        """The rounds of the whole log that are marked in `kept`."""
        part = copy.copy(self)
        part.log, part._rows = self._whole.rounds(kept), np.repeat(kept, self._whole.sizes)
        return part

    def counts(self, half_life: float = math.inf, growth: str = "linear") -> FloatArray:
        """What α multiplies: each row's faded count, or log(1 + that). Shape (rows,)."""
        counts = self.log.counts
        if math.isfinite(half_life):
            # As in the env, a selection counts in full in the very next round.
            lag, whole = float(self.clock == ROUNDS), self._whole
            now, rate = self.elapsed(self.clock), math.log(2) / half_life
            counts = _faded(whole.counts, self.series, whole.starts, now, rate, lag)[self._rows]
        return np.log1p(counts) if growth == "log" else counts

    def initial_counts(self) -> FloatArray:
        """Each item's count when first shown, as a mean over markets with counts; shape (N,)."""
        log = self._whole
        firsts = np.unique(self.series, return_index=True)[1]
        firsts = firsts[np.repeat(log.shows_counts, log.sizes)[firsts]]
        items, size = log.items[firsts], len(log.item_ids)
        totals = np.bincount(items, log.counts[firsts], size)
        return totals / np.maximum(np.bincount(items, None, size), 1)

    def ages(self) -> FloatArray:
        """The time since each row's item was first shown in its market, shape (rows,)."""
        now = np.repeat(self.elapsed(self.age_clock), self._whole.sizes)
        arrivals = np.full(self.series.max() + 1, np.inf)
        np.minimum.at(arrivals, self.series, now)
        return (now - arrivals[self.series])[self._rows]

    @cached_property
    def span(self) -> float:
        """The length of the longest market, on the clock."""
        return max(float(self.elapsed(self.clock).max()), self.round_length)

    @cached_property
    def round_length(self) -> float:
        """The mean time from one round of a market to the next, on the clock."""
        return 1.0 if self.clock == ROUNDS else self.logged_round_length

    @cached_property
    def logged_round_length(self) -> float:
        """The same from one round that has rows to the next."""
        steps = np.diff(self.elapsed(self.clock))[np.diff(self._whole.markets) == 0]
        return float(steps.mean()) if steps.any() else 1.0

    @cached_property
    def series(self) -> IntArray:
        """A number from 0 for each pair of market and item, shape (rows,)."""
        log = self._whole
        if log.n_markets == 1:
            return np.asarray(log.items, np.int64)
        markets = np.repeat(log.markets.astype(np.int64), log.sizes)
        return pd.factorize(markets * len(log.item_ids) + log.items)[0]

    def elapsed(self, clock: str) -> FloatArray:
        """Each round's time since its market began."""
        log = self._whole
        times = log.steps.astype(float) if clock == ROUNDS else log.times
        assert times is not None
        return times - times[np.searchsorted(log.markets, log.markets)]


@kernel
def _faded(
    counts: FloatArray, series: IntArray, starts: IntArray, now: FloatArray, rate: float, lag: float
) -> FloatArray:
    """Whatever a count has gained since its item was last shown is dated to that showing."""
    result = np.empty(len(counts))
    size = series.max() + 1
    recent, last_count, last_time = np.zeros(size), np.zeros(size), np.zeros(size)
    one_lag = math.exp(-rate * lag)
    for index in range(len(now)):
        for row in range(starts[index], starts[index + 1]):
            key = series[row]
            gained, waited = counts[row] - last_count[key], now[index] - last_time[key]
            if waited >= lag:
                recent[key] = (recent[key] * one_lag + gained) * math.exp(-rate * (waited - lag))
            else:
                recent[key] += gained
            result[row] = recent[key] = max(recent[key], 0.0)
            last_count[key], last_time[key] = counts[row], now[index]
    return result
