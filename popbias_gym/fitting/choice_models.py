"""All that fitting needs to know of each choice model. `fit` refuses one that has no class here.

Methods take the rows of many rounds at once. Round r has the rows `starts[r]:starts[r + 1]`;
`disposition` has shape (rows,), and so has the position `bias` unless it is None.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.log_likelihood import Curvature, Terms, click_terms
from popbias_gym.model.choice import Cascade, ChoiceModel, PositionBased, Softmax
from popbias_gym.model.likelihood import likelihood

_LEAST_CHANCE = 1e-9


class Choice(ABC):
    """A choice model. No attribute has a default, so a new model must state each.

    Attributes:
        kind: The env's class for it, which has its name and says how positions act.
        reason: Why it is chosen by default. `{several}` is the rounds with several selections.
        reads_several: Whether it can be fitted to a round with several selections.
        max_position_biases: The most positions that get a bias each by default; 0 if it has none.
        level_cancels: Whether a log of only the rounds with a selection says nothing of the level.
    """

    kind: type[ChoiceModel]
    reason: str
    reads_several: bool
    max_position_biases: int
    level_cancels: bool

    @abstractmethod
    def terms(
        self, log: SlateLog, conditional: bool, disposition: FloatArray, bias: FloatArray | None
    ) -> Terms:
        """The likelihood of `log`; if `conditional`, given that each round has a selection."""

    @abstractmethod
    def chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        """Each row's chance of being selected."""

    @abstractmethod
    def world_keywords(self, level: float, bias: FloatArray) -> dict[str, Any]:
        """What gives a world this model, with a bias for each position of its slates."""

    def chance_of_any(self, chances: FloatArray, starts: IntArray) -> FloatArray:
        """Each round's chance of a selection. Rows are independent, or else exclude each other."""
        if self.kind.selects_several:
            return 1 - np.multiply.reduceat(1 - chances, starts[:-1])
        return np.add.reduceat(chances, starts[:-1])

    def log_odds(
        self, log: SlateLog, conditional: bool, disposition: FloatArray, bias: FloatArray | None
    ) -> FloatArray:
        """Of each row's being selected; if `conditional`, given that its round has a selection."""
        chances = self.chances(disposition, bias, log.starts)
        if conditional:
            chances /= np.repeat(self.chance_of_any(chances, log.starts), log.sizes) + 1e-300
        return special.logit(chances.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))

    def position_effects(self, bias: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What each row's position adds to its disposition, and its chance of being examined."""
        return bias, np.ones(len(bias))

    def is_conditional(self, log: SlateLog) -> bool:
        """Whether to take it that the log has left out the rounds without a selection."""
        return bool(log.has_selection.all())

    def mean_odds(self, log: SlateLog) -> float:
        """Roughly exp(disposition) of the average row, for the solver to start from."""
        selections = log.is_selected.sum()
        return selections / (len(log.items) + 1 - selections)


class _Softmax(Choice):
    kind = Softmax
    reason = "no round has several selections"
    reads_several = False
    max_position_biases = 10
    level_cancels = True

    def terms(
        self, log: SlateLog, conditional: bool, disposition: FloatArray, bias: FloatArray | None
    ) -> Terms:
        total = disposition if bias is None else disposition + bias
        by_round, chances, residuals = likelihood(total, log.starts, log.selected, conditional)
        return Terms(by_round, residuals, lambda: Curvature(chances, chances, log.starts))

    def chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        total = disposition if bias is None else disposition + bias
        return likelihood(total, starts, np.diff(starts)).probabilities

    def world_keywords(self, level: float, bias: FloatArray) -> dict[str, Any]:
        return {"rank_bias": level + bias}

    def mean_odds(self, log: SlateLog) -> float:
        selections = log.has_selection.sum()
        return selections / (log.n_rounds + 1 - selections) / log.sizes.mean()


class _PositionBased(Choice):
    kind = PositionBased
    reason = "there are several selections in {several}"
    reads_several = True
    max_position_biases = 25
    level_cancels = False

    def terms(
        self, log: SlateLog, conditional: bool, disposition: FloatArray, bias: FloatArray | None
    ) -> Terms:
        reached = np.ones(len(disposition), bool)
        return click_terms(log, conditional, disposition, bias, reached, lambda: reached)

    def chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        if bias is None:
            return special.expit(disposition)
        offsets, examination = self.position_effects(bias)
        return examination * special.expit(disposition + offsets)

    def position_effects(self, bias: FloatArray) -> tuple[FloatArray, FloatArray]:
        # If a lower position is examined more than the top, it becomes the one always examined.
        return np.full(len(bias), bias.max()), np.exp(bias - bias.max())

    def world_keywords(self, level: float, bias: FloatArray) -> dict[str, Any]:
        offsets, examination = self.position_effects(bias)
        return {
            "choice": self.kind.name,
            "rank_bias": np.zeros(len(bias)),
            "examination": examination,
            "intercept": level + offsets[0],
        }

    def is_conditional(self, log: SlateLog) -> bool:
        # With one selection in every round, the conditional likelihood would have no level.
        return super().is_conditional(log) and bool(log.is_selected.sum() > log.n_rounds)


class _Cascade(Choice):
    kind = Cascade
    reason = "it fits clearly better than softmax"
    reads_several = True
    max_position_biases = 0
    level_cancels = False

    def terms(
        self, log: SlateLog, conditional: bool, disposition: FloatArray, bias: FloatArray | None
    ) -> Terms:
        reached = log.is_down_to_first_selection

        def expected_reach() -> FloatArray | FlagArray:
            return self._reach(disposition, log.starts) if conditional else reached

        return click_terms(log, conditional, disposition, bias, reached, expected_reach)

    def chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        return self._reach(disposition, starts) * special.expit(disposition)

    def _reach(self, disposition: FloatArray, starts: IntArray) -> FloatArray:
        """Each row's chance that nothing above it is selected."""
        passed = special.log_expit(-disposition)
        before = np.cumsum(passed) - passed
        return np.exp(before - np.repeat(before[starts[:-1]], np.diff(starts)))

    def world_keywords(self, level: float, bias: FloatArray) -> dict[str, Any]:
        return {"choice": self.kind.name, "rank_bias": np.zeros(len(bias)), "intercept": level}


SOFTMAX, POSITION_BASED, CASCADE = _Softmax(), _PositionBased(), _Cascade()
CHOICES: dict[str, Choice] = {each.kind.name: each for each in (SOFTMAX, POSITION_BASED, CASCADE)}
