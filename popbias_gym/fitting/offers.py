"""Which items were on offer when, inferred from when the log shows them.

An item is off offer during a gap in its showings that is far too long to be chance, given how
often it was shown on both sides. Time is counted in turns: the places of rounds in order of time.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.fitting.timeline import Timeline

# The rate beside a gap is that of this many showings. The longer window sees past a burst.
_WINDOWS = (20, 200)
# A gap is an absence if it is less likely than this: between showings, and at an end of the log.
_WITHIN, _AT_AN_END = 1e-7, 1e-4
# An item is not sold in a market that never showed it, if this many showings were to be expected.
_EXPECTED_IN_A_MARKET = 20
# The standard errors by which absent items must be worse, to have been dropped by the ranker.
_DROPPED_EVIDENCE = 2.0


class Offers(NamedTuple):
    """The changes to the catalogue, by turn. Before any, every item is on offer.

    Attributes:
        turns: Rising, shape (changes,), as are `items` and whether each `is_offered` from then on.
        n_dropped: The items whose absences were put down to the logged ranker, and left out.
    """

    turns: IntArray
    items: IntArray
    is_offered: np.ndarray
    n_dropped: int = 0

    @classmethod
    def of(cls, timeline: Timeline) -> "Offers":
        log = timeline.log
        items, firsts, ends = _absences(timeline)
        is_dropped = _dropped(timeline, np.bincount(items, ends - firsts, len(log.item_ids)))
        n_dropped, kept = int(is_dropped.sum()), ~is_dropped[items]
        turns = np.concatenate([firsts[kept], ends[kept]])
        order = np.argsort(turns, kind="stable")
        return cls(turns[order], np.tile(items[kept], 2)[order], order >= kept.sum(), n_dropped)


def sold_in(timeline: Timeline, rows: slice) -> np.ndarray:
    """Which items the market that has these rows sells at all, shape (N,)."""
    own = np.bincount(timeline.log.items[rows], minlength=len(timeline.showings))
    expected = timeline.showings * own.sum() / len(timeline.log.items)
    return (own > 0) | (expected < _EXPECTED_IN_A_MARKET)


def _absences(timeline: Timeline) -> tuple[IntArray, IntArray, IntArray]:
    """The item of each absence, its first turn, and the turn after its last."""
    log, shown = timeline.log, timeline.showings
    rows = timeline.rows_by_time[np.argsort(log.items[timeline.rows_by_time], kind="stable")]
    items, turns = log.items[rows], np.repeat(timeline.turns, log.sizes)[rows]
    lasts = np.cumsum(shown) - 1
    firsts = lasts + 1 - shown

    def chance(gaps: IntArray, beside: IntArray, way: int) -> FloatArray:
        """Of each gap, by the showings from `beside` on in one direction: a Lomax distribution."""
        limits = (lasts if way > 0 else firsts)[items[beside]]
        chances = []
        for window in _WINDOWS:
            steps = np.minimum(np.abs(limits - beside), window)
            spans = np.maximum(np.abs(turns[beside + way * steps] - turns[beside]), 1)
            chances.append((1 + gaps / spans) ** -steps.astype(float))
        return np.max(chances, axis=0)

    inner = np.flatnonzero((np.diff(items) == 0) & (np.diff(turns) > 10))
    gaps = turns[inner + 1] - turns[inner] - 1
    inner = inner[np.maximum(chance(gaps, inner, -1), chance(gaps, inner + 1, 1)) < _WITHIN]
    late = firsts[chance(turns[firsts], firsts, 1) < _AT_AN_END]
    gone = lasts[chance(log.n_rounds - 1 - turns[lasts], lasts, -1) < _AT_AN_END]
    return (
        items[np.concatenate([late, inner, gone])],
        np.concatenate([0 * late, turns[inner] + 1, turns[gone] + 1]),
        np.concatenate([turns[late], turns[inner + 1], np.full(len(gone), log.n_rounds)]),
    )


def _dropped(timeline: Timeline, absence: np.ndarray) -> np.ndarray:
    """Which items the ranker gave up on: the poor ones, if poor items are the more absent."""
    log, mean = timeline.log, timeline.log.is_selected.mean()
    selections = np.bincount(log.items, log.is_selected)
    rates = selections / timeline.showings
    if not (np.ptp(absence) and np.ptp(rates)):
        return np.zeros(len(rates), bool)
    evidence = -stats.spearmanr(absence, rates).statistic * np.sqrt(len(rates) - 1)
    is_poor = selections < mean * timeline.showings + np.sqrt(mean * timeline.showings)
    return (evidence > _DROPPED_EVIDENCE) & is_poor & (absence > 0)
