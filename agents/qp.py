"""The paper's Quality-Popularity ranker, and the baselines made from it.

"Line n" is that line of the paper's Algorithm 1. examples/plain_qp.py has the algorithm in NumPy.
The caller runs the loop of line 3, and shows the slate (line 8).
"""

import math
from typing import Any

import numpy as np

from agents.learning.base import LearningRanker
from agents.learning.design_matrix import DesignMatrix
from agents.learning.estimator import Quadratic
from agents.learning.fisher_scoring import Outcomes
from agents.learning.item_scoring import NO_COVARIANCE
from agents.learning.linear_model import Inputs
from agents.learning.penalty import choose_penalties
from agents.learning.projection import NormBalls
from agents.learning.saturation import SaturationFilter, selections_to_saturate
from agents.learning.slate_search import check_search_size
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FloatArray, IntArray


class QPRanker(LearningRanker):
    """Learns quality and ceilings from saturated slates, and explores by an optimistic bonus.

    Args:
        exploration: The bonus is this × ‖x(user, slate)‖ in the norm of V⁻¹. It stands for the
            paper's multiple of γ_t, which is thousands of times any slate's value.
        regularisation: Fixes each feature's λ at 6 × this × d × its mean square, divided by b_max
            for φ. By default λ is chosen from the data, for θ and for φ. Either way the features'
            units do not matter.
        saturation: τ_min: a round is learned from only if every item shown has been selected
            this often. By default ⌈b_max / α_min⌉, at which saturation is certain, or 0
            where popularity fades.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        exploration: float = 0.7,
        regularisation: float | None = None,
        saturation: float | None = None,
        seed: int = 0,
    ) -> None:
        self.exploration = _checks.number("exploration", exploration, 0)
        self.regularisation = _optional("regularisation", regularisation, 1e-6)
        self.saturation = _optional("saturation", saturation, 0)
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Line 2: H is empty, V = λI, and τ_min is set."""
        if self.exploration:
            check_search_size(problem)
        super().reset(problem, rng)
        self._design = DesignMatrix(problem.slate_size, len(self._estimator.mean))
        self._balls = NormBalls(problem, self._form, self._n_quality, self._width)
        self._tau_min = float(self._saturation_threshold())
        self._saturated = SaturationFilter(self._tau_min, self._estimator.click_model)
        self._fit_prior()

    def rank(self, context: Context) -> IntArray:
        """Lines 4 to 7: show the slate whose estimated value + bonus is highest."""
        inputs = self._read_for_ranking(context)  # Line 4
        available = self._checked.available(context)
        psi = self._estimator.mean  # Line 5, which `_update` keeps solved
        psi = self._balls.project(psi, self._estimator.covariance, self._design.matrix)  # Line 6
        # Line 7. The pass that scores each item under ψ works out its xᵀV⁻¹x too.
        by_item = self.exploration and len(self._form) < 2
        self._scores.fill(inputs, psi, self._design.inverse if by_item else NO_COVARIANCE, 0.0, 0.0)
        factor, terms = self._squared_bonus(inputs)
        return self._search.optimistic(available, factor, terms)

    def _update(self, inputs: Inputs, slate: IntArray, outcomes: Outcomes) -> None:
        """Lines 9 to 11: learn from the round if its items have saturated."""
        estimator, design = self._estimator, self._design
        if not estimator.n_rounds and self._round.bit_count() == 1:
            self._fit_prior()  # λ follows the features' units, which each user tells more of.
        if self._saturated.keep(inputs.counts, slate, outcomes, design.weights):  # Line 9
            refit_due = estimator.observe(inputs, slate, outcomes)  # Line 10
            design.add(estimator.work)  # Line 11
            if refit_due:
                self._fit_prior()
                estimator.refit()

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """Keywords for one of Optuna's trials. τ_min is left as the algorithm defines it."""
        return {
            "exploration": trial.suggest_float("exploration", 0.05, 5.0, log=True),
            **GreedyRanker.suggest(trial),
        }

    @classmethod
    def _default_settings(cls) -> dict[str, Any]:
        """The number that is most like the default λ, for a tuner to search near."""
        return {"regularisation": 6.0}

    def _saturation_threshold(self) -> float:
        """τ_min."""
        certain = math.ceil(selections_to_saturate(self.problem) - 1e-9)
        return certain if self.saturation is None else self.saturation

    def _squared_bonus(self, inputs: Inputs) -> tuple[float, FloatArray]:
        """ε² as a factor, and xᵀV⁻¹x for each item, or each pair if parameters act on the slate."""
        if len(self._form) < 2 or not self.exploration:
            return self.exploration**2, self._scores.variance
        features = inputs.features()
        return self.exploration**2, features @ self._design.slot_blocks(self._width) @ features.T

    def _penalties(self, likelihood: Quadratic) -> FloatArray:
        """λ for each parameter."""
        moments, cap = self._feature_moments(), self.problem.popularity_cap
        return choose_penalties(
            self._estimator, likelihood, self._balls.ball, *moments, cap, self.regularisation
        )

    def _fit_prior(self) -> None:
        # A λ that comes from the norm bounds does not change.
        if not self._balls.enforced:
            likelihood = self._estimator.likelihood()
            self._design.set_penalties(self._estimator, self._penalties(likelihood), likelihood)

    def _saved_arrays(self) -> dict[str, np.ndarray]:
        return {
            "design": self._design.matrix,
            "design_inverse": self._design.inverse,
            "uses_norm_bounds": self._balls.enforced,
        }


class GreedyRanker(QPRanker):
    """`QPRanker` without the bonus (paper, Section 5)."""

    def __init__(
        self,
        env: Any = None,
        *,
        regularisation: float | None = None,
        saturation: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            env, exploration=0.0, regularisation=regularisation, saturation=saturation, seed=seed
        )

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """Keywords for one of Optuna's trials."""
        return {"regularisation": trial.suggest_float("regularisation", 0.5, 500, log=True)}


class ObliviousRanker(QPRanker):
    """`QPRanker` without the popularity term, so it learns from every round (paper, Section 5)."""

    _uses_popularity = False

    def __init__(
        self,
        env: Any = None,
        *,
        exploration: float = 1.0,
        regularisation: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            env, exploration=exploration, regularisation=regularisation, saturation=0, seed=seed
        )


def _optional(name: str, value: float | None, least: float) -> float | None:
    return None if value is None else _checks.number(name, value, least)
