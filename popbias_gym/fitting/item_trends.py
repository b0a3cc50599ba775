"""Items' own trends: each item's appeal wanders about its mean, as an Ornstein-Uhlenbeck process.

An extended Kalman filter integrates the trends out in one pass over the rows. It predicts each
row's trend from the item's earlier rows alone, so the likelihood given those predictions is the
marginal one. For the filter, rows are independent, each with the chance that a fit gives it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.timeline import Timeline

# In log-odds.
_LEAST_DEVIATION, _GREATEST_DEVIATION = 0.02, 2.5
# A drawn path is constant within each of these periods: this many to a timescale, within limits.
_PERIODS_PER_TIMESCALE, _FEWEST_PERIODS, _MOST_PERIODS, _MOST_CELLS = 5, 20, 400, 2_000_000


class Trends(NamedTuple):
    """How items' appeal wanders.

    Attributes:
        deviation: About an item's mean, in log-odds.
        timescale: Over which the correlation falls to 1/e, on `Timeline.calendar`.
        is_local: Whether an item has a trend of its own in each market.
    """

    deviation: float
    timescale: float
    is_local: bool

    def series(self, timeline: Timeline) -> IntArray:
        """Which trend each row follows, from 0; shape (rows,)."""
        return timeline.series if self.is_local else np.asarray(timeline.log.items, np.int64)


class TrendFilter:
    """The filter, run over a log whose rows have these `log_odds` of selection without trends.

    Attributes:
        predicted: What its trend is expected to add to each row's log-odds, shape (rows,).
    """

    def __init__(self, trends: Trends, timeline: Timeline, log_odds: FloatArray) -> None:
        self.trends, self._rows = trends, _TrendRows.of(timeline, trends)
        outputs = np.empty((3, len(log_odds)))
        _filter(self._rows, log_odds, trends.deviation, trends.timescale, outputs)
        self.predicted, self._decays, self._gains = outputs

    def unexplained(self, column: FloatArray) -> FloatArray:
        """The part of an effect on the log-odds that the filter would not take for a trend."""
        return _unexplained(self._rows, self._decays, self._gains, column)


def likeliest_trends(
    timeline: Timeline, log_odds: FloatArray, rival: FloatArray | None = None
) -> tuple[Trends, float, float]:
    """The likeliest trends, the share of a `rival` effect beside them, and their log-likelihood.

    Args:
        log_odds: Each row's, without trends or the rival; shape (rows,), as is `rival`.
    """
    span = max(float(np.ptp(timeline.calendar)), 1e-9)
    gaps = np.diff(np.unique(timeline.calendar))
    shortest = min(50 * float(np.median(gaps)) if len(gaps) else span, span / 4)
    bounds = np.log([(_LEAST_DEVIATION, _GREATEST_DEVIATION), (shortest, 3 * span)]).tolist()
    bounds += [[0.0, 1.5]] * (rival is not None)
    nothing, found = np.empty((3, 0)), []

    def loss(point: FloatArray, rows: _TrendRows) -> float:
        shifted = log_odds if rival is None else log_odds + point[2] * rival
        return -_filter(rows, shifted, math.exp(point[0]), math.exp(point[1]), nothing)

    # A control market means that users were split at random, and so share their trends.
    may_be_local = timeline.log.n_markets > 1 and timeline.log.shows_counts.all()
    for is_local in (False, True)[: 1 + bool(may_be_local)]:
        rows = _TrendRows.of(timeline, Trends(0, 0, is_local))
        starts = [
            [-1, timescale, 0.5] for timescale in np.linspace(bounds[1][0], bounds[1][1], 6)[1:-1]
        ]
        start = min(np.array(starts)[:, : len(bounds)], key=lambda point: loss(point, rows))
        simplex = np.vstack([start, start + np.diag([0.5, 0.7, 0.4][: len(bounds)])])
        limits = {"initial_simplex": simplex, "fatol": 0.1, "xatol": 0.2, "maxfev": 30 * len(start)}
        best = optimize.minimize(loss, start, (rows,), "Nelder-Mead", bounds=bounds, options=limits)
        trends = Trends(math.exp(best.x[0]), math.exp(best.x[1]), is_local)
        found.append((best.fun, trends, 0.0 if rival is None else float(best.x[2])))
    least, trends, share = min(found)
    return trends, share, -least


def log_likelihood_without(timeline: Timeline, log_odds: FloatArray) -> float:
    """The log-likelihood without trends, on the scale of `likeliest_trends`'."""
    return float(special.log_expit(np.where(timeline.log.is_selected, log_odds, -log_odds)).sum())


class Paths(NamedTuple):
    """One course that the trends may have taken.

    Attributes:
        values: In log-odds, shape (periods, series).
        periods: Each round's, shape (rounds,).
        series: Each row's, shape (rows,).
    """

    values: FloatArray
    periods: IntArray
    series: IntArray

    def of_rows(self, log: SlateLog) -> FloatArray:
        return self.values[np.repeat(self.periods, log.sizes), self.series]


class PathPosterior:
    """Laplace's approximation to the posterior of the paths, given each row's `log_odds`."""

    def __init__(self, trends: Trends, timeline: Timeline, log_odds: FloatArray) -> None:
        # A small chance is convex in the log-odds, which hold the mean effect of the trends.
        log_odds = log_odds + log_odds / (2 + np.abs(log_odds)) * trends.deviation**2 / 2
        log, self._series = timeline.log, trends.series(timeline)
        n_series, now = int(self._series.max()) + 1, timeline.calendar
        wanted = _PERIODS_PER_TIMESCALE * np.ptp(now) / trends.timescale
        most = max(min(_MOST_PERIODS, _MOST_CELLS // n_series), 2)
        edges = np.quantile(now, np.linspace(0, 1, int(min(max(wanted, _FEWEST_PERIODS), most))))
        _, self._periods = np.unique(np.searchsorted(edges[1:-1], now), return_inverse=True)
        middles = np.bincount(self._periods, now) / np.bincount(self._periods)
        cells = self._series * len(middles) + np.repeat(self._periods, log.sizes)

        # The precision is tridiagonal, and is held as its upper band, one series after another.
        kept = np.exp(-np.diff(middles) / trends.timescale).clip(max=1 - 1e-6)
        links = np.append(0, kept / (1 - kept**2))
        own = 1 + np.append(0, kept * links[1:]) + np.append(kept * links[1:], 0)
        prior = np.tile([-links, own], n_series) / trends.deviation**2
        self._mode = mode = np.zeros(prior.shape[1])
        for _ in range(8):
            chances = special.expit(log_odds + mode[cells])
            weights = np.bincount(cells, chances * (1 - chances), len(mode))
            self._factor = linalg.cholesky_banded(prior + np.array([0 * weights, weights]))
            target = np.bincount(cells, log.is_selected - chances, len(mode)) + weights * mode
            mode += (linalg.cho_solve_banded((self._factor, False), target) - mode).clip(-1, 1)

    def paths(self, rng: np.random.Generator | None) -> Paths:
        """A draw, or without `rng` the mode."""
        values = self._mode
        if rng is not None:
            noise = rng.standard_normal(len(values))
            values = values + linalg.solve_banded((0, 1), self._factor, noise)
        values = values.reshape(self._series.max() + 1, -1).T.copy()
        return Paths(values, self._periods, self._series)


class _TrendRows(NamedTuple):
    """`order` lists the rows by time. The others are in the log's own order."""

    order: IntArray
    series: IntArray
    now: FloatArray
    selected: FlagArray

    @classmethod
    def of(cls, timeline: Timeline, trends: Trends) -> "_TrendRows":
        now = np.repeat(timeline.calendar, timeline.log.sizes)
        return cls(timeline.rows_by_time, trends.series(timeline), now, timeline.log.is_selected)


@kernel
def _filter(
    rows: _TrendRows, log_odds: FloatArray, deviation: float, timescale: float, outputs: FloatArray
) -> float:
    """The log-likelihood. Unless empty, `outputs` gets each row's prediction, decay and gain."""
    size, prior = rows.series.max() + 1, deviation**2
    means, variances, last = np.zeros(size), np.full(size, prior), np.full(size, -np.inf)
    total, product = 0.0, 1.0
    for row in rows.order:
        key = rows.series[row]
        decay = math.exp((last[key] - rows.now[row]) / timescale)
        mean, variance = decay * means[key], prior + decay * decay * (variances[key] - prior)
        # A small chance is convex in the log-odds, which allow for the prior's variance already.
        convexity = -log_odds[row] / (2 + abs(log_odds[row]))
        predicted = mean + convexity * (variance - prior) / 2
        chance = 1 / (1 + math.exp(-min(max(log_odds[row] + predicted, -30.0), 30.0)))
        product *= chance if rows.selected[row] else 1 - chance
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
        weight = chance * (1 - chance)
        variances[key] = variance / (1 + variance * weight)
        means[key] = mean + variances[key] * (rows.selected[row] - chance)
        last[key] = rows.now[row]
        if outputs.size:
            outputs[0, row], outputs[1, row] = predicted, decay
            outputs[2, row] = variances[key] * weight
    return total + math.log(product)


@kernel
def _unexplained(
    rows: _TrendRows, decays: FloatArray, gains: FloatArray, column: FloatArray
) -> FloatArray:
    result, followed = np.empty(len(column)), np.zeros(rows.series.max() + 1)
    for row in rows.order:
        key = rows.series[row]
        followed[key] *= decays[row]
        result[row] = column[row] - followed[key]
        followed[key] += gains[row] * result[row]
    return result
