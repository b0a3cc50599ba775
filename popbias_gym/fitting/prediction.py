"""The fitted model, and its predictions on any log."""

import math
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym._numba.kernel import subroutine
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.design import LinearDesign
from popbias_gym.fitting.item_trends import Paths, TrendFilter, Trends
from popbias_gym.fitting.popularity_search import Point
from popbias_gym.fitting.solver import Solver
from popbias_gym.fitting.tastes import TasteFactors
from popbias_gym.fitting.timeline import Timeline


class Model(NamedTuple):
    """A design with its weights, and popularity as min(increment·count, cap + φ·cap features).

    The count fades with `half_life`, on the timeline's clock, and then grows as `growth` says.
    Items may have `trends` of their own. A model from the posterior also has the `paths` that those
    took, and any `tastes` beyond the design's; it then describes the fitted log alone.
    """

    design: LinearDesign
    weights: FloatArray
    increment: float = 0.0
    cap: float = 0.0
    phi: FloatArray = np.empty(0)
    growth: str = "linear"
    half_life: float = math.inf
    trends: Trends | None = None
    paths: Paths | None = None
    tastes: TasteFactors | None = None

    @classmethod
    def at(cls, point: Point, solver: Solver, growth: str | None = None) -> "Model":
        """The model at a point of a search; by default with the `growth` that was asked for."""
        design, linear, own = solver.design, point.optimum.linear, point.optimum.popularity
        if len(own) == 0:
            return cls(design, linear, trends=solver.trends)
        increment, cap = own[0] / point.knot, own[0] if design.options.popularity_cap else np.inf
        form = growth or design.options.growth, point.half_life
        return cls(design, linear, float(increment), float(cap), own[1:], *form, solver.trends)

    def caps(self, log: SlateLog) -> FloatArray:
        """Each row's cap on popularity, shape (rows,)."""
        if len(self.phi):
            return self.cap + self.phi @ self.design.cap_features(log)
        return np.full(len(log.items), self.cap)

    def popularity_at(self, counts: Any, caps: Any) -> FloatArray:
        """At these faded counts and these caps."""
        return popularity_of(counts, self.increment, self.growth == "log", caps)

    def popularity(self, timeline: Timeline) -> FloatArray:
        """Each row's popularity, shape (rows,)."""
        return self.popularity_at(timeline.counts(self.half_life), self.caps(timeline.log))

    def dispositions(self, timeline: Timeline) -> tuple[FloatArray, FloatArray | None]:
        """Each row's, and its position bias. Trends follow `paths`, or else are predicted."""
        log = timeline.log
        disposition, bias = self.design.matrix(timeline).times(self.weights)
        disposition += self.offsets(timeline)
        if self.trends and self.paths is None:
            log_odds = self.design.log_odds(log, disposition, bias)
            disposition += TrendFilter(self.trends, timeline, log_odds).predicted
        return disposition, bias

    def offsets(self, timeline: Timeline) -> FloatArray:
        """What popularity, `paths` and `tastes` add to each row, shape (rows,)."""
        offsets = self.popularity(timeline)
        for part in (self.paths, self.tastes):
            offsets += 0 if part is None else part.of_rows(timeline.log)
        return offsets

    def losses(self, timeline: Timeline) -> FloatArray:
        """Each round's negative log-likelihood, with any trends predicted from earlier rounds."""
        judged = timeline.whole if self.trends else timeline
        losses = -self.design.terms(judged.log, *self.dispositions(judged)).by_round
        return losses[timeline.kept] if self.trends else losses


@subroutine
def popularity_of(count: Any, increment: float, logarithmic: bool, cap: Any) -> Any:
    """min(α·count, cap), or the same of log(1 + count), for numbers or arrays."""
    return np.minimum(increment * (np.log1p(count) if logarithmic else count), cap)
