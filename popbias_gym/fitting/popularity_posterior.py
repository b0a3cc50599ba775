"""The posterior of α, the cap and the half-life, as a mixture over the points of the search.

At each point the likelihood of the cap and φ is nearly normal, so its integral against a normal
prior is known. The priors are:

- even odds that there is no popularity bias. Without them a log with none would still promise a
  gain to any ranker that concentrates selections, since α cannot be negative;
- half-normal, for the popularity that an item can gain;
- log-uniform, to well beyond the log's range, for the count at which it reaches the cap and for a
  half-life that is to be estimated.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import LinearDesign
from popbias_gym.fitting.grid_scan import cell_widths
from popbias_gym.fitting.popularity_search import Estimate, Point
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.timeline import Timeline

# Prior deviations, in log-odds: of the cap, and of the coefficient of a standardised cap feature.
_CAP_DEVIATION, _PHI_DEVIATION = 1.5, 1.0
# The cap may be reached at these multiples of the largest count, which all fit the log alike.
_BEYOND_THE_LOG = 1.5 ** np.arange(1, 6)
# A log that says nothing leaves even odds, and a single world should then promise nothing.
_LEAST_CHANCE = 0.8

_Deviations = Callable[[FloatArray], FloatArray]


class _Component(NamedTuple):
    """The normal posterior of the cap and φ at one point, before the cap is held above 0.

    Attributes:
        evidence: The log marginal likelihood, with the cap held above 0.
        by_deviation: The posterior chance of each τ here.
    """

    half_life: float
    knot: float
    mean: FloatArray
    covariance: FloatArray
    evidence: float
    by_deviation: FloatArray
    is_beyond_the_log: bool


class PopularityPosterior:
    """Gives models whose popularity is set, and whose `weights` are still to be fitted.

    Args:
        deviations: From the design's weights at a point, the log mass of each τ there. With less
            popularity, items must differ more to explain the log, so the two are not independent.

    Attributes:
        chance: The posterior probability that there is any popularity bias.
    """

    def __init__(
        self, timeline: Timeline, design: LinearDesign, estimate: Estimate, deviations: _Deviations
    ) -> None:
        self._design, self._none = design, Model(design, estimate.without.linear)
        self._components: list[_Component] = []
        masses: list[float] = []
        shares = _log_uniform([scan[0].half_life for scan in estimate.scans])
        for scan, share in zip(estimate.scans, shares, strict=True):
            least = timeline.counts(scan[0].half_life, design.options.growth).min()
            further = _BEYOND_THE_LOG if design.options.popularity_cap else ()
            # Up to the least count, popularity would be the same in every row.
            own = [
                _component(point, least, deviations) for point in scan if point.knot > 1.001 * least
            ]
            own += [_component(scan[-1], least, deviations, factor) for factor in further if own]
            prior = share * _log_uniform([each.knot for each in own])
            masses += list(np.log(prior) + [each.evidence for each in own])
            self._components += own
        without = deviations(estimate.without.linear)
        self._by_deviation = [*(c.by_deviation for c in self._components), special.softmax(without)]
        masses.append(estimate.without.objective + special.logsumexp(without))
        self._chances = special.softmax(masses)
        self.chance = 1 - float(self._chances[-1])

    def centre(self, half_life: float) -> Model:
        """The likeliest popularity at a half-life of the search, or none on weak evidence."""
        own = [c for c in self._components if c.half_life == half_life and not c.is_beyond_the_log]
        if self.chance < _LEAST_CHANCE or not own:
            return self._none
        best = max(own, key=lambda each: each.evidence)
        return self._model(best, best.mean, quantile=0.5)

    def draw(self, rng: np.random.Generator) -> tuple[Model, int]:
        """A model, and the place of its τ in the grid."""
        index = rng.choice(len(self._chances), p=self._chances)
        place = rng.choice(len(self._by_deviation[index]), p=self._by_deviation[index])
        if index == len(self._components):
            return self._none, place
        drawn = self._components[index]
        weights = rng.multivariate_normal(drawn.mean, drawn.covariance, check_valid="ignore")
        return self._model(drawn, weights, quantile=rng.random()), place

    def _model(self, component: _Component, weights: FloatArray, quantile: float) -> Model:
        """Put the cap at a quantile of its posterior above 0, and move φ along with it."""
        mean, covariance, options = component.mean[0], component.covariance, self._design.options
        error = math.sqrt(covariance[0, 0])
        cap = float(stats.truncnorm.ppf(quantile, -mean / error, np.inf, mean, error))
        phi = weights[1:] + covariance[0, 1:] / error**2 * (cap - weights[0])
        return self._none._replace(
            increment=cap / component.knot,
            cap=cap if options.popularity_cap else math.inf,
            phi=phi,
            growth=options.growth,
            half_life=component.half_life,
        )


def _log_uniform(values: list[float]) -> FloatArray:
    """The prior chance of each of some rising values."""
    widths = cell_widths(np.log(values))
    return widths / widths.sum()


def _component(
    point: Point, least_count: float, deviations: _Deviations, factor: float = 1.0
) -> _Component:
    """`factor` moves the cap out to that multiple of the point's knot, and leaves α as it is."""
    optimum, knot = point.unbounded, factor * point.knot
    scale = np.append(factor, np.ones(len(optimum.popularity) - 1))
    peak, sampling = scale * optimum.popularity, np.outer(scale, scale) * optimum.covariance
    widths = np.full(len(peak), _PHI_DEVIATION)
    # The prior is on the gain from the least count in the log, which every row has had already.
    widths[0] = _CAP_DEVIATION / (1 - least_count / knot)
    prior = np.diag(widths**2)
    inverse = np.linalg.inv(sampling + prior)
    mean, covariance = prior @ inverse @ peak, prior @ inverse @ sampling
    masses = deviations(optimum.linear - optimum.trade_off @ ((mean - peak) / scale))
    evidence = (
        optimum.objective
        + special.logsumexp(masses)
        + (np.linalg.slogdet(sampling @ inverse)[1] - peak @ inverse @ peak) / 2
        + math.log(2)
        + special.log_ndtr(mean[0] / math.sqrt(covariance[0, 0]))
    )
    return _Component(
        point.half_life,
        knot,
        mean,
        covariance,
        float(evidence),
        special.softmax(masses),
        factor > 1,
    )
