"""Matrix factorisation by cross-entropy, plain and with inverse propensity scoring."""

import numpy as np

from agents.recommenders.factor_recommender import FactorRecommender, Training
from agents.recommenders.factors import sigmoid
from agents.recommenders.unselected import Negatives, passed_over
from popbias_gym import Log
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray

# A label above 1 would drive its prediction up without end, so the loss is flat beyond this.
_MAX_PREDICTION = 0.999
# The least propensity that a label is divided by, which bounds the variance.
_MIN_PROPENSITY = 0.01


class MF(FactorRecommender):
    """σ(user · item) by cross-entropy, with items shown and not selected as the negatives.

    After Zhu, He, Zhao and Caverlee (KDD 2021). As there, labels are divided by the mean
    examination, which puts them on the scale of `IPSMF`'s without correcting for position.
    """

    training = Training(regularisation=6.0)

    def score(self, user: int) -> FloatArray:
        return sigmoid(self._logits_of(user).astype(np.float64))

    def _prepare(self, log: Log, n_selected: int) -> int:
        self._mean_examination = log.examination.mean()
        return n_selected * (1 + self.training.negatives)

    def _propensities(self, log: Log, rows: IntArray) -> FeatureArray:
        return np.full(len(rows), self._mean_examination)

    def _add_batch(self, log: Log, selected: IntArray, negatives: Negatives) -> int:
        users, items = log.user[selected], log.item[selected]
        other_users, other_items = negatives.for_anyone(users, self.training.negatives)
        users, items = np.append(users, other_users), np.append(items, other_items)
        labels = 1 / np.maximum(self._propensities(log, selected), _MIN_PROPENSITY)
        slopes = sigmoid(self._logits(users, items))
        positive = slopes[: len(selected)]
        positive[:] = (positive - labels) * (positive < _MAX_PREDICTION)
        self._add_gradient(users, items, slopes)
        return len(users)


class IPSMF(MF):
    """`MF` with each label divided by its position's examination (Morik and others, 2020)."""

    training = Training(regularisation=5.0)

    def _passed_over(self, log: Log) -> FlagArray:
        return passed_over(log)

    def _propensities(self, log: Log, rows: IntArray) -> FeatureArray:
        return log.examination[rows]
