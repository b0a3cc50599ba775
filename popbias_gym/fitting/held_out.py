"""Judging the fit, and other forms of popularity, on rounds that they have not seen."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym.fitting.options import GROWTHS
from popbias_gym.fitting.popularity_search import half_life_range, local_search, search
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.solver import Solver
from popbias_gym.fitting.timeline import Timeline

HELD_OUT_SHARE = 0.2
MIN_ROUNDS_TO_HOLD_OUT = 25


class HeldOut(NamedTuple):
    """Mean losses, in nats a round, on a random fifth of the rounds after fitting the rest.

    Attributes:
        loss: Of the model as asked for.
        loss_without_popularity: Of the same model, fitted without popularity.
        std_error: Of the difference between the two.
        n_rounds: The rounds held out.
    """

    loss: float
    loss_without_popularity: float
    std_error: float
    n_rounds: int


class Validation:
    """A fit to four fifths of a log's rounds, always the same ones, to be judged on the rest."""

    def __init__(self, kept: Timeline, held: Timeline, model: Model) -> None:
        self._held, self._design = held, model.design
        self._solver = Solver(kept, model.design).following(model.trends, model.popularity(kept))
        estimate = search(self._solver, intervals=False)
        self._fitted = Model.at(estimate.best, self._solver)
        self._without = Model(model.design, estimate.without.linear, trends=model.trends)
        self._losses = self._fitted.losses(held)

    @classmethod
    def of(cls, timeline: Timeline, model: Model) -> "Validation | None":
        """None if too few rounds would be left."""
        # Not the last fifth: by then items are saturated, and item effects can stand in for
        # popularity.
        n_rounds = timeline.log.n_rounds
        is_held = np.random.default_rng(0).permutation(n_rounds) < HELD_OUT_SHARE * n_rounds
        kept = timeline.rounds(~is_held)
        if n_rounds < MIN_ROUNDS_TO_HOLD_OUT or not kept.log.is_selected.any():
            return None
        return cls(kept, timeline.rounds(is_held), model)

    def held_out(self) -> HeldOut:
        without, error = self._judge(self._without)
        return HeldOut(float(self._losses.mean()), without, error, len(self._losses))

    def forms(self) -> pd.DataFrame:
        """The table that `Fit.forms` describes."""
        options = self._design.options
        fades, estimated = options.half_life.length != math.inf, options.half_life.length is None
        rows = [self._row(self._without, "none", False, not options.popularity)]
        if options.popularity:
            rows.append(self._row(self._fitted, options.growth, fades, True))
        if options.popularity and self._solver.log.counts.any():
            for growth in GROWTHS:
                for fading in (False, True):
                    if growth != options.growth or not (estimated if fading else not fades):
                        point = local_search(self._solver, growth, fading)
                        model = Model.at(point, self._solver, growth)
                        rows.append(self._row(model, growth, fading, False))
        table = pd.DataFrame(rows)
        table.insert(4, "difference", table.loss - self._losses.mean())
        return table.sort_values("loss", kind="stable", ignore_index=True)

    def _row(self, model: Model, growth: str, fades: bool, fitted: bool) -> dict[str, object]:
        loss, error = self._judge(model)
        never = model.half_life >= half_life_range(self._held)[1]
        half_life = math.inf if never else self._held.in_rounds(model.half_life)
        names = ("growth", "fades", "half_life", "loss", "std_error", "fitted")
        return dict(zip(names, (growth, fades, half_life, loss, error, fitted), strict=True))

    def _judge(self, model: Model) -> tuple[float, float]:
        """A model's mean loss, and the standard error of its difference from the fit's."""
        losses = model.losses(self._held)
        error = np.std(losses - self._losses, ddof=1) / np.sqrt(len(losses))
        return float(losses.mean()), float(error)
