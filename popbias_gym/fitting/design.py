"""The part of a disposition that is linear in its weights: all but popularity."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from popbias_gym import _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._limits import MAX_SLATE_SIZE
from popbias_gym.data.messages import DataError, how_to_map
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.ageing import age_knots, linear_basis
from popbias_gym.fitting.choice_models import CHOICES, Choice
from popbias_gym.fitting.design_matrix import BlockMatrix, indicators
from popbias_gym.fitting.log_likelihood import Terms
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.tastes import Targeting
from popbias_gym.fitting.timeline import Timeline

# The information matrix is dense, so items past this many, the least shown, share one effect.
MAX_ITEM_EFFECTS = 6_000
# The least penalty on a weight that could run to infinity: a prior of deviation 3.2.
WEAK_PENALTY = 0.1


class LinearDesign:
    """Which weight stands for what, as settled by one log.

    Args:
        targeting: That of a personalised ranker, whose tastes become a feature.
        time_knots: The times on `Timeline.calendar` that have a weight; none for no effect of time.

    Attributes:
        conditional: Whether the likelihood is given that each round has a selection.
        has_level: False under conditional softmax, where the level cancels.
        column_of_item: Each item's place among the item weights, shape (N,).
        places: The distinct positions in the log, sorted.
        position_form: "each", "log", or None for no position bias.
        age_knots: The ages that have a weight; empty if items do not age.
        centre: The mean of each feature, cap features included; `scale` is its deviation.
        items: The slice of the weights for item effects; `ages`, `times`, `positions` (all but the
            first, or one decay), `unplaced` (rounds without positions), `features`, `taste`,
            `familiarity` (where selected items are withheld) and `level` likewise.
        average_time: Weights that average the effects of age and time over the log, shape (size,).
    """

    def __init__(
        self,
        timeline: Timeline,
        options: Options,
        targeting: Targeting | None = None,
        time_knots: FloatArray | None = None,
    ) -> None:
        log, self.targeting = timeline.log, targeting
        self.options, self.item_ids = options, pd.Index(log.item_ids)
        assert options.choice is not None
        self.choice = CHOICES[options.choice]
        self.conditional = self.choice.is_conditional(log)
        self.has_level = not (self.conditional and self.choice.level_cancels)
        self.time_knots = time_knots if self.has_level and time_knots is not None else np.empty(0)
        self._is_dated = timeline.is_dated
        self.column_of_item = _item_columns(log)
        unplaced = np.isnan(log.positions)
        self.places = np.unique(log.positions[~unplaced])
        self.position_form = _position_form(log.name, options, self.choice, len(self.places))
        self.age_knots = np.empty(0)
        if options.ageing:
            self.age_knots = age_knots(timeline.ages(), self.has_level)
        self.centre = log.features.mean(0)
        is_constant = np.ptp(log.features, axis=0) == 0
        self.scale = np.where(is_constant, np.abs(self.centre) + 1, log.features.std(0))
        sizes = [
            int(self.column_of_item.max()) + 1 if options.item_effects else 0,
            len(self.age_knots),
            len(self.time_knots),
            {None: 0, "log": 1, "each": len(self.places) - 1}[self.position_form],
            bool(self.position_form and unplaced.any() and self.has_level),
            len(options.features),
            2 * (targeting is not None),
            timeline.withholds_selected,
            self.has_level,
        ]
        ends = np.cumsum(sizes).tolist()
        slices = list(map(slice, [0, *ends], ends))
        self.items, self.ages, self.times, self.positions, self.unplaced = slices[:5]
        self.features, self.taste, self.familiarity, self.level = slices[5:]
        self.size = ends[-1]
        if not options.item_effects:
            _checks.fits_in_memory("items × parameters", len(log.item_ids) * self.size)
        self.average_time = np.zeros(self.size)
        for weights, basis in self._curves(timeline):
            self.average_time[weights] = basis.mean(0)

    def matrix(self, timeline: Timeline) -> BlockMatrix:
        """The matrix of this log or of another, whose new items count as average ones."""
        log = timeline.log
        index = self.item_ids.get_indexer(log.item_ids)
        columns = np.where(index < 0, -1, self.column_of_item[index])[log.items]
        effects = indicators(columns, self.items.stop)
        if curves := [basis for _, basis in self._curves(timeline)]:
            effects = sparse.hstack([effects, *curves], format="csr")
        dense = np.ones((self.size - self.features.start, len(log.items)))
        for feature in range(len(self.options.features)):
            dense[feature] = self.standardised(log, feature)
        if self.targeting:
            dense[len(self.options.features) :][:2] = self.targeting.columns(timeline)
        if self.familiarity.stop > self.familiarity.start:
            dense[self.familiarity.start - self.features.start] = timeline.familiarity
        return BlockMatrix(effects, self._position_columns(log), dense)

    def _curves(self, timeline: Timeline) -> Iterator[tuple[slice, Any]]:
        """The weights of the curves over age and time, and their columns."""
        if len(self.age_knots):
            yield self.ages, linear_basis(timeline.ages(), self.age_knots)
        if len(self.time_knots):
            now = np.repeat(timeline.calendar, timeline.log.sizes)
            if timeline.is_dated != self._is_dated:
                now[:] = np.median(self.time_knots)
            yield self.times, linear_basis(now, self.time_knots)

    def _position_columns(self, log: SlateLog) -> Any:
        width = self.unplaced.stop - self.positions.start
        if not self.position_form:
            return sparse.csr_array((len(log.items), 0))
        unplaced, last = np.isnan(log.positions), self.unplaced.start - self.positions.start
        positions = np.where(unplaced, self.places[0], log.positions)
        if self.position_form == "each":
            steps = np.searchsorted(self.places, positions, "right") - 2
            return indicators(np.where(unplaced, last, steps), width)
        return indicators(unplaced * last, width, np.where(unplaced, 1, self.decay(positions)))

    def terms(self, log: SlateLog, disposition: FloatArray, bias: FloatArray | None) -> Terms:
        """The likelihood of a log whose rows have these dispositions and position biases."""
        return self.choice.terms(log, self.conditional, disposition, bias)

    def log_odds(
        self, log: SlateLog, disposition: FloatArray, bias: FloatArray | None
    ) -> FloatArray:
        """Of each such row's being selected."""
        return self.choice.log_odds(log, self.conditional, disposition, bias)

    def first_guess(self, log: SlateLog) -> FloatArray:
        """Weights that roughly match the rate at which each item is selected."""
        weights = np.zeros(self.size)
        weights[self.level] = np.log(self.choice.mean_odds(log))
        if self.items.stop:
            selected, shown = self._item_totals(log)
            effects = np.log((selected + 0.5) / (shown * log.is_selected.mean() + 0.5))
            average = self.average_item(log)[self.items] @ effects
            weights[self.items] = effects - average
            weights[self.level] += average
        return weights

    def standardised(self, log: SlateLog, index: int) -> FloatArray:
        """One feature, with mean 0 and deviation 1 in the first log; shape (rows,)."""
        return (log.features[:, index] - self.centre[index]) / self.scale[index]

    def cap_features(self, log: SlateLog) -> FloatArray:
        """The standardised cap features, shape (features, rows)."""
        indices = range(len(self.options.features), len(self.centre))
        return np.array([self.standardised(log, j) for j in indices]).reshape(-1, len(log.items))

    def decay(self, positions: FloatArray) -> FloatArray:
        """−log(1 + rank), with rank 0 at the top."""
        return -np.log1p(np.maximum(positions - self.places[0], 0))

    def position_bias(self, weights: FloatArray) -> FloatArray:
        """The bias at each of `places`, against the first."""
        own = weights[self.positions]
        if self.position_form == "log":
            return own * self.decay(self.places) + 0.0
        return np.append(0.0, own) if self.position_form else np.zeros(len(self.places))

    def extremes(self, log: SlateLog) -> tuple[np.ndarray, np.ndarray]:
        """Which item weights would run to −∞ and to +∞, and are held by `WEAK_PENALTY`."""
        size = self.items.stop
        if size == 0 or self.options.l2 >= WEAK_PENALTY:
            return np.zeros(size, bool), np.zeros(size, bool)
        selected, shown = self._item_totals(log)
        return selected == 0, selected == shown

    def _item_totals(self, log: SlateLog) -> tuple[np.ndarray, np.ndarray]:
        """The selections and the showings behind each item weight."""
        columns, size = self.column_of_item[log.items], self.items.stop
        return np.bincount(columns[log.is_selected], None, size), np.bincount(columns, None, size)

    def average_item(self, log: SlateLog) -> FloatArray:
        """Weights that average the item effects, the extreme ones aside; shape (size,)."""
        ordinary = ~np.logical_or(*self.extremes(log))
        shares = np.zeros(self.size)
        shares[self.items] = ordinary / max(ordinary.sum(), 1)
        return shares

    def weakly_penalised(self, log: SlateLog) -> np.ndarray:
        """Which weights need `WEAK_PENALTY` to stay finite or to be determined; shape (size,)."""
        held = np.zeros(self.size, bool)
        # An item selected more often than its positions are examined has no finite estimate.
        has_examination = self.choice.kind.uses_examination and self.position_form is not None
        held[self.items] = has_examination | np.logical_or(*self.extremes(log))
        held[self.ages] = held[self.times] = held[self.taste] = held[self.familiarity] = True
        return held

    def penalty(self, log: SlateLog) -> FloatArray:
        """The a of the penalty ½ Σ a·weight², shape (size,)."""
        l2, penalty = self.options.l2, np.zeros(self.size)
        penalty[self.items] = l2
        penalty[self.features] = l2 / self.scale[: len(self.options.features)] ** 2
        return np.maximum(penalty, WEAK_PENALTY * self.weakly_penalised(log))


def _item_columns(log: SlateLog) -> IntArray:
    shown = np.bincount(log.items)
    own = np.sort(np.argsort(-shown, kind="stable")[:MAX_ITEM_EFFECTS])
    columns = np.full(len(shown), len(own))
    columns[own] = np.arange(len(own))
    return columns


def _position_form(name: str, options: Options, choice: Choice, n_places: int) -> str | None:
    if not choice.max_position_biases or not (asked := options.position_bias):
        return None
    if not isinstance(asked, str):
        usual = "each" if n_places <= choice.max_position_biases else "log"
        return usual if n_places > 1 else None
    if n_places == 0:
        raise DataError(
            f"{name} has no positions, which position_bias={asked!r} needs; add a position "
            f"column, or pass {how_to_map('position')}"
        )
    if asked == "each" and n_places > MAX_SLATE_SIZE:
        raise DataError(
            f"{name} has {n_places:,} positions, over the limit of {MAX_SLATE_SIZE:,} for "
            "position_bias='each'; use 'log'"
        )
    return asked if n_places > 1 else None
