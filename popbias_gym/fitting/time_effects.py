"""A shared effect of time: a piecewise linear curve that lifts or lowers all items together.

Counts rise with time, so a fit without the curve would report a season as popularity bias.
"""

import numpy as np
from scipy import linalg

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.ageing import linear_basis
from popbias_gym.fitting.log_likelihood import Terms
from popbias_gym.fitting.timeline import Timeline

_PIECES = 2 ** np.arange(9)
_SELECTIONS_PER_PIECE = 12


def time_knots(timeline: Timeline, terms: Terms) -> FloatArray:
    """The knots that best predict a fit's residuals, by Akaike's criterion on score tests."""
    log, now = timeline.log, timeline.calendar
    by_row = terms.residuals, terms.curvature().times(np.ones(len(log.items)))
    residuals, weights = (np.add.reduceat(each, log.starts[:-1]) for each in by_row)
    candidates = []
    for pieces in _PIECES[max(log.is_selected.sum() / _SELECTIONS_PER_PIECE, 1) >= _PIECES]:
        knots = np.unique(np.quantile(now, np.linspace(0, 1, pieces + 1)))
        if (freedom := len(knots) - 1) == 0:
            return np.empty(0)
        basis = linear_basis(now, knots)
        information = (basis.T @ basis.multiply(weights[:, None])).toarray() + np.eye(len(knots))
        slopes = basis.T @ residuals
        score = slopes @ linalg.solve(information, slopes)
        candidates.append((score - 2 * freedom, knots))
    return max(candidates, key=lambda each: each[0])[1]
