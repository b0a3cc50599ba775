"""The paper's Quality-Popularity ranker (Algorithm 1), and the baselines made from it."""

import math
from typing import Any, ClassVar

import numpy as np

from agents.learning.base import LearningRanker, Seen
from agents.learning.estimator import add_to_inverse, gather
from agents.learning.linear_model import Form, estimated_scores
from agents.learning.projection import is_inside, project
from agents.learning.search import best_with_bonus
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.model.identifiability import smallest_rho
from popbias_gym.model.slates import saturated_scores, saturated_slate


class QPRanker(LearningRanker):
    """Learns quality and ceilings from saturated slates, and explores by an optimistic bonus.

    Args:
        exploration: The bonus is this × ‖x(user, slate)‖ in the norm of V⁻¹. It stands for the
            paper's multiple of γ_t, which is thousands of times any slate's value.
        regularisation: λ is this × d_q / L_q for θ, and this × d_p / L_p for φ. One λ for both
            would hold a large φ back, and so credit popularity to quality.
        saturation: τ_min: a round is learned from only if every item shown has been selected
            this often. By default ⌈b_max / α_min⌉, at which saturation is certain.
    """

    _arrays: ClassVar[tuple[str, ...]] = ("_design", "_design_inverse")

    def __init__(
        self,
        env: Any = None,
        *,
        exploration: float = 0.7,
        regularisation: float = 6.0,
        saturation: float | None = None,
        seed: int = 0,
    ) -> None:
        self.exploration = _checks.number("exploration", exploration, 0)
        self.regularisation = _checks.number("regularisation", regularisation, 1e-6)
        self.saturation = (
            None if saturation is None else _checks.number("saturation", saturation, 0)
        )
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        size = len(self._estimator.mean)
        # Each position's θ has a ball of its own, and so has its φ.
        n_positions = self._form[0] if self._form else 1
        in_phi = np.arange(size) % max(self._width, 1) >= self._n_quality
        self._ball = 2 * np.repeat(np.arange(n_positions), size // n_positions) + in_phi
        self._radius = np.tile([problem.quality_norm, problem.popularity_norm], n_positions)
        if problem.skill_selections:
            # The gain from skill joins θ, and the bound that is told leaves it out.
            self._radius[::2] *= 2
        self._threshold, penalties = self._gate(), self._penalties()
        self._design, self._design_inverse = np.diag(penalties), np.diag(1 / penalties)
        self._estimator.set_prior(np.zeros(size), np.diag(penalties))

    def _penalties(self) -> FloatArray:
        """λ for each parameter."""
        per_ball = np.bincount(self._ball, minlength=len(self._radius)) / self._radius
        return self.regularisation * per_ball[self._ball]

    def _gate(self) -> float:
        """τ_min."""
        certain = math.ceil(_selections_to_saturate(self.problem) - 1e-9)
        return certain if self.saturation is None else self.saturation

    def rank(self, context: Context) -> IntArray:
        quality_features, popularity_features, _ = self._see(context, saturated=True)
        estimator, problem = self._estimator, self.problem
        psi = estimator.mean
        if not is_inside(psi, self._ball, self._radius):
            psi = project(psi, estimator.covariance, self._design, self._ball, self._radius)
        return _choose(
            psi,
            self._form,
            quality_features,
            popularity_features,
            estimator.rank_bias,
            problem.popularity_utility,
            self._spread(quality_features, popularity_features),
        )

    def _spread(self, quality: FeatureArray, popularity: FeatureArray) -> FloatArray | None:
        """The terms of the squared bonus, as `best_with_bonus` takes them."""
        if not self.exploration:
            return None
        if len(self._form) < 2:
            n_blocks, scale = self._estimator.n_blocks, self.exploration**2
            return _item_spread(quality, popularity, self._design_inverse, n_blocks, scale)
        features = np.hstack([quality, popularity], dtype=np.float64)
        return self.exploration**2 * features @ self._slot_blocks() @ features.T

    def _slot_blocks(self) -> FloatArray:
        """The paper's V⁻¹ for the slate's embedding, as (M, M) blocks. All positions share it."""
        size, width = self._form[0], self._width
        inverse = self._design_inverse[: size * width, : size * width]
        return inverse.reshape(size, width, size, width).swapaxes(1, 2)

    def _learn(self, seen: Seen, slate: IntArray, position: int) -> None:
        if min(seen[2][slate].tolist()) < self._threshold:
            return
        estimator = self._estimator
        refit_due = estimator.observe(*seen, slate, position)
        _add_to_design(estimator.jacobian, self._design, self._design_inverse)
        if refit_due:
            estimator.refit()


class GreedyRanker(QPRanker):
    """`QPRanker` without the bonus (paper, Section 5)."""

    def __init__(
        self,
        env: Any = None,
        *,
        regularisation: float = 6.0,
        saturation: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            env, exploration=0.0, regularisation=regularisation, saturation=saturation, seed=seed
        )


class ObliviousRanker(QPRanker):
    """`QPRanker` without the popularity term, and so without the gate (paper, Section 5)."""

    _uses_popularity = False

    def __init__(
        self,
        env: Any = None,
        *,
        exploration: float = 1.0,
        regularisation: float = 6.0,
        seed: int = 0,
    ) -> None:
        super().__init__(
            env, exploration=exploration, regularisation=regularisation, saturation=0, seed=seed
        )


class QPTheoryRanker(QPRanker):
    """`QPRanker` with λ, τ_min and the bonus as the paper prints them.

    The bonus's average over users, and its ρ_min, are estimated from the users seen so far.

    Args:
        failure_probability: δ.
    """

    _arrays = (*QPRanker._arrays, "_moments", "_running")

    def __init__(
        self, env: Any = None, *, failure_probability: float = 0.05, seed: int = 0
    ) -> None:
        self.failure_probability = _checks.number(
            "failure_probability", failure_probability, 1e-300, 1
        )
        super().__init__(env, seed=seed)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        # Summed over users: x·xᵀ for each item, or for each pair of items in the slate form.
        items = (problem.n_items,) * (2 if len(self._form) == 2 else 1)
        _checks.fits_in_memory("n_items × n_features² moments", math.prod(items) * self._width**2)
        self._moments = np.zeros((*items, self._width, self._width))
        # The users in `_moments`, and ρ_min as last estimated.
        self._running = np.zeros(2)

    @property
    def _norm_bound(self) -> float:
        """L. Theorem 3 sets λ = 1/√L."""
        return self.problem.quality_norm + self.problem.popularity_norm

    def _penalties(self) -> FloatArray:
        return np.full(len(self._ball), self._norm_bound**-0.5)

    def _gate(self) -> float:
        problem = self.problem
        confidence = math.log(problem.n_items / self.failure_probability)
        return 8 * problem.slate_size * _selections_to_saturate(problem) * confidence

    def _spread(self, quality: FeatureArray, popularity: FeatureArray) -> FloatArray:
        features, width = np.hstack([quality, popularity], dtype=np.float64), self._width
        self._running[0] += 1
        n_users = int(self._running[0])
        if len(self._form) == 2:
            self._moments += features[:, None, :, None] * features[None, :, None, :]
            spread = np.tensordot(self._slot_blocks(), self._moments, ([2, 3], [2, 3]))
            by_item = np.moveaxis(self._moments.diagonal(), -1, 0)
        else:
            by_item, count = self._moments, self._estimator.n_blocks
            _add_outer_products(features, by_item)
            blocks = np.einsum(
                "iaib->iab", self._design_inverse.reshape(count, width, count, width)
            )
            spread = blocks.reshape(count, -1) @ by_item.reshape(len(by_item), -1).T
        if n_users.bit_count() == 1:
            self._running[1] = smallest_rho(by_item.sum(0), self._n_quality)
        return np.ascontiguousarray(spread * (self._bonus_scale() ** 2 / n_users))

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


def _selections_to_saturate(problem: Problem) -> float:
    """b_max / α_min. With α_min = 0 no count makes saturation certain, so there is no gate."""
    if not problem.min_increment:
        return 0.0
    return min(problem.popularity_cap / problem.min_increment, 1e18)


@kernel
def _choose(
    psi: FloatArray,
    form: Form,
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    rank_bias: FloatArray,
    popularity_utility: float,
    spread: FloatArray | None,
) -> IntArray:
    quality, ceiling = estimated_scores(psi, form, quality_features, popularity_features)
    if spread is None:
        return saturated_slate(quality, ceiling, rank_bias, popularity_utility, 0.0)
    utility, disposition = saturated_scores(quality, ceiling, popularity_utility, 0.0)
    return best_with_bonus(utility, disposition, rank_bias, spread)


@kernel
def _item_spread(
    quality: FeatureArray,
    popularity: FeatureArray,
    inverse: FloatArray,
    n_blocks: int,
    scale: float,
) -> FloatArray:
    """scale × xᵀV⁻¹x for each item, under each diagonal block of V⁻¹; shape (n_blocks, N)."""
    n_items, width = len(quality), len(inverse) // n_blocks
    features, spread = np.empty((n_items, width)), np.zeros((n_blocks, n_items))
    gather(quality, popularity, np.arange(n_items), features)
    for block in range(n_blocks if width else 0):
        part = slice(block * width, (block + 1) * width)
        image = features @ inverse[part, part].copy()
        for item in range(n_items):
            total = 0.0
            for k in range(width):
                total += image[item, k] * features[item, k]
            spread[block, item] = scale * total
    return spread


@kernel
def _add_to_design(rows: FloatArray, design: FloatArray, inverse: FloatArray) -> None:
    for i in range(len(rows)):
        add_to_inverse(inverse, rows[i], 1.0)
        for j in range(len(design)):
            for k in range(len(design)):
                design[j, k] += rows[i, j] * rows[i, k]


@kernel
def _add_outer_products(features: FloatArray, moments: FloatArray) -> None:
    n_items, width = features.shape
    for item in range(n_items):
        for j in range(width):
            for k in range(width):
                moments[item, j, k] += features[item, j] * features[item, k]
