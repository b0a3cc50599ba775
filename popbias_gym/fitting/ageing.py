"""Ageing: a curve, common to all items, of appeal against the time since an item was first shown.

While an item's appeal declines, its recent selections predict its next ones although they cause
none of them. A fit without the curve would report that as popularity bias.
"""

from typing import Any

import numpy as np
from scipy import sparse

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design_matrix import indicators

# Where the curve may bend, as quantiles of the rows' ages. Appeal changes fastest at first.
KNOT_QUANTILES = (0, 0.01, 0.03, 0.06, 0.1, 0.16, 0.25, 0.35, 0.5, 0.65, 0.85, 1)


def age_knots(
    ages: FloatArray, has_level: bool, quantiles: tuple[float, ...] = KNOT_QUANTILES
) -> FloatArray:
    """The ages at which the curve has a weight, sorted.

    Without a level, a steady decline is the same as later items being better. The curve is then
    taken to be flat beyond the last knot but one.
    """
    return np.unique(np.quantile(ages, quantiles if has_level else quantiles[:-1]))


def linear_basis(values: FloatArray, knots: FloatArray) -> Any:
    """The sparse (rows, knots) matrix that interpolates linearly between the knots' weights."""
    if len(knots) < 2:
        return sparse.csr_array((len(values), len(knots)))
    places = np.interp(values, knots, np.arange(len(knots)))
    below = places.astype(np.int64)
    places -= below
    return indicators(below, len(knots), 1 - places) + indicators(below + 1, len(knots), places)
