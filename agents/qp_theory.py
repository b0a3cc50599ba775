"""Algorithm 1 with the constants that the paper prints, which are too cautious to learn with."""

import math
from typing import Any

import numpy as np

from agents.learning.estimator import Quadratic
from agents.learning.linear_model import Inputs
from agents.learning.saturation import selections_to_saturate
from agents.qp import QPRanker
from popbias_gym import Problem, _checks
from popbias_gym._checks import FloatArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.model.canonical_correlation import smallest_rho


class QPTheoryRanker(QPRanker):
    """`QPRanker` with λ, τ_min and the bonus as the paper prints them.

    The bonus's average over users, and its ρ_min, are estimated from the users seen so far.

    Args:
        failure_probability: δ.
    """

    def __init__(
        self, env: Any = None, *, failure_probability: float = 0.05, seed: int = 0
    ) -> None:
        self.failure_probability = _checks.number(
            "failure_probability", failure_probability, 1e-300, 1
        )
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._balls.enforced = np.array(True)
        # Summed over users: x·xᵀ for each item, or for each pair of items in the slate form.
        items = (problem.n_items,) * (2 if len(self._form) == 2 else 1)
        _checks.fits_in_memory("n_items × n_features² moments", math.prod(items) * self._width**2)
        self._moments = np.zeros((*items, self._width, self._width))
        # The users in `_moments`, and ρ_min as last estimated.
        self._running = np.zeros(2)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """Keywords for one of Optuna's trials. δ is all that the paper leaves open."""
        name = "failure_probability"
        return {name: trial.suggest_float(name, 1e-3, 1.0, log=True)}

    def _saved_arrays(self) -> dict[str, np.ndarray]:
        return super()._saved_arrays() | {"moments": self._moments, "running": self._running}

    @property
    def _norm_bound(self) -> float:
        """L. Theorem 3 sets λ = 1/√L."""
        return self.problem.quality_norm + self.problem.popularity_norm

    def _penalties(self, likelihood: Quadratic) -> FloatArray:
        return np.full(len(self._estimator.mean), self._norm_bound**-0.5)

    def _saturation_threshold(self) -> float:
        problem = self.problem
        confidence = math.log(problem.n_items / self.failure_probability)
        return 8 * problem.slate_size * selections_to_saturate(problem) * confidence

    def _squared_bonus(self, inputs: Inputs) -> tuple[float, FloatArray]:
        features, width = inputs.features(), self._width
        self._running[0] += 1
        n_users = int(self._running[0])
        if len(self._form) == 2:
            self._moments += features[:, None, :, None] * features[None, :, None, :]
            summed = np.tensordot(self._design.slot_blocks(width), self._moments, ([2, 3], [2, 3]))
            by_item = np.moveaxis(self._moments.diagonal(), -1, 0)
        else:
            by_item, count = self._moments, self._estimator.n_blocks
            _add_outer_products(features, by_item)
            blocks = np.einsum(
                "iaib->iab", self._design.inverse.reshape(count, width, count, width)
            )
            summed = blocks.reshape(count, -1) @ by_item.reshape(len(by_item), -1).T
            summed = summed.reshape(self._scores.variance.shape)
        if n_users.bit_count() == 1:
            self._running[1] = smallest_rho(by_item.sum(0), self._n_quality)
        return self._bonus_scale() ** 2 / n_users, np.ascontiguousarray(summed)

    def _bonus_scale(self) -> float:
        """(4√M + 1/√(1 − ρ_min)) · γ_t(δ)."""
        size, width, regularisation = self.problem.slate_size, self._width, self._norm_bound**-0.5
        width = max(width * self._slots, 1)
        growth = size * width * math.log1p((self._round + 1) / (regularisation * width))
        bias = math.sqrt(regularisation * size) * self._norm_bound
        noise = 2 * math.sqrt(growth - math.log(self.failure_probability))
        # Where Assumption 5 fails the printed bonus is infinite; a huge one ranks the same.
        hardness = max(1 - self._running[1], 1e-12) ** -0.5
        return (4 * math.sqrt(size) + hardness) * 4 * math.e**4 * size**2 * (bias + noise)


@kernel
def _add_outer_products(features: FloatArray, moments: FloatArray) -> None:
    n_items, width = features.shape
    for item in range(n_items):
        for j in range(width):
            for k in range(width):
                moments[item, j, k] += features[item, j] * features[item, k]
