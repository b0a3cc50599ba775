"""The posterior of α, the cap and the half-life, as a mixture over the points of the search.

At each point the likelihood of the cap and φ is nearly normal, so its integral against a normal
prior is known. The priors are:

- even odds that there is no popularity bias. Without them a log with none would still promise a
  gain to any ranker that concentrates selections, since α cannot be negative;
- half-normal, for the popularity that an item can gain;
- log-uniform, for the count at which it reaches the cap, to well beyond the log's largest;
- even odds that popularity never fades, and otherwise log-uniform, for a half-life to be estimated.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.design import Design
from popbias_gym.fitting.grid_scan import cell_widths
from popbias_gym.fitting.popularity_search import Estimate, Point
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.timeline import Timeline

# Prior deviations, in log-odds: of the cap, and of the coefficient of a standardised cap feature.
_CAP_DEVIATION, _PHI_DEVIATION = 1.5, 1.0
# The cap may be reached at these multiples of the largest count, which all fit the log alike.
_BEYOND_THE_LOG = 1.5 ** np.arange(1, 6)
# A log that says nothing leaves even odds, and a single world should then promise nothing.
_CONVINCING = 0.8


class _Component(NamedTuple):
    """The normal posterior of the cap and φ at one point, before the cap is held above 0.

    Attributes:
        evidence: The log marginal likelihood, with the cap held above 0.
    """

    half_life: float
    knee: float
    mean: FloatArray
    covariance: FloatArray
    evidence: float
    is_beyond_the_log: bool


class PopularityPosterior:
    """Gives models whose popularity is set, and whose `weights` are still to be fitted.

    Attributes:
        chance: The posterior probability that there is any popularity bias.
    """

    def __init__(self, timeline: Timeline, design: Design, estimate: Estimate) -> None:
        self._design, self._none = design, Model(design, estimate.without.linear)
        self._components: list[_Component] = []
        masses: list[float] = []
        for scan, share in zip(estimate.scans, _half_life_prior(estimate), strict=True):
            least = timeline.counts(scan[0].half_life, design.options.growth).min()
            further = _BEYOND_THE_LOG if design.options.popularity_cap else ()
            # Up to the least count, popularity would be the same in every row.
            own = [_component(point, least) for point in scan if point.knee > 1.001 * least]
            own += [_component(scan[-1], least, factor) for factor in further if own]
            widths = cell_widths(np.log([each.knee for each in own]))
            masses += list(np.log(share * widths / widths.sum()) + [each.evidence for each in own])
            self._components += own
        self._chances = special.softmax([*masses, estimate.without.objective])
        self.chance = 1 - float(self._chances[-1])

    def centre(self, half_life: float) -> Model:
        """The likeliest popularity at a half-life of the search, or none if it is in doubt."""
        own = [c for c in self._components if c.half_life == half_life and not c.is_beyond_the_log]
        if self.chance < _CONVINCING or not own:
            return self._none
        best = max(own, key=lambda each: each.evidence)
        return self._model(best, best.mean, quantile=0.5)

    def draw(self, rng: np.random.Generator) -> Model:
        index = rng.choice(len(self._chances), p=self._chances)
        if index == len(self._components):
            return self._none
        drawn = self._components[index]
        weights = rng.multivariate_normal(drawn.mean, drawn.covariance, check_valid="ignore")
        return self._model(drawn, weights, quantile=rng.random())

    def _model(self, component: _Component, weights: FloatArray, quantile: float) -> Model:
        """Put the cap at a quantile of its posterior above 0, and move φ along with it."""
        mean, covariance, options = component.mean[0], component.covariance, self._design.options
        error = math.sqrt(covariance[0, 0])
        cap = float(stats.truncnorm.ppf(quantile, -mean / error, np.inf, mean, error))
        phi = weights[1:] + covariance[0, 1:] / error**2 * (cap - weights[0])
        return self._none._replace(
            increment=cap / component.knee,
            cap=cap if options.popularity_cap else math.inf,
            phi=phi,
            growth=options.growth,
            half_life=component.half_life,
        )


def _half_life_prior(estimate: Estimate) -> FloatArray:
    """The prior chance of each scan. The longest half-life stands for none."""
    if len(estimate.scans) < 2:
        return np.ones(len(estimate.scans))
    widths = cell_widths(np.log([scan[0].half_life for scan in estimate.scans]))
    return widths / widths.sum() / 2 + (np.arange(len(widths)) == len(widths) - 1) / 2


def _component(point: Point, least_count: float, factor: float = 1.0) -> _Component:
    """`factor` moves the cap out to that multiple of the point's knee, and leaves α as it is."""
    optimum, knee = point.unbounded, factor * point.knee
    scale = np.append(factor, np.ones(len(optimum.popularity) - 1))
    peak, spread = scale * optimum.popularity, np.outer(scale, scale) * optimum.covariance
    deviations = np.full(len(peak), _PHI_DEVIATION)
    # The prior is on the gain from the least count in the log, which every row has had already.
    deviations[0] = _CAP_DEVIATION / (1 - least_count / knee)
    prior = np.diag(deviations**2)
    inverse = np.linalg.inv(spread + prior)
    mean, covariance = prior @ inverse @ peak, prior @ inverse @ spread
    evidence = (
        optimum.objective
        + (np.linalg.slogdet(spread @ inverse)[1] - peak @ inverse @ peak) / 2
        + math.log(2)
        + special.log_ndtr(mean[0] / math.sqrt(covariance[0, 0]))
    )
    return _Component(point.half_life, knee, mean, covariance, float(evidence), factor > 1)
