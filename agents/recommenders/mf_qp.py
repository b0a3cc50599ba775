"""The paper's idea with ids only: fit quality and popularity together, and serve quality."""

from typing import Any

import numpy as np

from agents.recommenders.factors import sigmoid
from agents.recommenders.mf_bayes import BayesianMF
from agents.recommenders.variational import Evidence, Posterior
from popbias_gym import Log, _checks
from popbias_gym._checks import FeatureArray, IntArray

# The minimum in popularity is smoothed over about 1 / this, so that a ceiling always has a slope.
_SHARPNESS = 3
# The common ceiling starts at this share of the cap, and the curvature below damps its steps.
_FIRST_SHARE, _DAMPING = 1 / 3, 4.0


class QPMF(BayesianMF):
    """`BayesianMF` for attraction = σ(quality + popularity), which ranks by quality alone.

    Quality is user · item. Popularity is the paper's: min(α × the item's count when it was shown,
    the item's ceiling). α is the problem's `min_increment`, and each ceiling is fitted.

    Args:
        env: As for `BayesianMF`, as are the other arguments.
        ceiling_spread: The prior standard deviation of the ceilings around a common one.

    Attributes:
        ceilings: The estimate for each item, after a fit.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        ceiling_spread: float = 0.5,
        factors: int = 4,
        sweeps: int = 2,
        exploration: float = 1.5,
        tail_lift: float = 0.0,
        refit_every: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(
            env,
            factors=factors,
            sweeps=sweeps,
            exploration=exploration,
            tail_lift=tail_lift,
            refit_every=refit_every,
            seed=seed,
        )
        self.ceiling_spread = _checks.number("ceiling_spread", ceiling_spread, 0.001, 100)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        spread = trial.suggest_float("ceiling_spread", 0.1, 2, log=True)
        return cls._suggest_common(trial) | {"ceiling_spread": spread}

    def _prior(self, log: Log, evidence: Evidence) -> Posterior:
        self._common_ceiling = _FIRST_SHARE * self.problem.popularity_cap
        self.ceilings = np.full(log.n_items, self._common_ceiling, np.float32)
        return super()._prior(log, evidence)

    def _popularity(self, items: IntArray, counts: FeatureArray) -> FeatureArray:
        grown, ceilings = self.problem.min_increment * counts, self.ceilings[items]
        gap = np.minimum(_SHARPNESS * np.abs(grown - ceilings), 30)
        return np.minimum(grown, ceilings) - np.log1p(np.exp(-gap)) / _SHARPNESS

    def _sweep(self, posterior: Posterior, evidence: Evidence) -> None:
        """Update the vectors, and then the ceilings by a step of Newton's method."""
        items, counts, ceilings = evidence.item, evidence.counts, self.ceilings
        row_slope, row_curvature = posterior.sweep(evidence, self._popularity(items, counts))
        saturation = sigmoid(_SHARPNESS * (self.problem.min_increment * counts - ceilings[items]))
        slope = np.bincount(items, row_slope * saturation, len(ceilings))
        curvature = np.bincount(items, row_curvature * saturation**2, len(ceilings))
        precision, cap = self.ceiling_spread**-2, self.problem.popularity_cap
        # The common ceiling's step is taken with each item's own integrated out.
        shrinkage = precision / (precision + curvature)
        common_slope = shrinkage @ (slope + curvature * (ceilings - self._common_ceiling))
        step = common_slope / (shrinkage @ curvature + _DAMPING)
        self._common_ceiling = float(np.clip(self._common_ceiling + step, 0, cap))
        slope -= precision * (ceilings - self._common_ceiling)
        self.ceilings = (ceilings + slope / (curvature + precision)).clip(0, cap).astype(np.float32)
