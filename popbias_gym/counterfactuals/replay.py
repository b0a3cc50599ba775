"""The logged slates in a drawn world: what they were worth, and selections drawn afresh."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.fitted_world import FittedWorld
from popbias_gym.fitting.half_life import ROUNDS
from popbias_gym.fitting.timeline import Timeline
from popbias_gym.model.choice import ChoiceModel, choose
from popbias_gym.model.draws import random_bits, uniform
from popbias_gym.model.inequality import gini

# A round of a conditional log is drawn again until it has a selection, but no more often than this.
_MAX_TRIES = 1_000
# Given counts follow the log's own selections if this share of them does.
_FOLLOWING_SHARE = 0.9


def compared_rounds(log: SlateLog) -> FlagArray:
    """The rounds that other rankers are set against: a control group's are left out."""
    return log.shows_counts | ~log.shows_counts.any()


def logged_values(drawn: FittedWorld, gini: float) -> FloatArray:
    """The logged ranker's `METRICS` and their standard errors, shape (2, 3).

    The click rate and welfare are those to be expected in this world. The logged slates are only a
    sample of the ranker's, hence the errors. Its `gini` is known.
    """
    log, choice = drawn.timeline.log, drawn.model.design.choice
    chances = choice.chances(drawn.disposition, drawn.bias, log.starts)
    clicks = choice.chance_of_any(chances, log.starts)
    values = np.array([clicks, np.add.reduceat(chances * drawn.logged_quality(), log.starts[:-1])])
    weights = drawn.round_weights(clicks) * compared_rounds(log)
    weights /= weights.sum()
    means = values @ weights
    errors = np.linalg.norm((values - means[:, None]) * weights, axis=1)
    return np.array([[*means, gini], [*errors, 0.0]])


def logged_gini(log: SlateLog) -> float:
    """The Gini of each market's selections, as a mean weighted by its rounds."""
    _, firsts, lengths = np.unique(log.markets, return_index=True, return_counts=True)
    pieces = np.split(np.where(log.is_selected, log.items + 1, 0), log.starts[firsts[1:]])
    ginis = [gini(np.bincount(piece, minlength=len(log.item_ids) + 1)[1:]) for piece in pieces]
    return float(np.average(ginis, weights=lengths * compared_rounds(log)[firsts]))


def counts_follow_selections(timeline: Timeline) -> bool:
    """Whether counts rise by the log's own selections, and not by others' or by design."""
    log = timeline.log
    shown = np.repeat(log.shows_counts, log.sizes)
    if not log.has_given_counts or not shown.any():
        return True
    rows = pd.DataFrame({"seen": log.counts, "left": log.counts + log.is_selected})[shown]
    before = rows.groupby(timeline.series[shown]).shift()
    has_moved = (rows.seen != before.seen) & before.seen.notna()
    return not has_moved.any() or (rows.seen == before.left)[has_moved].mean() >= _FOLLOWING_SHARE


class _Rows(NamedTuple):
    """Each of shape (rows,). `base` is the disposition without popularity."""

    base: FloatArray
    examination: FloatArray
    caps: FloatArray
    counts: FloatArray
    series: IntArray
    was_selected: FlagArray


class _Rounds(NamedTuple):
    """Each of shape (rounds,), but for `starts`. Unless a round `responds`, counts stay put."""

    starts: IntArray
    moments: IntArray
    now: FloatArray
    responds: FlagArray


class _Popularity(NamedTuple):
    """A selection counts in full after `lag`, and fades at `rate` from then on."""

    increment: float
    logarithmic: bool
    rate: float
    lag: float


def replay(drawn: FittedWorld, responds: bool, seeds: range) -> list[FlagArray]:
    """For each seed, which rows are selected when the logged slates are shown again.

    Args:
        responds: Whether counts follow the new selections; see `counts_follow_selections`.
    """
    timeline, model = drawn.timeline, drawn.model
    log, design = timeline.log, model.design
    base, examination = drawn.disposition - model.popularity(timeline), np.ones(len(log.items))
    if drawn.bias is not None and design.choice.kind.uses_examination:
        base, examination = base + drawn.bias.max(), np.exp(drawn.bias - drawn.bias.max())
    elif drawn.bias is not None:
        base += drawn.bias
    counts = timeline.counts(model.half_life)
    rows = _Rows(base, examination, model.caps(log), counts, timeline.series, log.is_selected)
    now = timeline.elapsed(timeline.clock)
    rounds = _Rounds(log.starts, log.moments, now, log.shows_counts & responds)
    rate, lag = math.log(2) / model.half_life, float(timeline.clock == ROUNDS)
    popularity = _Popularity(float(model.increment), model.growth == "log", rate, lag)
    # Positions act through the rows, as rounds need not hold the same ones.
    longest = log.sizes.max()
    chooser = design.choice.kind.from_rules(np.zeros(longest), np.ones(longest), 0.0, False)
    tries = _MAX_TRIES if design.conditional else 1
    return [_replay(chooser, rows, rounds, popularity, tries, np.uint64(seed)) for seed in seeds]


@kernel
def _replay(
    chooser: ChoiceModel,
    rows: _Rows,
    rounds: _Rounds,
    popularity: _Popularity,
    tries: int,
    key: np.uint64,
) -> FlagArray:
    """A row's count is the logged one, plus the faded excess of new selections over logged ones."""
    selected, n_series = np.zeros(len(rows.base), np.bool_), rows.series.max() + 1
    excess, dated = np.zeros(n_series), np.zeros(n_series)
    longest = np.diff(rounds.starts).max()
    disposition, utility = np.empty(longest), np.zeros(longest)
    counted = 0
    for index in range(len(rounds.now)):
        while rounds.moments[counted] < rounds.moments[index]:
            when = rounds.now[counted] + popularity.lag
            for row in range(rounds.starts[counted], rounds.starts[counted + 1]):
                series, gain = rows.series[row], 1.0 * selected[row] - rows.was_selected[row]
                if gain and rounds.responds[counted]:
                    excess[series] *= math.exp(-popularity.rate * (when - dated[series]))
                    excess[series], dated[series] = excess[series] + gain, when
            counted += 1
        first, size = rounds.starts[index], rounds.starts[index + 1] - rounds.starts[index]
        own = selected[first : first + size]
        for attempt in range(tries):
            for row in range(first, first + size):
                waited = max(rounds.now[index] - dated[rows.series[row]], 0.0)
                faded = excess[rows.series[row]] * math.exp(-popularity.rate * waited)
                count = max(rows.counts[row] + faded, 0.0)
                grown = popularity.increment * (
                    math.log1p(count) if popularity.logarithmic else count
                )
                disposition[row - first] = rows.base[row] + min(grown, rows.caps[row])
            stream = random_bits(random_bits(key, index), attempt)
            choose(chooser, utility[:size], disposition[:size], stream, own)
            for place in range(size):
                own[place] &= uniform(stream, size + place) < rows.examination[first + place]
            if own.any():
                break
    return selected
