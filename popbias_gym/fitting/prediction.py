"""The fitted model, and its predictions on any log."""

import math
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.design import Design
from popbias_gym.fitting.popularity_search import Point
from popbias_gym.fitting.timeline import Timeline


class Model(NamedTuple):
    """A design with its weights, and popularity as min(increment·count, cap + φ·cap features).

    The count fades with `half_life`, on the timeline's clock, and then grows as `growth` says.
    """

    design: Design
    weights: FloatArray
    increment: float = 0.0
    cap: float = 0.0
    phi: FloatArray = np.empty(0)
    growth: str = "linear"
    half_life: float = math.inf

    @classmethod
    def at(cls, point: Point, design: Design, growth: str) -> "Model":
        linear, own = point.optimum.linear, point.optimum.popularity
        if len(own) == 0:
            return cls(design, linear)
        increment, cap = own[0] / point.knot, own[0] if design.options.popularity_cap else np.inf
        return cls(design, linear, float(increment), float(cap), own[1:], growth, point.half_life)

    def caps(self, log: SlateLog) -> FloatArray:
        """Each row's cap on popularity, shape (rows,)."""
        if len(self.phi):
            return self.cap + self.phi @ self.design.cap_features(log)
        return np.full(len(log.items), self.cap)

    def popularity(self, timeline: Timeline) -> FloatArray:
        """Each row's popularity, shape (rows,)."""
        grown = self.increment * timeline.counts(self.half_life, self.growth)
        return np.minimum(grown, self.caps(timeline.log))

    def losses(self, timeline: Timeline) -> FloatArray:
        """Each round's negative log-likelihood."""
        linear, bias = self.design.matrix(timeline).times(self.weights)
        return -self.design.terms(timeline.log, linear + self.popularity(timeline), bias).by_round
