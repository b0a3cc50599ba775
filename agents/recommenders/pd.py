"""Popularity-bias deconfounding (Zhang and others, SIGIR 2021)."""

from typing import Any

import numpy as np

from agents.recommenders.factor_recommender import FactorRecommender, Training
from agents.recommenders.factors import sigmoid
from agents.recommenders.unselected import Negatives
from popbias_gym import Log, _checks
from popbias_gym._checks import FeatureArray, IntArray


class PD(FactorRecommender):
    """BPR on (ELU(user · item) + 1) × popularity^γ, served without the second factor.

    Popularity is an item's selections + 1, as a share of the largest. By default negatives are
    uniformly random items.

    Args:
        exponent: γ. At 0 nothing is put down to popularity.
        settings: As for `MF`.
    """

    training = Training(regularisation=15.0, bias_regularisation=None, random_negatives=1.0)

    def __init__(self, env: Any = None, *, exponent: float = 0.2, **settings: Any) -> None:
        super().__init__(env, **settings)
        self.exponent = _checks.number("exponent", exponent, 0, 10)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return super().suggest(trial) | {"exponent": trial.suggest_float("exponent", 0, 0.5)}

    def score(self, user: int) -> FeatureArray:
        return _elu_plus_one(self._logits_of(user))

    def _prepare(self, log: Log, n_selected: int) -> int:
        popularity = (log.selection_counts + 1) / (log.selection_counts.max() + 1)
        self._conformity = (popularity**self.exponent).astype(np.float32)
        return n_selected * self.training.negatives

    def _add_batch(self, log: Log, selected: IntArray, negatives: Negatives) -> int:
        # The first row holds the selections, and each of the others a negative for each.
        items = negatives.for_each(log.user[selected], 1 + self.training.negatives)
        items[0] = log.item[selected]
        users = np.tile(log.user[selected], len(items))
        match = _elu_plus_one(self._logits(users, items.ravel())).reshape(items.shape)
        conformity = self._conformity[items]
        scores = match * conformity
        slopes = sigmoid(scores - scores[0])
        slopes[0] = -slopes[1:].sum(0)
        slopes *= conformity * np.minimum(match, 1)
        self._add_gradient(users, items.ravel(), slopes.ravel())
        return items[1:].size


def _elu_plus_one(logits: FeatureArray) -> FeatureArray:
    return np.exp(np.minimum(logits, 0)) + np.maximum(logits, 0)
