"""Empirical Bayes for item effects: a normal prior whose deviation τ is learned from the log.

The marginal likelihood of each τ comes from Laplace's approximation. τ itself has an exponential
prior, which matters only where the log says almost nothing, as when items are shown once each.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import WEAK_PENALTY
from popbias_gym.fitting.grid_scan import IRRELEVANT, Grid, cell_widths, gaps
from popbias_gym.fitting.solver import Penalty, Solver

# All in log-odds. The least τ stands for items that are all equal.
_LEAST, _FIRST, _GREATEST = 1 / 64, 0.5, 8.0
_PRIOR_MEAN = 1.0
_LEVEL_DEVIATION, _POSITION_DEVIATION = 10.0, 2.0
_GRID = Grid(2.0, 1.5, 1.01, 0.3, 1.2)
# With many items each τ is slow to fit, and its last few percent do not matter.
_MANY_ITEMS, _COARSE_GRID = 500, _GRID._replace(finest_ratio=1.2)


class Deviations(NamedTuple):
    """The posterior of τ on a grid.

    Attributes:
        values: Rising, shape (K,), as are the `log_masses` of their cells, up to a constant.
        best: The τ of highest posterior density.
        weights: The design's best weights there, shape (P,), as is their Fisher `information`.
    """

    values: FloatArray
    log_masses: FloatArray
    best: float
    weights: FloatArray
    information: FloatArray


class ItemPrior:
    """The prior on a design's weights, for any τ. That on all but item effects is weak."""

    def __init__(self, solver: Solver) -> None:
        design = solver.design
        self._solver, self._items = solver, design.items
        self._others = np.maximum(design.penalty(solver.log), WEAK_PENALTY)
        self._others[design.positions] = _POSITION_DEVIATION**-2
        self._others[design.level] = _LEVEL_DEVIATION**-2
        self._trends = _initial_count_trends(solver)
        self._favour = _favour_terms(solver, self._trends)

    def penalty(self, deviation: float) -> Penalty:
        diagonal = self._others.copy()
        diagonal[self._items] = deviation**-2
        # The effects are not shrunk along a trend, whose slope has the weak prior.
        freed = WEAK_PENALTY / max(self._items.stop, 1) - deviation**-2
        directions, strengths = self._favour
        return Penalty(
            diagonal,
            np.vstack([self._trends, directions]),
            np.append(np.full(len(self._trends), freed), strengths / deviation**2),
        )

    def posterior(self, popularity: FloatArray, start: FloatArray) -> Deviations:
        """Scan τ, from the weights `start` (P,) and with each row's popularity held fixed."""
        densities: dict[float, float] = {}
        fits: dict[float, tuple[FloatArray, FloatArray]] = {}
        waiting, grid = [_FIRST], _COARSE_GRID if self._items.stop > _MANY_ITEMS else _GRID
        while waiting:
            for value in waiting:
                nearest = min(fits, key=lambda other: abs(math.log(other / value)), default=0)
                weights = fits[nearest][0] if fits else start
                solver = self._solver.under(self.penalty(value), weights, popularity)
                optimum = solver.fit_design()
                fits[value] = optimum.linear, np.diag(solver.information).copy()
                normaliser = (self._items.stop - len(self._trends)) * math.log(value)
                evidence = optimum.objective - normaliser - solver.log_determinant() / 2
                densities[value] = evidence - value / _PRIOR_MEAN
            waiting = _values_to_try(densities, grid) if self._items.stop else []
        values, best = np.array(sorted(densities)), max(densities, key=densities.__getitem__)
        relative = np.array([densities[value] for value in values]) - densities[best]
        masses = relative + np.log(cell_widths(np.append(0, values))[1:])
        return Deviations(values, masses, best, *fits[best])

    def evidence_gains(self, weights: FloatArray, at: float, others: Deviations) -> FloatArray:
        """What each τ of `others` adds to the log evidence of `weights`, fitted `at` one τ.

        Items are taken as independent, and terms that are the same for all weights are left out.
        """
        scores = self.penalty(at).gradient(weights)[self._items]
        information, variances = others.information[self._items], others.values[:, None] ** 2
        factors = (1 + information * at**2) * (variances - at**2) / (1 + information * variances)
        return factors @ scores**2 / 2


def _values_to_try(densities: dict[float, float], grid: Grid) -> list[float]:
    """Outwards until the density is negligible, and then between the values that matter."""
    top, low, high = max(densities.values()), min(densities), max(densities)
    ends = {low / grid.first_ratio: low, high * grid.first_ratio: high}
    further = [
        value
        for value, end in ends.items()
        if _LEAST <= value <= _GREATEST and densities[end] > top - IRRELEVANT
    ]
    return further or gaps(densities, top, grid, intervals=True)


def _by_column(solver: Solver, values: FloatArray) -> FloatArray:
    return pd.Series(values).groupby(solver.design.column_of_item).mean().to_numpy()


def _initial_count_trends(solver: Solver) -> FloatArray:
    """Orthonormal trends of the item effects in the counts that items came with; shape (K, P).

    An item that was popular before the log began is probably good. A prior that ignored this would
    credit its appeal to its count: the initial conditions problem of a dynamic panel.
    """
    log, design = solver.log, solver.design
    if not (design.items.stop and design.options.popularity and log.has_given_counts):
        return np.empty((0, design.size))
    counts = _by_column(solver, solver.timeline.initial_counts())
    if np.ptp(counts) == 0:
        return np.empty((0, design.size))
    shapes = np.column_stack([counts, np.log1p(counts), stats.rankdata(counts)])
    basis = linalg.orth(stats.zscore(shapes), rcond=1e-3).T
    return np.pad(basis, ((0, 0), (0, design.size - design.items.stop)))


def _favour_terms(solver: Solver, trends: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The directions and strengths that centre the prior on a personalised ranker's favour.

    Its log-odds of showing an item are the item's favour plus the user's taste. Both should count
    alike, so the prior mean of an effect is the favour times the coefficient of taste. This
    tells that coefficient even where the ranker only ever showed users what they like.
    """
    design = solver.design
    if not (design.targeting and design.items.stop):
        return np.empty((0, design.size)), np.empty(0)
    favour, taste = np.zeros((2, design.size))
    own = _by_column(solver, design.targeting.favour)
    favour[design.items], taste[design.taste.start] = own - own.mean(), 1.0
    favour -= trends @ favour @ trends
    # With e the effects and u along the favour f, |e − γ·f|² = |e|² + (u·e − γ·|f|)² − (u·e)².
    length = max(float(np.linalg.norm(favour)), 1e-9)
    return np.array([favour / length - length * taste, favour / length]), np.array([1.0, -1.0])
