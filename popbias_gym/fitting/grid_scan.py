"""Where to evaluate a profile likelihood over one positive parameter, on a grid that is refined."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym._checks import FloatArray

# A point this far below the best in log-likelihood is outside every interval.
IRRELEVANT = 4.0
_IRRELEVANT_DISTANCE = math.sqrt(2 * IRRELEVANT)


class Grid(NamedTuple):
    """How finely to scan a positive parameter.

    Attributes:
        first_ratio: Of one value to the next in the first scan.
        widest_ratio: The same, once refined, among the values that the log allows.
        finest_ratio: The least that is worth splitting.
        peak_error: The most standard errors by which a peak may be missed.
        step: The most standard errors between values that the log allows.
    """

    first_ratio: float
    widest_ratio: float
    finest_ratio: float
    peak_error: float
    step: float


def root_deviance(objectives: ArrayLike, top: float) -> FloatArray:
    """The root of the deviance, which is negative above `top`."""
    deviance = 2 * (top - np.asarray(objectives))
    return np.sign(deviance) * np.sqrt(np.abs(deviance))


def cell_widths(places: FloatArray) -> FloatArray:
    """The trapezoid rule's weights for rising places; 1 for a single place."""
    if len(places) < 2:
        return np.ones(len(places))
    return np.convolve(np.diff(places), [0.5, 0.5])


def first_scan(low: float, high: float, grid: Grid) -> list[float]:
    return np.geomspace(low, high, math.ceil(math.log(high / low, grid.first_ratio)) + 1).tolist()


def gaps(objectives: dict[float, float], top: float, grid: Grid, intervals: bool) -> list[float]:
    """The values still to try: beside each promising peak, and where the intervals end."""
    values = sorted(objectives)
    heights = np.array([objectives[value] for value in values])
    distance, padded = root_deviance(heights, top), np.pad(heights, 1, constant_values=-np.inf)
    is_peak = heights >= np.maximum(padded[:-2], padded[2:])
    least = root_deviance(_upper_bounds(np.log(values), heights), top)
    values_to_try = []
    for index, (low, high) in enumerate(pairwise(values)):
        near, far = sorted(distance[index : index + 2])
        # A peak may be sharper than the scan, so one that looks hopeless can get a closer look.
        hides_peak = (is_peak[index] or is_peak[index + 1]) and (
            least[index] < min(_IRRELEVANT_DISTANCE, near - grid.peak_error)
            # Over a wide gap the curve need not be concave.
            or (near < min(far, 1.5 * _IRRELEVANT_DISTANCE) and high / low > 1.35)
        )
        is_coarse = near < _IRRELEVANT_DISTANCE and (
            high / low > grid.widest_ratio or (intervals and far - near > grid.step)
        )
        if (hides_peak or is_coarse) and high / low > grid.finest_ratio:
            values_to_try.append(math.sqrt(low * high))
    return values_to_try


def _upper_bounds(places: FloatArray, heights: FloatArray) -> FloatArray:
    """How high a concave curve can be between each two of its points, by its slopes beside them."""
    widths = np.diff(places)
    slopes = np.diff(heights) / widths
    steep = 1e9
    rises = np.maximum(np.append(steep, slopes)[:-1] - slopes, 1e-12)
    falls = np.maximum(slopes - np.append(slopes, -steep)[1:], 1e-12)
    # The two lines meet this far along the gap.
    meeting = widths * falls / (rises + falls)
    return heights[:-1] + (slopes + rises) * meeting
