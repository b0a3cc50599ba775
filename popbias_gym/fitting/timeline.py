"""What each row of a log inherits from earlier rounds, such as its item's faded count and age."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.half_life import ROUNDS, clock_of
from popbias_gym.fitting.repeats import earlier_showings, withholds_selected

# Given counts follow the log's own selections if this share of them does.
_FOLLOWING_SHARE = 0.9
# A gap between rounds is a pause if it is this many times the median.
_PAUSE = 20


class Timeline:
    """A log, or some of its rounds, with the whole log as their past.

    Attributes:
        log: The rounds to fit or to predict.
        kept: Which rounds of the whole log those are, and `rows` which of its rows.
        clock: The unit of half-lives.
        age_clock: The unit of ages: the log's own time, if it has one.
    """

    def __init__(self, log: SlateLog, clock: str, age_clock: str | None = None) -> None:
        self.log, self.clock, self.age_clock = log, clock, age_clock or clock_of(log)
        self._whole = log
        self.rows: slice | np.ndarray = slice(None)
        self.kept: slice | np.ndarray = slice(None)

    def rounds(self, kept: np.ndarray) -> "Timeline":
        """The rounds of the whole log that are marked in `kept`."""
        part = Timeline(self._whole.rounds(kept), self.clock, self.age_clock)
        part._whole, part.rows, part.kept = self._whole, np.repeat(kept, self._whole.sizes), kept
        return part

    @property
    def whole(self) -> "Timeline":
        """The timeline of all rounds."""
        return (
            self if self.log is self._whole else Timeline(self._whole, self.clock, self.age_clock)
        )

    @property
    def is_dated(self) -> bool:
        """Whether the `calendar` is the log's own time."""
        return self.age_clock != ROUNDS and self._whole.times is not None

    @cached_property
    def calendar(self) -> FloatArray:
        """Each round's time on a clock that all markets share; shape (rounds,).

        Without times, markets are taken to run side by side, each from 0 to 1.
        """
        log = self._whole
        if self.is_dated and log.times is not None:
            return log.times[self.kept]
        ends = log.steps[np.searchsorted(log.markets, log.markets, "right") - 1]
        return ((log.steps + 0.5) / (ends + 1))[self.kept]

    @cached_property
    def turns(self) -> IntArray:
        """Each round's place in the order of the `calendar`, from 0."""
        return np.argsort(np.argsort(self.calendar, kind="stable"))

    @cached_property
    def rows_by_time(self) -> IntArray:
        """The rows in that order."""
        return np.argsort(np.repeat(self.turns, self.log.sizes), kind="stable")

    @cached_property
    def showings(self) -> IntArray:
        """How often each item was shown, shape (N,)."""
        return np.bincount(self.log.items, minlength=len(self.log.item_ids))

    @cached_property
    def counts_follow_selections(self) -> bool:
        """Whether counts rise by the log's own selections, and not by others' or by design."""
        log = self.log
        shown = np.repeat(log.shows_counts, log.sizes)
        if not log.has_given_counts or not shown.any():
            return True
        rows = pd.DataFrame({"seen": log.counts, "left": log.counts + log.is_selected})[shown]
        before = rows.groupby(self.series[shown]).shift()
        has_moved = (rows.seen != before.seen) & before.seen.notna()
        follows = (rows.seen == before.left)[has_moved]
        return bool(not has_moved.any() or follows.mean() >= _FOLLOWING_SHARE)

    @cached_property
    def withholds_selected(self) -> bool:
        """Whether an item is off offer to a user who has selected it."""
        return withholds_selected(self._whole)

    @cached_property
    def familiarity(self) -> FloatArray:
        """Each row's log(1 + earlier showings of its item to its user), shape (rows,)."""
        return np.log1p(earlier_showings(self._whole))[self.rows]

    def counts(self, half_life: float = math.inf, growth: str = "linear") -> FloatArray:
        """What α multiplies: each row's faded count, or log(1 + that). Shape (rows,)."""
        counts = self.log.counts
        if math.isfinite(half_life):
            # As in the env, a selection counts in full in the very next round.
            lag, whole = float(self.clock == ROUNDS), self._whole
            now, rate = self.elapsed(self.clock), math.log(2) / half_life
            counts = _faded(whole.counts, self._series, whole.starts, now, rate, lag)[self.rows]
        return np.log1p(counts) if growth == "log" else counts

    def initial_counts(self) -> FloatArray:
        """Each item's count when first shown, as a mean over markets with counts; shape (N,)."""
        log = self._whole
        firsts = np.unique(self._series, return_index=True)[1]
        firsts = firsts[np.repeat(log.shows_counts, log.sizes)[firsts]]
        items, size = log.items[firsts], len(log.item_ids)
        totals = np.bincount(items, log.counts[firsts], size)
        return totals / np.maximum(np.bincount(items, None, size), 1)

    def ages(self) -> FloatArray:
        """The time since each row's item was first shown in its market, shape (rows,)."""
        now = np.repeat(self.elapsed(self.age_clock), self._whole.sizes)
        arrivals = np.full(self._series.max() + 1, np.inf)
        np.minimum.at(arrivals, self._series, now)
        return (now - arrivals[self._series])[self.rows]

    @cached_property
    def span(self) -> float:
        """The length of the longest market, on the clock."""
        return max(float(self.elapsed(self.clock).max()), self.round_length(0))

    def round_length(self, half_life: float) -> float:
        """The mean time from one round of a market to the next, on the clock.

        A pause is left out if it outlasts `half_life`, as it says nothing of the rounds within one.
        """
        return 1.0 if self.clock == ROUNDS else self.logged_round_length(half_life)

    def logged_round_length(self, half_life: float) -> float:
        """The same from one round that has rows to the next."""
        steps = np.diff(self.elapsed(self.clock))[np.diff(self._whole.markets) == 0]
        if not steps.any():
            return 1.0
        return float(steps[steps <= max(half_life, _PAUSE * np.median(steps[steps > 0]))].mean())

    def in_rounds(self, half_life: float) -> float:
        """A half-life on the clock as a number of rounds."""
        return half_life / self.round_length(0 if math.isnan(half_life) else half_life)

    @property
    def series(self) -> IntArray:
        """A number from 0 for each pair of market and item, shape (rows,)."""
        return self._series[self.rows]

    @cached_property
    def _series(self) -> IntArray:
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
