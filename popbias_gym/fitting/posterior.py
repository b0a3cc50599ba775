"""The posterior over a fit's parameters, from which worlds are made.

The item with the highest maximum-likelihood estimate is mostly the luckiest, so worlds rest on a
second fit, in which item effects have a prior. A draw takes that prior's deviation τ and the
popularity from their posteriors, and then the paths of any trends. It fits the other weights to
them, and adds those weights' error.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.item_prior import ItemPrior
from popbias_gym.fitting.item_trends import PathPosterior
from popbias_gym.fitting.model_selection import select_model
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.popularity_posterior import PopularityPosterior
from popbias_gym.fitting.popularity_search import Estimate, no_search, search
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.solver import Solver
from popbias_gym.fitting.tastes import TasteFactors
from popbias_gym.fitting.timeline import Timeline

# If a smaller share of the rounds with a selection has several, they do not decide the model.
RARELY_SEVERAL = 0.05
# τ and popularity are fitted in turn, until one settles: to these log-odds, or to this ratio.
_SETTLED_POPULARITY, _SETTLED_DEVIATION = 0.01, 1.25
_MAX_TURNS = 3
# A good item's prior mean is raised by this many τ, though its estimate by no more standard errors
# than this. The best items lie only 2 τ up, but one that a log has starved was also unlucky, and
# lacks the popularity that others' effects have absorbed. At these values, a slate of the best
# items gains about as much as it is underrated in logs that lock in.
_GOOD, _MOST_ERRORS = 6.0, 3.0
# Tastes for the items that a user was never shown are extrapolated, with about this relative error.
# It is larger where selections shaped the later slates.
_TASTE_ERROR, _LEARNED_TASTE_ERROR = 0.15, 0.3


class FitPosterior:
    """The posterior, given a log and its maximum-likelihood `model`.

    Args:
        tastes: Those that selections show beyond the model's own.
        has_popularity: False rules popularity out.

    Attributes:
        design: The model's own, unless `drops_several`.
        drops_several: Whether only each round's first selection is explained, as others are rare.
        share_with_several: Of the rounds with a selection.
        deviation: The most probable τ.
        chance_of_popularity: The probability that there is any popularity bias.
        centre: The model at that τ, with its likeliest popularity and its items' mean appeal.
    """

    def __init__(
        self,
        timeline: Timeline,
        model: Model,
        asked: Options,
        tastes: TasteFactors,
        *,
        has_popularity: bool = True,
    ) -> None:
        log, self.timeline = timeline.log, timeline
        self._trends, self._tastes = model.trends, tastes
        self.share_with_several = log.n_with_several / log.has_selection.sum()
        self.drops_several = asked.choice is None and 0 < self.share_with_several < RARELY_SEVERAL
        if self.drops_several:
            settled = replace(asked, ageing=model.design.options.ageing)
            self._solver = select_model(
                timeline, settled, model.design.targeting, model.design.time_knots, first_only=True
            )
        else:
            self._solver = Solver(timeline, model.design)
        self.design, self.matrix = self._solver.design, self._solver.matrix
        self._prior = ItemPrior(self._solver)

        popularity = model.popularity(timeline)
        self._deviations = self._prior.posterior(popularity, self.design.first_guess(log))
        for _ in range(_MAX_TURNS):
            self.deviation = self._deviations.best
            solver = self._solver_at(self.deviation, 0.0)
            estimate = no_search(solver)
            if has_popularity:
                solver = solver.following(model.trends, popularity)
                estimate = search(solver, half_life=model.half_life)
            self._popularity = self._mixture(estimate, popularity)
            centre = self._popularity.centre(model.half_life)
            earlier, popularity = popularity, centre.popularity(timeline)
            if np.std(popularity - earlier) < _SETTLED_POPULARITY:
                break
            self._deviations = self._prior.posterior(popularity, self._deviations.weights)
            if 1 / _SETTLED_DEVIATION < self._deviations.best / self.deviation < _SETTLED_DEVIATION:
                break
        self.deviation, self.chance_of_popularity = self._deviations.best, self._popularity.chance
        centre, solver = self._completed(centre, self.deviation, None)
        weights = solver.without_popularity.linear
        self.centre = centre._replace(weights=weights + self._jensen_gap(self.deviation))

    def given_good_items(self, fractions: FloatArray) -> Model:
        """The centre, with some items as good as the log allows.

        Args:
            fractions: How far to move each item towards that, from 0 to 1; shape (N,).
        """
        items, weights = self.design.items, self.centre.weights.copy()
        if items.stop:
            columns, errors = self.design.column_of_item, np.sqrt(self._variances(self.deviation))
            moves = np.minimum(_GOOD * errors**2 / self.deviation, _MOST_ERRORS * errors)[items]
            weights[items] += moves * np.bincount(columns, fractions) / np.bincount(columns)
        return self.centre._replace(weights=weights)

    def draw(self, rng: np.random.Generator) -> Model:
        """A model from the posterior."""
        model, place = self._popularity.draw(rng)
        model, solver = self._completed(model, self._grid[place], rng)
        weights, design = solver.fit_design().linear + solver.noise(rng), self.design
        if design.targeting:
            # The level makes up for the change, so that logged slates keep their selections.
            log = self.timeline.log
            error = _LEARNED_TASTE_ERROR if design.targeting.follows_selections else _TASTE_ERROR
            change = rng.normal(0, error) * weights[design.taste.start]
            weights[design.taste.start] += change
            weights[design.level] -= (
                change * design.targeting.of_rows(log)[0, log.is_selected].mean()
            )
        return model._replace(weights=weights)

    def _completed(
        self, model: Model, deviation: float, rng: np.random.Generator | None
    ) -> tuple[Model, Solver]:
        """`model` with tastes and the trends' paths, and the solver for its weights given those."""
        model = model._replace(tastes=self._tastes, trends=self._trends)
        offsets = model.offsets(self.timeline)
        solver = self._solver_at(deviation, offsets)
        if self._trends is None:
            return model, solver
        log_odds = solver.log_odds(solver.fit_design().linear, offsets)
        model = model._replace(
            paths=PathPosterior(self._trends, self.timeline, log_odds).paths(rng)
        )
        return model, self._solver_at(deviation, model.offsets(self.timeline))

    def _mixture(self, estimate: Estimate, popularity: FloatArray) -> PopularityPosterior:
        """`popularity` is that at which τ was scanned; the scan is adjusted to each other one."""
        scan, self._grid = self._deviations, self._deviations.values
        gains = partial(self._prior.evidence_gains, at=self.deviation, others=scan)
        weights = self._solver_at(self.deviation, popularity).fit_design().linear
        base = scan.log_masses - gains(weights)
        return PopularityPosterior(self.timeline, self.design, estimate, lambda x: base + gains(x))

    def _solver_at(self, deviation: float, popularity: FloatArray | float) -> Solver:
        """A solver whose optimum is the posterior mean of the weights, which is not their mode."""
        by_item, by_position = self.matrix.times(self._jensen_gap(deviation))
        offset = popularity + by_item + (0.0 if by_position is None else by_position)
        return self._solver.under(self._prior.penalty(deviation), self._deviations.weights, offset)

    def _jensen_gap(self, deviation: float) -> FloatArray:
        """How much each weight's uncertainty adds to the log-odds of its rows; shape (P,).

        A small chance is convex in the log-odds, so an effect of variance v raises it by exp(v/2).
        Draws around the mode would therefore promise more selections than the log has.
        """
        is_indicator = np.zeros(self.design.size, bool)
        is_indicator[self.design.items] = True
        is_indicator[self.design.positions] = self.design.position_form == "each"
        convexity = 1 - 2 * self.timeline.log.is_selected.mean()
        return np.where(is_indicator, convexity * self._variances(deviation) / 2, 0.0)

    def _variances(self, deviation: float) -> FloatArray:
        """Of each weight, given the others; shape (P,)."""
        return 1 / (self._deviations.information + self._prior.penalty(deviation).diagonal)
