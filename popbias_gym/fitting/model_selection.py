"""Settling from the log what `fit` was not told, such as the choice model and whether items age."""

from dataclasses import replace

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.data.messages import DataError, how_to_map
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.ageing import KNOT_QUANTILES, age_knots, linear_basis
from popbias_gym.fitting.choice_models import CASCADE, CHOICES, POSITION_BASED, SOFTMAX, Choice
from popbias_gym.fitting.design import LinearDesign
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.solver import Solver
from popbias_gym.fitting.tastes import Targeting
from popbias_gym.fitting.timeline import Timeline

# The standard errors by which a cascade must beat softmax, and by which appeal must decline.
# The second is high because the largest of several declines is tested.
_CASCADE_EVIDENCE = 2.0
_AGEING_EVIDENCE = 3.3
# The standard errors by which selections must foretell the user's later slates.
_FOLLOWING_EVIDENCE = 3.0
MIN_ROUNDS_FOR_EVIDENCE = 100


def select_model(
    timeline: Timeline,
    options: Options,
    targeting: Targeting | None = None,
    time_knots: FloatArray | None = None,
    *,
    first_only: bool = False,
) -> Solver:
    """A solver whose design has its choice model settled. Items age only if that was asked for.

    Args:
        first_only: Explain only the first selection of each round. The others still add to counts.
    """

    def solver_for(choice: Choice) -> Solver:
        settled = replace(options, choice=choice.kind.name, ageing=bool(options.ageing))
        return Solver(timeline, LinearDesign(timeline, settled, targeting, time_knots))

    log = timeline.log
    if options.choice:
        check_choice(log, choice := CHOICES[options.choice])
    else:
        choice = POSITION_BASED if log.n_with_several and not first_only else SOFTMAX
    solver = solver_for(choice)
    if options.choice is None and _may_be_a_cascade(solver):
        cascade = solver_for(CASCADE)
        if _fits_clearly_better(cascade, solver):
            return cascade
    return solver


def check_choice(log: SlateLog, choice: Choice) -> None:
    """Refuse a log that the choice model cannot describe."""
    if not choice.reads_several and (several := log.n_with_several):
        raise DataError(
            f"{log.name} has several selections in {several:,} of its rounds, and "
            f"{choice.kind.title} choice allows one; fit with choice='position' (--choice position)"
        )
    if choice.kind.stops_at_selection and np.isnan(log.positions).any():
        raise DataError(
            f"{log.name} has rounds without positions, which choice={choice.kind.name!r} needs; "
            f"add a position column, or pass {how_to_map('position')}"
        )


def _may_be_a_cascade(solver: Solver) -> bool:
    design = solver.design
    return bool(
        design.choice is SOFTMAX
        and solver.log.n_rounds >= MIN_ROUNDS_FOR_EVIDENCE
        and design.options.position_bias is True
        and design.position_form
        and not design.conditional
        and not np.isnan(solver.log.positions).any()
    )


def _fits_clearly_better(challenger: Solver, holder: Solver) -> bool:
    """Vuong's test, on the two fits without popularity."""
    theirs, ours = (
        Model(each.design, each.without_popularity.linear).losses(each.timeline)
        for each in (holder, challenger)
    )
    gains = theirs - ours
    return bool(gains.sum() > max(_CASCADE_EVIDENCE * gains.std() * np.sqrt(len(gains)), 5))


def slates_follow_selections(solver: Solver, targeting: Targeting) -> bool:
    """A score test of whether users were later shown more, or less, of what they selected.

    If the ranker knew their tastes beforehand, early and late slates would count alike.
    """
    weight, variance = solver.score_test(targeting.hindsight[:1])
    return bool(abs(weight[0]) > _FOLLOWING_EVIDENCE * np.sqrt(variance[0, 0]))


def appeal_declines(solver: Solver) -> bool:
    """A score test of whether items are selected less at some age than at an earlier one."""
    if solver.log.n_rounds < MIN_ROUNDS_FOR_EVIDENCE:
        return False
    ages = solver.timeline.ages()
    knots = age_knots(ages, solver.design.has_level, (0, *KNOT_QUANTILES[2::2], 1))
    weights, covariance = solver.score_test(linear_basis(ages, knots).T[1:].toarray(order="C"))
    earlier, later = np.triu_indices(len(knots), 1)
    contrasts = (np.eye(len(knots))[earlier] - np.eye(len(knots))[later])[:, 1:]
    errors = np.sqrt((contrasts @ covariance * contrasts).sum(1))
    return bool((contrasts @ weights > _AGEING_EVIDENCE * errors).any())
