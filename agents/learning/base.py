"""What all learning rankers share: checking a round, reporting beliefs, saving and loading."""

import copy
import dataclasses
import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from agents.learning import ranker_file
from agents.learning.estimates import Estimates, estimate_items
from agents.learning.estimator import Estimator
from agents.learning.feature_moments import FeatureMoments
from agents.learning.fisher_scoring import LEFT_OUT, NOT_SELECTED, SELECTED, Outcomes
from agents.learning.item_scoring import ItemScores
from agents.learning.linear_model import Inputs, new_inputs
from agents.learning.round_checks import RoundChecks
from agents.learning.slate_search import SlateSearch
from popbias_gym import Context, Problem, Ranker, _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._files import PathLike
from popbias_gym._limits import MAX_PARAMETERS
from popbias_gym.model.scores import form_shape
from popbias_gym.ranking.predictor import Predictor

# Skill runs from 0 to 1 in every world, so its unit is not measured.
_SKILL_MEAN_SQUARE = 1 / 6


class _OpenRound(NamedTuple):
    """A round under position-based choice, to which `update` may yet add selections."""

    context: Context
    slate: list[int]
    rows: Inputs
    outcomes: Outcomes

    def continues(self, context: Context, slate: list[int], selection: int) -> bool:
        """Whether this is a further selection of the same round."""
        return (
            context is self.context
            and slate == self.slate
            and SELECTED in self.outcomes
            and self.outcomes[slate.index(selection)] != SELECTED
        )


class LearningRanker(Ranker):
    """A ranker that fits the world's choice model to selections."""

    needs_features = True
    # Whether the model has a popularity term, and whether that follows the counts.
    _uses_popularity: ClassVar[bool] = True
    _follows_growth: ClassVar[bool] = False
    # The context that was last ranked for, and its checked arrays.
    _ranked: tuple[Context, Inputs] | None = None

    def __init__(self, env: Any = None, *, seed: int = 0) -> None:
        super().__init__(env, seed=seed)
        if env is not None:
            self.reset(self.problem, self.rng)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        self.check_problem(problem)
        form = form_shape(problem.parameters, problem.slate_size)
        n_quality = problem.n_quality_features + (problem.skill_selections > 0)
        width = n_quality + problem.n_popularity_features * self._uses_popularity
        if math.prod(form) * width > MAX_PARAMETERS:
            raise ValueError(
                f"{type(self).__name__} would learn {math.prod(form) * width:,} parameters, over "
                f"the limit of {MAX_PARAMETERS:,}; lower n_features or slate_size"
            )
        # A private copy, as the kernels rely on its sizes.
        super().reset(dataclasses.replace(problem), rng)
        self._form, self._n_quality, self._width = form, n_quality, width
        # The items whose features act on one position.
        self._slots = problem.slate_size if problem.parameters == "slate" else 1
        sizes = problem.n_items, problem.n_quality_features, problem.n_popularity_features
        self._no_features = np.empty((problem.n_items, 0), np.float32)
        self._checked = RoundChecks(self.problem)
        self._scores = ItemScores(
            (*form, problem.n_items), width, self._slots, float(problem.popularity_utility)
        )
        self._features = FeatureMoments(*sizes)
        self._choice_model = self.problem.choice_model
        self._search = SlateSearch(self._choice_model, self._scores)
        self._estimator = Estimator(
            math.prod(form), n_quality, width, self._follows_growth, self._choice_model
        )
        self._reads_context_as_it_is = self._uses_popularity and not (
            problem.skill_selections or (self._follows_growth and problem.popularity_half_life)
        )
        self._open: _OpenRound | None = None
        self._ranked = None
        self._round = 0
        self._underway = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_checks.writable(state))
        if last := state.get("_open"):
            self._open = last._replace(outcomes=np.array(last.outcomes))

    def update(self, context: Context, slate: ArrayLike, selection: int | None) -> None:
        inputs, slate = self._read_again(context), self._checked.slate(slate)
        shown, outcomes = slate.tolist(), np.zeros(len(slate), np.int8)
        if selection is not None:
            if selection not in shown:
                raise ValueError(
                    f"selection={selection!r} is not in the slate {shown}; give an item id, or None"
                )
            if self._open and self._open.continues(context, shown, selection):
                self._open.outcomes[shown.index(selection)] = SELECTED
                return
            outcomes[shown.index(selection)] = SELECTED
        slate, outcomes = self._checked.padded(slate, outcomes)
        if self._choice_model.selects_several:
            self._begin_round(context)
            rows = Inputs(*(array[slate] for array in inputs))
            self._open = _OpenRound(context, shown, rows, outcomes)
        else:
            self._add_round(context, inputs, slate, outcomes)

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        inputs, (slate, outcomes) = self._read_again(context), self._checked.round(slate, selected)
        if getattr(self.update, "__func__", None) is not LearningRanker.update:
            # A subclass that defines its own `update` expects to hear of every round.
            shown = outcomes != LEFT_OUT
            super().update_round(context, slate[shown], outcomes[shown] == SELECTED)
        else:
            self._add_round(context, inputs, slate, outcomes)

    def _add_round(
        self, context: Context, inputs: Inputs, slate: IntArray, outcomes: Outcomes
    ) -> None:
        """Learn from a whole round that has been checked."""
        if self._open or self._round >= self._features.next_look:
            self._begin_round(context)
        self._update(inputs, slate, outcomes)
        self._round += 1

    def _begin_round(self, context: Context) -> None:
        """Close the last round, and count this one's user if the features' moments call for it."""
        self._close_round()
        if self._round >= self._features.next_look:
            self._count_user(context, self._features.wants(self._round))
            self._features.schedule(self._round)

    def _close_round(self) -> None:
        if self._open:
            last, self._open = self._open, None
            self._update(last.rows, np.arange(len(last.outcomes)), last.outcomes)
            self._round += 1

    @abstractmethod
    def _update(self, inputs: Inputs, slate: IntArray, outcomes: Outcomes) -> None:
        """`update`, on checked arrays. It may change `outcomes`."""

    @abstractmethod
    def _fit_prior(self) -> None:
        """Set the estimator's prior, in the units that `_feature_moments` gives."""

    @abstractmethod
    def _saved_arrays(self) -> dict[str, np.ndarray]:
        """The subclass's own arrays, not copies, by their names in a saved file."""

    def estimates(self, context: Context, level: float = 0.95) -> Estimates:
        """Each item's estimated quality and popularity for the user of `context`.

        The intervals come from the curvature of the regularised likelihood. With parameters
        that are not shared, the figures are an item's own part, averaged over positions.

        Args:
            level: The share of true values that the intervals are meant to cover.
        """
        level = _checks.number("level", level, 0, 1 - 1e-12)
        inputs = self._read(context)
        self._close_round()
        return estimate_items(self._estimator.mean, self._errors(), self._form, *inputs, level)

    def _errors(self) -> FloatArray:
        """The covariance of the estimate's errors, from which `estimates` makes intervals."""
        return self._estimator.covariance

    def save(self, path: PathLike) -> None:
        """Write the ranker's settings and all that it has learned, atomically, without pickle."""
        self._require_problem()
        self._close_round()
        pending = self._predictor.pending if hasattr(self, "_predictor") else []
        saved = ranker_file.SavedRanker(
            ranker_file.options_of(self),
            self.problem,
            self.rng,
            (self._round, self._estimator.n_rounds, self._estimator.next_refit),
            self._state(),
            pending[0] if pending else None,
        )
        ranker_file.write(path, type(self).__name__, saved)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a saved ranker of this class, which continues exactly where it stopped."""
        saved = ranker_file.read(path, cls.__name__)
        with ranker_file.checking(path):
            ranker = ranker_file.with_options(cls, saved.options)
            ranker._restore(saved)
        return ranker

    def _restore(self, saved: ranker_file.SavedRanker) -> None:
        self.reset(saved.problem, copy.deepcopy(saved.rng))
        self.rng, self._predictor, estimator = saved.rng, Predictor(), self._estimator
        self._round, estimator.n_rounds, estimator.next_refit = saved.counters
        estimator.make_room(estimator.n_kept + 1)
        for name, target in self._state().items():
            value = saved.arrays[name]
            if value.shape != target.shape or not np.isfinite(value).all():
                raise ValueError(f"{name} is not a finite array of shape {target.shape}")
            np.copyto(target, value)
        if not np.isin(estimator.outcomes, (SELECTED, NOT_SELECTED, LEFT_OUT)).all():
            raise ValueError("outcomes holds an unknown code")
        self._features.refresh()
        if saved.pending is not None:
            self._read(saved.pending)
            self._predictor.pending = [saved.pending]

    def _state(self) -> dict[str, np.ndarray]:
        """The ranker's own arrays, not copies, by their names in the file."""
        estimator = self._estimator
        return (
            self._saved_arrays()
            | {"feature_sums": self._features.sums}
            | {name: getattr(estimator, name) for name in estimator.ARRAYS}
            | {name: getattr(estimator, name)[: estimator.n_kept] for name in estimator.HISTORY}
        )

    def _require_problem(self) -> None:
        if not self._underway:
            raise ValueError(
                f"this ranker has no problem yet; make {type(self).__name__}(env) or call reset"
            )

    def _read(self, context: Context, full_skill: bool = False) -> Inputs:
        """Check the context, and return the features that this ranker's model uses."""
        if not self._underway:
            self._require_problem()
        inputs = self._checked.arrays(context)
        if self._reads_context_as_it_is:
            return inputs
        quality, popularity, counts = inputs
        if self.problem.skill_selections:
            # Skill is one more quality feature, whose weight is the unknown gain.
            skill = np.minimum(counts / np.float32(self.problem.skill_selections), 1)
            quality = np.column_stack([quality, np.ones_like(skill) if full_skill else skill])
        if not self._uses_popularity:
            popularity = self._no_features
        if self._follows_growth and self.problem.popularity_half_life:
            counts = self._checked.recent_selections(context)
        return new_inputs((quality, popularity, counts))

    def _read_for_ranking(self, context: Context) -> Inputs:
        """`_read`. It also rescales the prior, until every feature's scale is known."""
        inputs = self._read(context, full_skill=True)
        # With skill, `update` needs other features than `rank` does.
        self._ranked = None if self.problem.skill_selections else (context, inputs)
        if self._open:
            self._close_round()
        if not self._features.complete:
            self._count_user(context, sample=False)
        return inputs

    def _read_again(self, context: Context) -> Inputs:
        """`_read`, without a second check of the context that was last ranked for."""
        ranked = self._ranked
        return ranked[1] if ranked and ranked[0] is context else self._read(context)

    def _average_user(self, context: Context) -> FeatureArray:
        """The average user's quality features, with every item at full skill."""
        features = self._checked.item_features(context)
        if self.problem.skill_selections:
            return np.column_stack([features, np.ones(len(features), np.float32)])
        return features

    def _count_user(self, context: Context, sample: bool) -> None:
        """Add this user to the features' moments, if sampled or the first to show some feature."""
        features = self._checked.arrays(context)[:2]
        if not self._features.complete and self._features.shows_new_feature(*features):
            self._features.add(*features)
            self._fit_prior()
        elif sample:
            self._features.add_sample(*features)

    def _feature_moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the mean square of each feature that this ranker's model uses."""
        means, squares = self._features.means(), self._features.mean_squares()
        if self.problem.skill_selections:
            means = np.insert(means, self._n_quality - 1, 0)
            squares = np.insert(squares, self._n_quality - 1, _SKILL_MEAN_SQUARE)
        return means[: self._width], squares[: self._width]
