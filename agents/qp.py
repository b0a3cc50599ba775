"""The paper's Quality-Popularity ranker (Algorithm 1), and the baselines made from it."""

import math
from typing import Any, ClassVar

import numpy as np

from agents.learning.base import LearningRanker, Seen
from agents.learning.empirical_bayes import Group, learn_widths
from agents.learning.estimator import inverse
from agents.learning.fisher_scoring import LEFT_OUT, SELECTED, Outcomes, add_to_inverse
from agents.learning.item_scoring import NO_COVARIANCE
from agents.learning.projection import is_inside, project
from agents.learning.slate_search import best_with_bonus
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import lean_kernel
from popbias_gym.model.likelihood import cascade_examination
from popbias_gym.model.slates import best_available

# With features scaled to a root mean square of 1, λ is this × d × `regularisation`, and for φ it
# is divided by b_max.
_PENALTY_FACTOR, _LEAST_CAP = 6, 0.2
# Where λ is chosen from the data, it starts from this `regularisation`. For θ that is divided by
# the features' variance as a share of their mean square, so features far from 0 start with more.
_FIRST_REGULARISATION, _LEAST_VARYING = 6, 0.15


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

    _arrays: ClassVar[tuple[str, ...]] = ("_design", "_design_inverse", "_uses_norm_bounds")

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
        if self.exploration:
            places = problem.slate_size * problem.n_items
            terms = places**2 if problem.parameters == "slate" else 3 * places
            _checks.fits_in_memory("searching slates of this slate_size among n_items", terms)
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
        # L_q and L_p change with the features' units. Only `qp-theory`, and rankers read from
        # files of format 1, take λ from them and project onto their balls.
        self._uses_norm_bounds = np.array(False)
        self._full_softmax_slates = problem.choice == "softmax" and not problem.limits_availability
        self._threshold, self._design = self._gate(), np.eye(size)
        self._fit_prior()

    def _fit_prior(self) -> None:
        if self._uses_norm_bounds:
            return
        estimator, penalty = self._estimator, np.diag(self._penalties())
        seen = self._design - estimator.prior_precision if estimator.n_rounds else 0.0
        self._design = seen + penalty
        self._design_inverse = inverse(self._design)
        estimator.set_prior(np.zeros(len(penalty)), penalty)

    def _penalties(self) -> FloatArray:
        """λ for each parameter."""
        estimator, in_phi = self._estimator, self._ball % 2
        means, mean_squares = np.tile(self._feature_moments(), estimator.n_blocks)
        bounds = np.array([1, max(self.problem.popularity_cap, _LEAST_CAP)])[in_phi]
        unit = _PENALTY_FACTOR * np.bincount(self._ball)[self._ball] * mean_squares / bounds
        if self.regularisation is not None:
            return self.regularisation * unit
        varying = (1 - means**2 / mean_squares)[in_phi == 0]
        first = _FIRST_REGULARISATION * unit
        first[in_phi == 0] /= max(varying.mean() if len(varying) else 1, _LEAST_VARYING)
        if not estimator.n_rounds:
            return first
        # Widths are in units of the first prior's, so 1 is typical.
        (information, shift), scale = estimator.likelihood(), first**-0.5
        groups = [Group(np.flatnonzero(in_phi == part), 1.0, 1.0) for part in set(in_phi)]
        widths = np.clip(np.sqrt(first / estimator.prior_precision.diagonal()), 1e-3, 1e3)
        widths = learn_widths(information * np.outer(scale, scale), shift * scale, widths, groups)
        return first / widths**2

    def _gate(self) -> float:
        """τ_min."""
        certain = math.ceil(self._selections_to_saturate - 1e-9)
        return certain if self.saturation is None else self.saturation

    @property
    def _selections_to_saturate(self) -> float:
        """b_max / α_min. Where no count makes saturation certain there is no gate, so it is 0."""
        cap, least = self.problem.popularity_cap, self.problem.min_increment
        return min(cap / least, 1e18) if least and not self.problem.popularity_half_life else 0.0

    def rank(self, context: Context) -> IntArray:
        seen, estimator = self._see_for_ranking(context), self._estimator
        psi = estimator.mean
        if self._uses_norm_bounds and not is_inside(psi, self._ball, self._radius):
            psi = project(psi, estimator.covariance, self._design, self._ball, self._radius)
        by_item = self.exploration and len(self._form) < 2
        scores, available = self._scores, self._checked.available(context)
        scores.fill(*seen, psi, self._design_inverse if by_item else NO_COVARIANCE, 0.0, 0.0)
        utility, disposition = scores.utility, scores.disposition
        if not self.exploration:
            return best_available(self._choice_model, utility, disposition, available)
        spread, offsets = self._spread(seen[0], seen[1], scores.variance), estimator.offsets
        if estimator.click_model is None:
            if available is None:
                return best_with_bonus(utility, disposition, offsets, spread)
            items = np.flatnonzero(available)
            if len(items) >= len(offsets):
                slate = best_with_bonus(utility[items], disposition[items], offsets, spread[items])
                return items[slate]
        # The search is for full slates under softmax. Elsewhere each item has a bonus of its own.
        bonus = np.sqrt(np.abs(spread))
        return best_available(self._choice_model, utility + bonus, disposition + bonus, available)

    def _spread(
        self, quality: FeatureArray, popularity: FeatureArray, lengths: FloatArray
    ) -> FloatArray:
        """The terms of the squared bonus, as `best_with_bonus` takes them.

        Args:
            lengths: xᵀV⁻¹x for each item, unless parameters act on the whole slate.
        """
        if len(self._form) < 2:
            return self.exploration**2 * lengths
        features = np.hstack([quality, popularity], dtype=np.float64)
        return self.exploration**2 * features @ self._slot_blocks() @ features.T

    def _slot_blocks(self) -> FloatArray:
        """The paper's V⁻¹ for the slate's embedding, as (M, M) blocks. All positions share it."""
        size, width = self._form[0], self._width
        blocks = self._design_inverse[: size * width, : size * width]
        return blocks.reshape(size, width, size, width).swapaxes(1, 2)

    def _learn(self, seen: Seen, slate: IntArray, outcomes: Outcomes) -> None:
        if not self._estimator.n_rounds and self._round.bit_count() == 1:
            self._fit_prior()
        estimator = self._estimator
        if self._full_softmax_slates:
            if self._threshold and min(map(seen[2].item, slate.tolist())) < self._threshold:
                return
            estimator.observe(*seen, slate, outcomes)
        else:
            weights = self._row_weights(seen[2][slate], outcomes)
            if not weights.any():
                return
            estimator.observe(*seen, slate, np.where(weights, outcomes, np.int8(LEFT_OUT)))
            estimator.work[: len(slate)] *= np.sqrt(weights)[:, None]
        _add_to_design(estimator.work, len(slate), self._design, self._design_inverse)
        if estimator.refit_due:
            self._fit_prior()
            estimator.refit()

    def _row_weights(self, counts: FeatureArray, outcomes: Outcomes) -> FloatArray:
        """How much each position counts in V: its chance of being examined, if past the gate."""
        shown, saturated = outcomes != LEFT_OUT, counts >= self._threshold
        if self._estimator.click_model is None:
            return shown * float(saturated[shown].all())
        # A click model's likelihood is a product over items, so each passes the gate on its own.
        examination, cascade, _ = self._estimator.click_model
        if cascade:
            examination = cascade_examination(outcomes == SELECTED, np.array([0, len(shown)]))
        return examination * (shown & saturated)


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


class ObliviousRanker(QPRanker):
    """`QPRanker` without the popularity term, and so without the gate (paper, Section 5)."""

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


@lean_kernel
def _add_to_design(
    work: FloatArray, size: int, design: FloatArray, design_inverse: FloatArray
) -> None:
    """Add the first `size` rows of the estimator's `work` to V, and update V⁻¹."""
    rows = work[:size]
    add_to_inverse(design_inverse, rows, work[size])
    for i in range(size):
        for j in range(len(design)):
            value = rows[i, j]
            for k in range(len(design)):
                design[j, k] += value * rows[i, k]
