"""Allowing for the incidental-parameter bias that item effects give to popularity.

Early luck raises an item's estimated effect and its later counts alike, so the item effects take
credit that is popularity's, as fixed effects do in any dynamic panel. With some tens of selections
for each item in each market, the cap comes out about one standard error too low. To first order
the bias vanishes if the effects are taken as draws from one normal distribution, so the intervals
are widened to take in the peak of that likelihood too.
"""

import numpy as np
from scipy import optimize

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import WEAK_PENALTY
from popbias_gym.fitting.popularity_search import Estimate, Point, objective, shows_popularity
from popbias_gym.fitting.quantities import Combinations
from popbias_gym.fitting.solver import Solver


def without_bias(
    solver: Solver, estimate: Estimate, quality: Combinations, variances: FloatArray
) -> Estimate:
    """The estimate with each optimum moved; as it was if a penalty already pools the items.

    Args:
        quality: The combination of weights that gives each item's quality.
        variances: Of each of those.
    """
    items = np.flatnonzero(solver.design.average_item(solver.log))
    if len(items) < 2 or solver.design.options.l2 >= WEAK_PENALTY or not shows_popularity(estimate):
        return estimate
    contrasts, variances = quality.rows(items), variances[items]
    effects = contrasts.times(estimate.best.optimum.linear)
    precisions = 1 / (variances + _between_variance(effects, variances))

    def move(point: Point) -> Point:
        optimum = point.optimum
        both = contrasts.times(np.column_stack([optimum.linear, optimum.trade_off]))
        both -= np.average(both, axis=0, weights=precisions)
        moments = both.T * precisions @ both
        pull, stiffness = moments[0, 1:], moments[1:, 1:] + np.linalg.inv(optimum.covariance)
        # An optimum held at α = 0 is no peak, and stays.
        step = np.linalg.solve(stiffness, pull) * (optimum.popularity[0] > 0)
        moved = optimum._replace(
            linear=optimum.linear - optimum.trade_off @ step,
            popularity=optimum.popularity + step,
            objective=optimum.objective + (pull @ step - moments[0, 0]) / 2,
        )
        return point._replace(optimum=moved)

    scans = [[move(point) for point in scan] for scan in estimate.scans]
    best = max((point for scan in scans for point in scan), key=objective)
    return estimate._replace(best=best, scans=scans)


def _between_variance(effects: FloatArray, variances: FloatArray) -> float:
    """The variance of the true effects, by Paule and Mandel's method of moments."""

    def excess(spread: float) -> float:
        precisions = 1 / (variances + spread)
        centred = effects - np.average(effects, weights=precisions)
        return float(precisions @ centred**2) - (len(effects) - 1)

    return optimize.brentq(excess, 0, 4 * effects.var()) if excess(0) > 0 else 0.0
