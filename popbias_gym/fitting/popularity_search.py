"""The search for α, the cap and the half-life.

min(α·count, cap) has a kink, and its likelihood has local optima. Written as
cap·min(count / knot, 1), with knot = cap / α, it is linear at each knot, where the likelihood has
one optimum. So the search scans the knots, and keeps them all for the intervals. To estimate the
half-life, it makes such a scan at each of a range of half-lives.
With cap features each knot keeps a kink, and its fit climbs from that of the nearest knot.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.grid_scan import IRRELEVANT, Grid, first_scan, gaps, root_deviance
from popbias_gym.fitting.solver import Columns, Optimum, Solver
from popbias_gym.fitting.timeline import Timeline

# A half-life of this many times the log's length stands for one that is infinite.
_LONGEST_HALF_LIFE = 30.0
_MANY_ROWS = 1_000_000


_KNOTS = Grid(1.5, 1.3, 1.0005, 0.1, 0.8)
_COARSE_KNOTS = Grid(2.5, 2.0, 1.002, 0.2, 1.3)
_HALF_LIVES = Grid(4.0, 2.1, 1.01, 0.25, 0.8)


class Point(NamedTuple):
    """A half-life and a knot, with the best weights there: the cap, then φ, for popularity.

    Attributes:
        optimum: With the cap held at 0 or above.
        unbounded: Without that bound.
    """

    half_life: float
    knot: float
    optimum: Optimum
    unbounded: Optimum


class Estimate(NamedTuple):
    """The best point, and what the search met on the way.

    Attributes:
        without: The best weights with no popularity.
        scans: For each half-life tried, in rising order, its points in rising order of knot.
            Empty if there was no popularity to search for.
    """

    best: Point
    without: Optimum
    scans: list[list[Point]]

    @property
    def profile(self) -> list[Point]:
        """The best point at each half-life."""
        return [max(scan, key=objective) for scan in self.scans]

    def distances(self, points: list[Point]) -> FloatArray:
        """How many standard errors each point lies from the best: the root of the deviance."""
        return root_deviance(list(map(objective, points)), objective(self.best)).clip(0)


def objective(point: Point) -> float:
    return point.optimum.objective


def search(
    solver: Solver,
    intervals: bool = True,
    half_life: float | None = None,
    only: float | None = None,
) -> Estimate:
    """Maximise the likelihood over all weights, with α ≥ 0.

    Args:
        intervals: Also try the points that only the intervals need.
        half_life: One to try among the others, if it is to be estimated.
        only: A half-life to take in place of that which was asked for.
    """
    without, options = solver.without_popularity, solver.design.options
    given = only or options.half_life.length
    if not options.popularity or not solver.log.counts.any():
        return no_search(solver)
    surface = Surface(solver, options.growth, intervals)
    is_costly = not given or (not intervals and len(solver.log.items) > _MANY_ROWS)
    grid = _COARSE_KNOTS if is_costly else _KNOTS
    half_lives = [given] if given else first_scan(*half_life_range(solver.timeline), _HALF_LIVES)
    if half_life and not given:
        half_lives = [each for each in half_lives if not math.isclose(each, half_life)]
        half_lives.append(half_life)
    while half_lives:
        for half_life in half_lives:
            surface.add_all(half_life, first_scan(*surface.knot_range(half_life), grid))
        for half_life, scan in surface.points.items():
            surface.add_best_knot(half_life)
            while knots := gaps(_objectives(scan), surface.top, grid, intervals):
                surface.add_all(half_life, knots)
        profile = {key: max(_objectives(scan).values()) for key, scan in surface.points.items()}
        half_lives = gaps(profile, surface.top, _HALF_LIVES, intervals)
    half_life, knot, *_ = surface.best
    best = surface.add(half_life, knot, tolerance=1e-9 if intervals else 1e-6, renew=intervals)
    scans = [[scan[key] for key in sorted(scan)] for _, scan in sorted(surface.points.items())]
    return Estimate(best, without, scans)


def no_search(solver: Solver) -> Estimate:
    """The estimate of a model that has no popularity."""
    without, half_life = solver.without_popularity, solver.design.options.half_life.length
    return Estimate(Point(half_life or math.inf, 1.0, without, without), without, [])


def local_search(solver: Solver, growth: str, fades: bool) -> Point:
    """A good point for one form, from a few dozen fits where the full search takes hundreds."""
    surface, span = Surface(solver, growth, exact=False), solver.timeline.span
    shortest, longest = half_life_range(solver.timeline)

    def loss(logs: FloatArray) -> float:
        # Against the mean count, the best knot changes little with the half-life.
        half_life = float(np.clip(span * np.exp(logs[1]), shortest, longest)) if fades else math.inf
        knot = surface.counts(half_life).mean() * np.exp(logs[0])
        knot = float(np.clip(knot, *surface.knot_range(half_life)))
        known = surface.points.get(half_life, {}).get(knot)
        return -objective(known or surface.add(half_life, knot, tolerance=0.05))

    starts = [[0.5, -6.0], [0.5, -3.5], [0.5, -1.0]] if fades else [[-1.5], [0.0], [1.5]]
    start = min(np.array(starts), key=loss)
    simplex = np.vstack([start, start + 0.7 * np.eye(len(start))])
    limits = {"initial_simplex": simplex, "maxfev": 12 * len(start), "fatol": 0.2, "xatol": 0.3}
    optimize.minimize(loss, start, method="Nelder-Mead", options=limits)
    return surface.best


def shows_popularity(estimate: Estimate) -> bool:
    """A likelihood-ratio test at 5%, which counts the knot and a half-life that was searched."""
    ratio = 2 * (objective(estimate.best) - estimate.without.objective)
    freedom = len(estimate.best.optimum.popularity) + 1 + (len(estimate.scans) > 1)
    return bool(ratio > special.chdtri(freedom, 0.05))


def half_life_range(timeline: Timeline) -> tuple[float, float]:
    """The shortest half-life to try, and the longest."""
    return timeline.round_length(0), _LONGEST_HALF_LIFE * timeline.span


class Surface:
    """The profile likelihood over half-life and knot, as far as it has been evaluated.

    Args:
        exact: Whether the objectives must be precise enough for intervals.

    Attributes:
        points: By half-life, then by knot.
        top: The highest objective so far, that without popularity included.
    """

    def __init__(self, solver: Solver, growth: str, exact: bool) -> None:
        self.points: dict[float, dict[float, Point]] = {}
        self._solver, self._growth, self._without = solver, growth, solver.without_popularity
        self.top = self._without.objective
        # On a large log the likelihood is nearly quadratic, and a pass over the rows is slow.
        self._unchecked = (0.05 if exact else 5.0) * (len(solver.log.items) > _MANY_ROWS)
        self._features = solver.design.cap_features(solver.log)
        self._last_counts: dict[float, FloatArray] = {}
        self._mean_counts: dict[float, float] = {}

    @property
    def best(self) -> Point:
        return max((p for scan in self.points.values() for p in scan.values()), key=objective)

    def counts(self, half_life: float) -> FloatArray:
        """What α multiplies, shape (rows,)."""
        if half_life not in self._last_counts:
            self._last_counts = {half_life: self._solver.timeline.counts(half_life, self._growth)}
            self._mean_counts[half_life] = max(self._last_counts[half_life].mean(), 1e-9)
        return self._last_counts[half_life]

    def knot_range(self, half_life: float) -> tuple[float, float]:
        """From where one selection reaches the cap to where no count passes it."""
        largest = max(float(self.counts(half_life).max()), 1e-9)
        one = math.log(2) if self._growth == "log" else 1.0
        return min(one, largest) if self._solver.design.options.popularity_cap else largest, largest

    def add_all(self, half_life: float, knots: list[float]) -> None:
        """Fit at several knots, outwards from the most promising, so that poor ones stop early."""
        centre = self.best.knot if self.points else self.counts(half_life).mean() + 1
        for knot in sorted(knots, key=lambda knot: abs(math.log(knot / centre))):
            self.add(half_life, knot)

    def add_best_knot(self, half_life: float) -> None:
        """Try the best point's knot at another half-life, whose coarse scan may have missed it."""
        best, scan = self.best, self.points[half_life]
        # Against the mean count, the best knot changes little with the half-life.
        knot = best.knot * self._mean_counts[half_life] / self._mean_counts[best.half_life]
        if min(scan) < knot < max(scan) and abs(math.log(_nearest(scan, knot) / knot)) > 0.04:
            self.add(half_life, knot)

    def add(
        self, half_life: float, knot: float, tolerance: float = 1e-3, renew: bool = False
    ) -> Point:
        """Fit at one point, from the weights at the nearest so far."""
        linear, cap = self._without.linear, np.zeros(1 + len(self._features))
        if self.points:
            scan = self.points.get(half_life) or self.points[_nearest(self.points, half_life)]
            linear, cap, *_ = scan[_nearest(scan, knot)].optimum
        optimum = unbounded = self._solver.maximise(
            self._columns(self.counts(half_life) / knot),
            linear,
            cap,
            tolerance=tolerance,
            of_interest=self.top - IRRELEVANT,
            renew=renew,
            unchecked=0.0 if renew else self._unchecked,
        )
        if optimum.popularity[0] <= 0:
            optimum = optimum._replace(
                linear=self._without.linear,
                popularity=np.zeros_like(cap),
                objective=self._without.objective,
            )
        self.top = max(self.top, optimum.objective)
        point = Point(half_life, knot, optimum, unbounded)
        self.points.setdefault(half_life, {})[knot] = point
        return point

    def _columns(self, ramp: FloatArray) -> Columns:
        if len(self._features) == 0:
            column = self._solver.net_of_trends(np.minimum(ramp, 1, out=ramp)[None])
            return lambda _: column

        def columns(weights: FloatArray) -> FloatArray:
            # The floor picks the rows past the knot while all weights are still 0.
            capped = max(weights[0], 1e-9) * (ramp - 1) > weights[1:] @ self._features
            both = np.vstack([np.where(capped, 1, ramp), self._features * capped])
            return self._solver.net_of_trends(both)

        return columns


def _nearest(tried: dict[float, Point] | dict[float, dict[float, Point]], value: float) -> float:
    return min(tried, key=lambda other: max(other / value, value / other))


def _objectives(scan: dict[float, Point]) -> dict[float, float]:
    return {knot: objective(point) for knot, point in scan.items()}
