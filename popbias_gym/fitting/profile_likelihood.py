"""Estimates with 95% intervals.

At a fixed knot and half-life the usual normal interval holds. Those two are uncertain as well, and
not normally so. Each interval is therefore the union over the points of the search, narrowed by
how much likelihood each point gives up. This is the profile-likelihood interval, and it is
unbounded where the log sets no limit.

Each function takes `estimates`: the maximum-likelihood one, then any others whose intervals the
result must span.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import special

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.popularity_search import Estimate, Point, objective
from popbias_gym.fitting.quantities import Combinations

Z = float(special.ndtri(0.975))
# Places between neighbouring points at which the union is taken.
_STEPS = np.linspace(0, 1, 17)[:, None]

# The estimates and standard errors of Q quantities at a point, shape (2, Q).
_Moments = Callable[[Point], FloatArray]


def linear_intervals(
    estimates: Sequence[Estimate], combinations: Combinations, variances: FloatArray
) -> FloatArray:
    """Estimate, low and high of Q combinations of the design's weights; shape (Q, 3).

    Args:
        variances: Those of the combinations at fixed popularity, shape (Q,).
    """

    def moments(point: Point) -> FloatArray:
        trade_off = combinations.times(point.optimum.trade_off)
        added = (trade_off @ point.optimum.covariance * trade_off).sum(1)
        return np.array([combinations.times(point.optimum.linear), np.sqrt(variances + added)])

    return _intervals(estimates, moments)


def popularity_intervals(estimates: Sequence[Estimate], n_cap_features: int) -> FloatArray:
    """The same for α, the cap and standardised φ; shape (2 + cap features, 3)."""

    def moments(point: Point) -> FloatArray:
        both = np.array([point.optimum.popularity, np.sqrt(np.diag(point.optimum.covariance))])
        return np.column_stack([both[:, 0] / point.knot, both])

    result = np.tile([0.0, -np.inf, np.inf], (2 + n_cap_features, 1))
    if estimates[0].scans:
        result = _intervals(estimates, moments)
    result[:2, 1] = np.maximum(result[:2, 1], 0)
    return result


def curve_intervals(estimates: Sequence[Estimate], counts: FloatArray) -> FloatArray:
    """The same for the popularity gained from the first of `counts`, at the best half-life."""
    half_life = estimates[0].best.half_life

    def moments(point: Point) -> FloatArray:
        ramp, optimum = np.minimum(counts / point.knot, 1), point.optimum
        return np.outer([optimum.popularity[0], np.sqrt(optimum.covariance[0, 0])], ramp - ramp[0])

    def at_half_life(estimate: Estimate) -> Estimate:
        [scan] = (each for each in estimate.scans if each[0].half_life == half_life)
        return estimate._replace(best=max(scan, key=objective), scans=[scan])

    return _intervals([at_half_life(each) for each in estimates], moments).clip(0)


def half_life_interval(estimates: Sequence[Estimate]) -> FloatArray:
    """The same for the half-life, shape (3,). The ends of the search stand for 0 and infinity."""
    if not (scans := estimates[0].scans):
        return np.array([np.nan, 0.0, np.inf])
    [logs] = _intervals(estimates, lambda point: np.array([[np.log(point.half_life)], [0.0]]))
    shortest, longest = np.log([scans[0][0].half_life, scans[-1][0].half_life])
    numbers = np.where(logs > longest - 1e-9, np.inf, np.exp(logs))
    numbers[0] = estimates[0].best.half_life if np.isfinite(numbers[0]) else np.inf
    numbers[1] = 0.0 if logs[1] < shortest + 1e-9 else np.exp(logs[1])
    return numbers


def unbounded_ends(estimates: Sequence[Estimate]) -> tuple[bool, bool]:
    """Whether the log allows that one selection reaches the cap, and that no count did."""
    ends = [each.distances([scan[0], scan[-1]]) for each in estimates for scan in each.scans]
    return any(first < Z for first, _ in ends), any(last < Z for _, last in ends)


def _intervals(estimates: Sequence[Estimate], moments: _Moments) -> FloatArray:
    best = low = high = moments(estimates[0].best)[0]
    for estimate in estimates:
        for distances, values, errors in _segments(estimate, moments):
            margins = errors * np.sqrt(Z**2 - distances**2)
            low = np.minimum(low, (values - margins).min(0))
            high = np.maximum(high, (values + margins).max(0))
    return np.column_stack([best, low, high])


def _segments(estimate: Estimate, moments: _Moments) -> Iterator[tuple[FloatArray, ...]]:
    """Distances, values and errors at places between neighbouring points that the log allows."""
    for path in [[estimate.best] * 2, *estimate.scans, estimate.profile]:
        for (first, one), (second, other) in pairwise(
            zip(estimate.distances(path), path, strict=True)
        ):
            distances = first + _STEPS * (second - first)
            if (allowed := distances[:, 0] < Z).any():
                before, after = moments(one)[:, None], moments(other)[:, None]
                yield distances[allowed], *(before + _STEPS[allowed] * (after - before))
