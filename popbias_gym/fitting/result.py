"""The result of a fit."""

import html
import math
import textwrap
from collections.abc import Collection
from functools import cached_property

import numpy as np
import pandas as pd

from popbias_gym import _checks
from popbias_gym.data.messages import DataError
from popbias_gym.data.table import Source
from popbias_gym.fitting.estimate_tables import Tables
from popbias_gym.fitting.fitted_model import FittedModel
from popbias_gym.fitting.half_life import ROUNDS, SECONDS, HalfLife, clock_of, readable_unit
from popbias_gym.fitting.held_out import HeldOut, Validation
from popbias_gym.fitting.model_selection import check_choice
from popbias_gym.fitting.popularity_curve import PopularityCurve
from popbias_gym.fitting.popularity_verdict import Word
from popbias_gym.fitting.quantities import (
    CAP_FEATURE,
    FEATURE,
    HALF_LIFE,
    ITEM,
    POPULARITY,
    POSITION,
)
from popbias_gym.fitting.table_cells import item_cells, parameter_cells
from popbias_gym.fitting.timeline import Timeline
from popbias_gym.worlds.world import World

_ITEMS_IN_A_NOTEBOOK = 5


class Fit:
    """The choice model fitted to a slate log. Print or display it for a summary.

    Attributes:
        verdict: Whether popularity sways users: "found", "not found", or "unclear" if the log
            cannot tell it from something else, such as a season.
        sentence: The verdict in plain words, with the size of the effect or what would settle it.
        parameters: A row for each parameter, with `group`, `name`, `estimate`, `std_error`, and
            the 95% interval from `low` to `high`. The standard error is the interval's width over
            3.92, and infinite where the log sets no bound. A half-life is in rounds.
        items: A row for each item, best first, with its `quality` (its effect plus that of its
            mean features, against the average item) beside its `selections`.
        caveats: What the log could not tell, as sentences.
        notes: What was fitted to what, as sentences.
        reading: How the log was read, as sentences.
        choice: The choice model: "softmax", "position" or "cascade".
        popularity_growth: "linear" or "log".
        log_likelihood: At the estimates, without the penalty.
        conditional: Whether every round has a selection, so that the fit is given one.
        n_rounds: The rounds in the log.
    """

    def __init__(
        self,
        fitted: FittedModel,
        tables: Tables,
        verdict: Word,
        sentence: str,
        notes: list[str],
        curve: PopularityCurve | None,
    ) -> None:
        timeline, model, log, asked = (
            fitted.timeline,
            fitted.model,
            fitted.timeline.log,
            fitted.asked,
        )
        self._fitted, self._timeline, self._model, self._curve = fitted, timeline, model, curve
        self.verdict, self.sentence = verdict, sentence
        self.parameters, self.items, self.caveats = tables.parameters, tables.items, tables.caveats
        self.notes, self.reading = notes, list(log.reading)
        self.choice, self.popularity_growth = model.design.choice.kind.name, asked.growth
        self.log_likelihood = -float(model.losses(timeline).sum())
        self.conditional = model.design.conditional
        self.n_rounds = log.n_rounds

    @property
    def coefficients(self) -> pd.Series:
        """The coefficient of each feature, by name."""
        return self._estimates(FEATURE)

    @property
    def item_effects(self) -> pd.Series:
        """Each item's effect against the average item, by id. Ids are text."""
        return self._estimates(ITEM)

    @property
    def position_bias(self) -> pd.Series:
        """The bias at each position, as the log numbers them, against the first."""
        design = self._model.design
        bias = pd.Series(design.position_bias(self._model.weights), design.places.astype(int))
        if design.position_form:
            is_unknown = self._estimates(POSITION).isna().to_numpy()
            bias.iloc[1:] = np.where(is_unknown, np.nan, bias.iloc[1:])
        return bias

    @property
    def examination(self) -> pd.Series | None:
        """In the position-based model, each position's examination against the first's."""
        kind = self._model.design.choice.kind
        return np.exp(self.position_bias) if kind.uses_examination else None

    @property
    def age_effect(self) -> pd.Series | None:
        """The effect of age against that of a new item, by age; None if ageing was not fitted."""
        design = self._model.design
        if not design.options.ageing:
            return None
        unit, size = readable_unit(design.age_knots[-1], self._timeline.age_clock)
        effects = self._model.weights[design.ages]
        return pd.Series(effects - effects[0], pd.Index(design.age_knots / size, name=unit))

    @property
    def popularity_increment(self) -> float:
        """α, the popularity that a selection adds; 0 with popularity switched off."""
        return self._model.increment

    @property
    def popularity_cap(self) -> float:
        """The most popularity that an item gains, at average cap features; inf if switched off."""
        return self._model.cap

    @property
    def popularity_half_life(self) -> float | None:
        """The rounds after which a selection counts for half; None if popularity never fades.

        A half-life in the log's time is converted at the log's mean pace.
        """
        given = self._timeline.in_rounds(self._model.half_life)
        rounds = float(self._estimates(POPULARITY).get(HALF_LIFE, given))
        return rounds if math.isfinite(rounds) else None

    @property
    def half_life_duration(self) -> pd.Timedelta | None:
        """The same as a duration, if it was given or estimated in a log's dates."""
        if self.popularity_half_life is None or self._timeline.clock != SECONDS:
            return None
        return pd.Timedelta(seconds=min(self._model.half_life, pd.Timedelta.max.value // 10**9))

    @property
    def largest_count(self) -> float:
        """The largest count in the log, faded if popularity fades. Beyond it the fit is a guess."""
        return float(self._timeline.counts(self._model.half_life).max())

    @property
    def cap_coefficients(self) -> pd.Series:
        """φ, the coefficient of each cap feature, by name."""
        return self._estimates(CAP_FEATURE)

    @cached_property
    def held_out(self) -> HeldOut | None:
        """Losses with and without popularity, from a second fit; None for a very short log."""
        return self._validation.held_out() if self._validation else None

    @cached_property
    def forms(self) -> pd.DataFrame | None:
        """Forms of popularity by held-out loss, best first; None for a very short log.

        A row has the form's `growth` ("none", "linear" or "log"), whether it `fades`, its
        `half_life` in rounds, its `loss`, the `difference` from this fit's loss with that
        difference's `std_error`, and whether it is the form `fitted`.
        """
        return self._validation.forms() if self._validation else None

    @cached_property
    def _validation(self) -> Validation | None:
        return Validation.of(self._timeline, self._model)

    @cached_property
    def world(self) -> World:
        """A world to simulate, with item effects shrunk by empirical Bayes.

        `world.notes["summary"]` says what had to be assumed. One world hides how little a log may
        tell; `draw_world` shows it.
        """
        return self._fitted.centre.world

    def draw_world(self, seed: int) -> World:
        """One world from the posterior. Its parameters and its made-up features are all drawn."""
        return self._fitted.draw(_checks.whole_number("seed", seed, 0, 2**63 - 1)).world

    def loss(self, log: Source, *, markets_without_popularity: Collection[object] = ()) -> float:
        """The mean negative log-likelihood of a round, in nats, of a log with the same columns.

        An item that the fit has not met counts as an average one. A conditional fit is judged on
        the rounds that have a selection.
        """
        design, own = self._model.design, self._timeline
        other = design.options.read(log, markets_without_popularity, own.log.categories)
        if design.position_form and np.isnan(other.positions).all():
            raise DataError(f"{other.name} has no positions, but the fit has a position bias")
        check_choice(other, design.choice)
        if math.isfinite(self._model.half_life):
            HalfLife(clock=own.clock).clock_for(other)
        if design.options.ageing and own.age_clock not in (ROUNDS, clock_of(other)):
            raise DataError(f"{other.name} has no times like the fitted log's, which ages need")
        timeline = Timeline(other, own.clock, own.age_clock)
        if self.conditional:
            if not other.is_selected.any():
                raise DataError(f"{other.name} has no selection, which a conditional fit needs")
            timeline = timeline.rounds(other.has_selection)
        return float(self._model.losses(timeline).mean())

    def __repr__(self) -> str:
        rows = self.parameters[self.parameters.group != ITEM]
        table = rows.to_string(index=False, float_format="{:.4g}".format, na_rep="unknown")
        cautions = (f"Caution: {each}" for each in self.caveats)
        sentences = [self.sentence, *self.notes, *self.reading, *cautions]
        return "\n".join(
            [
                *(textwrap.fill(text, 100, subsequent_indent="  ") for text in sentences),
                f"Log-likelihood: {self.log_likelihood:,.3f}",
                *([table] if len(rows) else []),
            ]
        )

    def _repr_html_(self) -> str:
        tables = parameter_cells(self.parameters), item_cells(self.items, _ITEMS_IN_A_NOTEBOOK)
        parts = [
            f"<p><b>{html.escape(self.sentence)}</b></p>",
            f"<p>{html.escape(' '.join(self.notes))}</p>",
            *(f"<p><b>Caution:</b> {html.escape(caveat)}</p>" for caveat in self.caveats),
            *(
                pd.DataFrame(rows, columns=headings).to_html(index=False, border=0)
                for headings, rows in tables
                if rows
            ),
            f"<p>Log-likelihood: {self.log_likelihood:,.3f}</p>",
            f"<p>{html.escape(' '.join(self.reading))}</p>",
        ]
        # The classes keep a notebook from reading dollar signs in ids as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _estimates(self, group: str) -> pd.Series:
        rows = self.parameters[self.parameters.group == group]
        return pd.Series(rows.estimate.to_numpy(), rows.name.to_numpy())


def model_of(fit: Fit) -> FittedModel:
    """The model behind a fit, for the rest of the package."""
    return fit._fitted


def curve_of(fit: Fit) -> PopularityCurve | None:
    """A fit's popularity curve; None where there is no sign of popularity."""
    return fit._curve
