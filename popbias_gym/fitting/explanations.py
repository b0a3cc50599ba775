"""Settling which terms a log calls for, and how it could be explained without popularity.

Counts rise with time and with an item's recent luck, so a season or a trend can pass for
popularity. Each enters the fit if it clearly adds to what popularity explains, in popularity's
likeliest form. Both always enter the rival explanation, which has no popularity.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import LinearDesign
from popbias_gym.fitting.item_prior import ItemPrior
from popbias_gym.fitting.item_trends import Trends, likeliest_trends, log_likelihood_without
from popbias_gym.fitting.model_selection import (
    MIN_ROUNDS_FOR_EVIDENCE,
    appeal_declines,
    select_model,
    slates_follow_selections,
)
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.popularity_search import local_search, objective, search
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.solver import Optimum, Solver
from popbias_gym.fitting.tastes import Targeting
from popbias_gym.fitting.time_effects import time_knots
from popbias_gym.fitting.timeline import Timeline

# The chance of giving an effect of time to a log that has none.
_TIME_SIGNIFICANCE = 0.001
# In nats: what trends must add to the marginal likelihood, and what fading must add to be assumed.
_TRENDS_EVIDENCE, _FADING_EVIDENCE = 5.0, 4.0
# What a parameter costs an explanation, in nats, when two are weighed against each other.
_PARAMETER_COST = 1.5


class Explanations(NamedTuple):
    """Two ways to explain a log.

    Attributes:
        solver: For the fit itself, with the terms that the log calls for.
        popular: Popularity in its likeliest form, with neither a season nor trends to share with.
        gain: What that adds to the log-likelihood.
        timed: A solver with an effect of time, unless that was switched off.
        rival: Its fit with no popularity, and with trends unless those were switched off.
        rival_likelihood: The marginal log-likelihood of those trends.
        rival_lead: In nats, of `rival` over `popular`, with their parameters paid for.
    """

    solver: Solver
    popular: Model
    gain: float
    timed: Solver
    rival: Model
    rival_likelihood: float
    rival_lead: float


class BothFit(NamedTuple):
    """Trends fitted beside a popularity of fixed shape.

    Attributes:
        share: Of that popularity which remains.
        log_odds: Each row's with that share, and without the trends; shape (rows,).
        likelihood: The marginal log-likelihood.
        gain: What the trends add to it.
    """

    trends: Trends
    share: float
    log_odds: FloatArray
    likelihood: float
    gain: float

    @classmethod
    def of(cls, solver: Solver, popularity: FloatArray) -> "BothFit":
        timeline, log_odds = solver.timeline, solver.log_odds(solver.without_popularity.linear)
        effect = solver.log_odds(solver.given(popularity).linear, popularity) - log_odds
        rival = effect if popularity.any() else None
        trends, share, likelihood = likeliest_trends(timeline, log_odds, rival)
        gain = likelihood - log_likelihood_without(timeline, log_odds + effect)
        return cls(trends, share, log_odds + share * effect, likelihood, gain)


def explain(timeline: Timeline, options: Options, targeting: Targeting | None) -> Explanations:
    if not (options.popularity or timeline.is_dated):
        # The rounds of such a log, a survey for instance, need not be in order of time.
        asked = bool(options.time_effects), bool(options.item_trends)
        options = replace(options, time_effects=asked[0], item_trends=asked[1])
    is_long = timeline.log.n_rounds >= MIN_ROUNDS_FOR_EVIDENCE
    solver, timed = _solvers(timeline, options, targeting)
    popular, top = likeliest_popularity(solver)
    gain, null = top - solver.without_popularity.objective, timed.without_popularity
    popularity = popular.popularity(timeline)

    pieces = 0 if timed is solver else max(len(timed.design.time_knots) - 1, 0)
    if pieces and is_long:
        both, least = _beside(timed, popularity), special.chdtri(pieces, _TIME_SIGNIFICANCE) / 2
        if both.objective - top > least and _pooled_gain(solver, timed, popularity) > least:
            solver, popularity = timed, popularity * max(both.popularity.sum(), 0)

    trends, likelihood, lead = None, 0.0, null.objective - top
    lead += _PARAMETER_COST * (2 + math.isfinite(popular.half_life) - pieces)
    if options.item_trends is not False:
        alone = BothFit.of(timed, 0 * popularity)
        trends, likelihood = alone.trends, alone.likelihood
        lead += max(alone.gain - 2 * _PARAMETER_COST, 0)
        # Without item effects, slow trends would only stand in for them.
        if options.item_trends or (is_long and options.item_effects):
            is_same = solver is timed and not popularity.any()
            beside = alone if is_same else BothFit.of(solver, popularity)
            if options.item_trends or beside.gain > _TRENDS_EVIDENCE:
                solver = solver.following(beside.trends, beside.share * popularity)
    rival = Model(timed.design, null.linear, trends=trends)
    return Explanations(solver, popular, gain, timed, rival, likelihood, lead)


def _beside(solver: Solver, popularity: FloatArray) -> Optimum:
    """The fit in which `popularity` keeps its shape, and only its strength is fitted again."""
    columns, start = popularity[None][: int(popularity.any())], solver.without_popularity.linear
    return solver.maximise(lambda _: columns, start, np.zeros(len(columns)), tolerance=0.01)


def _pooled_gain(plain: Solver, timed: Solver, popularity: FloatArray) -> float:
    """What an effect of time adds to the log-likelihood, if item effects have a common prior.

    Where items come and go, free effects can cancel any slow rise of all items. Such a rise then
    takes up their bias (see `incidental_bias`), and much of popularity with it.
    """
    deviation = ItemPrior(plain).posterior(popularity, plain.without_popularity.linear).best

    def objective_of(solver: Solver) -> float:
        pooled = solver.under(
            ItemPrior(solver).penalty(deviation), solver.without_popularity.linear
        )
        return _beside(pooled, popularity).objective

    return objective_of(timed) - objective_of(plain)


def likeliest_popularity(solver: Solver) -> tuple[Model, float]:
    """A quick fit and its objective. Popularity that was to last is tried with fading too."""
    options = solver.design.options
    length, can_grow = options.half_life.length, options.popularity and solver.log.counts.any()
    if can_grow and length in (None, math.inf):
        lasting, fading = (local_search(solver, options.growth, fades) for fades in (False, True))
        point = fading if objective(fading) > objective(lasting) + _FADING_EVIDENCE else lasting
    else:
        point = search(solver, intervals=False).best
    return Model.at(point, solver), objective(point)


def _solvers(
    timeline: Timeline, options: Options, targeting: Targeting | None
) -> tuple[Solver, Solver]:
    """One with the terms that are settled before popularity is fitted, and one with time too."""

    def with_time(plain: Solver) -> Solver:
        if options.time_effects is False or not plain.design.has_level:
            return plain
        knots = time_knots(timeline, plain.terms(plain.without_popularity.linear))
        return Solver(timeline, LinearDesign(timeline, plain.design.options, targeting, knots))

    plain = select_model(timeline, options, targeting)
    timed = with_time(plain)
    if (
        targeting
        and not targeting.follows_selections
        and slates_follow_selections(timed, targeting)
    ):
        targeting = targeting._replace(follows_selections=True)
        del plain, timed  # A large log's matrices should not be held twice.
        timed = with_time(plain := select_model(timeline, options, targeting))
    if options.ageing is None and options.popularity and appeal_declines(plain):
        # Where all items arrive together, their ages say no more than the time does.
        if timed is not plain and not appeal_declines(timed):
            return timed, timed
        ageing = replace(plain.design.options, ageing=True)
        del plain, timed
        timed = with_time(plain := Solver(timeline, LinearDesign(timeline, ageing, targeting)))
    return timed if options.time_effects else plain, timed
