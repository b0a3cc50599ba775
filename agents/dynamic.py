"""Rankers that learn from every round, by modelling popularity as min(α·count, x_p·φ).

Before an item saturates its popularity varies while its quality does not, so these are the
rounds that tell the two apart best. The paper's ranker discards them.
"""

import math
import warnings
from typing import Any

import numpy as np

from agents.learning.base import LearningRanker
from agents.learning.fisher_scoring import Outcomes
from agents.learning.item_scoring import NO_COVARIANCE
from agents.learning.linear_model import Inputs
from agents.learning.prior import fit_prior
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel

# More smoothing lowers the mean popularity so much that the fit raises the ceilings to make up.
_LARGEST_SMOOTHING = 0.5
# Optimism about an item below its ceiling grows as √log(rounds), as upper confidence bounds do,
# on this scale of rounds. A saturated item has been shown often, and needs less.
_OPTIMISM_ROUNDS, _SATURATED_OPTIMISM = 300, 0.6
# Intervals that take the learned prior as certain are too narrow, so they allow for a prior that
# is this many times as wide.
_PRIOR_MARGIN = 2
# From this ρ_min on, 10,000 rounds at saturation tell less of the worst direction than one
# round does of a direction that is free of confounding.
_LARGEST_RHO = 1 - 1e-4


class IdentifiabilityWarning(UserWarning):
    """The features that a ranker has seen let popularity mimic quality."""


class _DynamicRanker(LearningRanker):
    """A Gaussian posterior over θ, φ and log α, centred on the most probable values."""

    _follows_growth = True

    def __init__(self, env: Any, exploration: float, seed: int) -> None:
        self.exploration = _checks.number("exploration", exploration, 0)
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._prior_scales = np.zeros(self._estimator.n_blocks * (self._width + 2))
        self._warned = False
        # Under position-based choice items do not compete, so any of use adds to a slate.
        model = self._choice_model
        self._offset_alone = -math.inf if model.selects_several else model.offsets.item(0)
        # A ranker read from a file of format 1 finishes its episode by the rule that it began
        # with: every item at its ceiling, and an optimism that does not grow.
        self._as_in_format_1 = np.array(False)
        self._transient = bool(problem.popularity_half_life or problem.item_lifetime)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """Keywords for one of Optuna's trials."""
        return {"exploration": trial.suggest_float("exploration", 0.05, 4.0, log=True)}

    @property
    def identifiable(self) -> bool | None:
        """Whether more rounds can tell quality from popularity; None until some 30 users have come.

        It is false if, over the users seen, some mix of the popularity features equals a mix of
        the quality features (the paper's Assumption 5 fails), and popularity saturates for good.
        """
        self._require_problem()
        if self._transient or not self.problem.popularity_cap:
            return True
        rho = self._features.rho()
        return None if math.isnan(rho) else rho < _LARGEST_RHO

    def _saved_arrays(self) -> dict[str, np.ndarray]:
        return {"widths": self._prior_scales, "as_in_format_1": self._as_in_format_1}

    def _errors(self) -> FloatArray:
        if self._as_in_format_1:
            return super()._errors()
        return self._estimator.errors_under_wider_prior(_PRIOR_MARGIN)

    def _choose(self, context: Context) -> IntArray:
        """The best slate by the scores, with each item as popular as it is expected to get."""
        if self.problem.popularity_half_life:
            self._scores.lower_to_present()
        elif not (self._form or self._as_in_format_1):
            self._scores.lower_fillers(self._estimator.mean, self._offset_alone)
        return self._search.best(self._checked.available(context))

    def _update(self, inputs: Inputs, slate: IntArray, outcomes: Outcomes) -> None:
        if self._estimator.observe(inputs, slate, outcomes):
            self._refit()

    def _refit(self) -> None:
        self._fit_prior()
        # Without the bound, a slow rise to a ceiling out of reach is a false optimum.
        least = self.problem.min_increment
        self._estimator.refit(floor=math.log(least) if least else None)
        self._set_smoothing()
        if not self._warned and self.identifiable is False:
            self._warned = True
            warnings.warn(
                "this world is not identifiable: its popularity features can mimic its quality "
                "features, so only selections before an item saturates tell the two apart, and "
                "regret may never stop growing. Drop the features that the two sets share, or "
                "read the ranker's intervals, not its point estimates",
                IdentifiabilityWarning,
                stacklevel=2,
            )

    def _fit_prior(self) -> None:
        self._prior_scales = fit_prior(
            self._estimator, self.problem, *self._feature_moments(), self._prior_scales
        )
        self._set_smoothing()

    def _set_smoothing(self) -> None:
        """Smooth by the posterior standard deviations of log α and the average item's ceiling."""
        estimator, (block, _) = self._estimator, self._feature_moments()
        block[: self._n_quality] = 0
        weights = np.append(
            np.tile(block * self._slots / estimator.n_blocks, estimator.n_blocks), 0
        )
        variances = estimator.covariance[-1, -1], weights @ estimator.covariance @ weights
        estimator.smoothing[:] = np.minimum(
            np.sqrt(np.abs(variances)), (np.inf, _LARGEST_SMOOTHING)
        )


class DynamicQPRanker(_DynamicRanker):
    """Shows the slate whose value could plausibly be highest.

    Each item's quality is raised by the part of its uncertainty that showing it would resolve.
    For a saturated item that is little, as its selections no longer tell quality from popularity.

    Args:
        exploration: A factor on the standard deviations that quality is raised by. At 1 they are
            0.6 for a saturated item, and for others grow from 0.5 to 1.9 by round 10,000.
            Where there is no popularity they are 1.
    """

    def __init__(self, env: Any = None, *, exploration: float = 1.0, seed: int = 0) -> None:
        super().__init__(env, exploration, seed)

    def rank(self, context: Context) -> IntArray:
        inputs, estimator = self._read_for_ranking(context), self._estimator
        rising = saturated = self.exploration
        # With no popularity every item counts as saturated, however seldom it has been shown.
        if self.problem.popularity_cap and not self._as_in_format_1:
            rising = rising * math.sqrt(math.log(1.25 + self._round / _OPTIMISM_ROUNDS))
            saturated = saturated * _SATURATED_OPTIMISM
        self._scores.fill(inputs, estimator.mean, estimator.covariance, rising, saturated)
        return self._choose(context)


class ThompsonRanker(_DynamicRanker):
    """Draws parameters from the posterior, and shows the slate that is best under them.

    Args:
        exploration: A factor on the draw's distance from the estimate; 1 is the posterior itself.
    """

    def __init__(self, env: Any = None, *, exploration: float = 0.25, seed: int = 0) -> None:
        super().__init__(env, exploration, seed)

    def rank(self, context: Context) -> IntArray:
        inputs, estimator = self._read_for_ranking(context), self._estimator
        psi = self.rng.standard_normal(len(estimator.mean))
        _shape_noise(estimator.mean, estimator.covariance, self.exploration, psi)
        self._scores.fill(inputs, psi, NO_COVARIANCE, 0.0, 0.0)
        return self._choose(context)


@kernel
def _shape_noise(mean: FloatArray, covariance: FloatArray, scale: float, draw: FloatArray) -> None:
    """Turn `draw` into mean + scale·L·draw, for L·Lᵀ = covariance.

    Unlike LAPACK's Cholesky factor, it skips a pivot that is lost to rounding.
    """
    size = len(mean)
    noise, rest = draw.copy(), covariance.copy()
    for k in range(size):
        draw[k] = mean[k]
    for j in range(size):
        pivot = rest[j, j]
        if pivot > 1e-12 * covariance[j, j] > 0:
            step = scale * noise[j] / math.sqrt(pivot)
            for k in range(j, size):
                draw[k] += rest[j, k] * step
            for i in range(j + 1, size):
                share = rest[j, i] / pivot
                for k in range(i, size):
                    rest[i, k] -= share * rest[j, k]
