"""Bayesian matrix factorisation that explores the catalogue before it exploits."""

from typing import Any

import numpy as np

from agents.recommenders.factors import sigmoid
from agents.recommenders.unselected import PassedOver, negative_rows
from agents.recommenders.variational import SELECTED, Evidence, Posterior
from popbias_gym import Log, Problem, Recommender, _checks
from popbias_gym._checks import FeatureArray, IntArray

_FIRST_SWEEPS = 5
# Stands for a chance of 0 under a logarithm.
_MIN_CHANCE = 1e-9
# Attraction varies between pairs, so the typical pair's logit lies this far below the mean rate's.
_LOGIT_OFFSET = 1.6
# So many users stand for all, when an item's audience is estimated.
_AUDIENCE_SAMPLE = 200


class BayesianMF(Recommender):
    """Scores by the posterior chance of attraction, times a bonus for items that are little known.

    The bonus is exp(exploration × the share of the run left × the posterior standard deviation of
    the item's logit). Between fits, each round updates the shown items' rates and bonuses.
    Otherwise one uncertain item would be shown to everyone until the next fit.

    Args:
        env: As for `Recommender`, as are `refit_every` and `seed`.
        factors: The number of latent factors.
        sweeps: Updates of the posterior in each fit, which continues from the last.
        exploration: The size of the bonus; 0 for none.
        tail_lift: Scores are divided by the item's estimated audience to this power.
        fixed_likes: Whether a user either likes an item or does not, once and for all. Passing it
            over is then evidence against that very pair, and is applied at once.
    """

    _posterior: Posterior | None
    _served: tuple[int, FeatureArray, FeatureArray] | None

    def __init__(
        self,
        env: Any = None,
        *,
        factors: int = 4,
        sweeps: int = 2,
        exploration: float = 2.0,
        tail_lift: float = 0.0,
        fixed_likes: bool = False,
        refit_every: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(env, refit_every=refit_every, seed=seed)
        self.factors = _checks.whole_number("factors", factors, 1, 64)
        self.sweeps = _checks.whole_number("sweeps", sweeps, 1, 1_000)
        self.exploration = _checks.number("exploration", exploration, 0, 10)
        self.tail_lift = _checks.number("tail_lift", tail_lift, 0, 2)
        self.fixed_likes = _checks.flag("fixed_likes", fixed_likes)
        self._clear()

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        fixed_likes = trial.suggest_categorical("fixed_likes", [False, True])
        return cls._suggest_common(trial) | {"fixed_likes": fixed_likes}

    @staticmethod
    def _suggest_common(trial: Any) -> dict[str, Any]:
        return {
            "factors": trial.suggest_int("factors", 1, 12, log=True),
            "exploration": trial.suggest_float("exploration", 0, 4),
            "tail_lift": trial.suggest_float("tail_lift", 0, 0.6),
        }

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._clear()

    def fit(self, log: Log) -> None:
        log.check_ids()
        evidence, sweeps = self._evidence(log), self.sweeps
        if self._posterior is None or self._posterior.shape != (log.n_users, log.n_items):
            self._posterior, sweeps = self._prior(log, evidence), max(sweeps, _FIRST_SWEEPS)
        for _ in range(sweeps):
            self._sweep(self._posterior, evidence)
        sample = slice(None, None, 1 + log.n_users // _AUDIENCE_SAMPLE)
        audience = sigmoid(self._posterior.logits(sample)[0]).mean(0)
        self._lift = (audience / audience.min()) ** -self.tail_lift
        # Until the next fit, each item's odds have a gamma factor of this shape and rate.
        self._shape = self._posterior.item_precision().astype(np.float32)
        self._rate = self._shape.copy()
        self._served = None

    def score(self, user: int) -> FeatureArray:
        if self._posterior is None:
            raise ValueError(f"{type(self).__name__} is not fitted; call fit(log) first")
        user = _checks.whole_number("user", user, 0, len(self._posterior.users.mean) - 1)
        self._read_new_rows()
        logits, moderation = self._posterior.logits(user)
        if self.fixed_likes:
            items, unexamined = self._passed_over.of_user(user)
            logits[items] += np.log(np.maximum(unexamined, _MIN_CHANCE))
        self._served = user, logits, moderation
        attraction = sigmoid(logits + np.log(self._shape / self._rate))
        left = max(1 - self._writer().n_rounds / self.problem.horizon, 0)
        bonus = np.exp(self.exploration * left * np.sqrt(2 / (self._shape + self._rate)))
        return attraction * bonus * self._lift

    def _prior(self, log: Log, evidence: Evidence) -> Posterior:
        rate = (log.selected.sum() + 1) / ((1 - evidence.unexamined.clip(0)).sum() + 2)
        logit = np.log(rate / max(1 - rate, 0.01)) - _LOGIT_OFFSET
        return Posterior(log.n_users, log.n_items, self.factors, logit, self.rng)

    def _popularity(self, items: IntArray, counts: FeatureArray) -> FeatureArray:
        """What these counts add to these items' logits."""
        return np.zeros_like(counts)

    def _sweep(self, posterior: Posterior, evidence: Evidence) -> None:
        posterior.sweep(evidence, self._popularity(evidence.item, evidence.counts))

    def _clear(self) -> None:
        self._posterior = self._served = None
        self._passed_over, self._n_read = PassedOver(), 0

    def _read_new_rows(self) -> None:
        """Set the last slate's selections against those that were expected of it."""
        new_rows = self.current_log(self._n_read)
        self._n_read += len(new_rows)
        if self.fixed_likes:
            self._passed_over.add(new_rows)
        if self._served is not None and (new_rows.user == self._served[0]).all():
            (_, logits, moderation), items = self._served, new_rows.item
            shown = logits[items] + moderation[items] * self._popularity(items, new_rows.count)
            self._shape[items] += new_rows.selected
            self._rate[items] += new_rows.examination * sigmoid(shown)

    def _evidence(self, log: Log) -> Evidence:
        from scipy.sparse import coo_matrix

        rows, items = negative_rows(log, self.rng)
        selected, unexamined = np.flatnonzero(log.selected), 1 - log.examination[rows]
        unexamined = np.append(unexamined, np.full(len(selected), SELECTED, np.float32))
        rows, items = np.append(rows, selected), np.append(items, log.item[selected])
        users = log.user[rows]
        if not self.fixed_likes:
            return Evidence(users, items, unexamined, log.count[rows])
        # A sparse matrix sums the logarithms of each pair's showings; a selection outweighs all.
        terms = np.where(unexamined < 0, np.inf, np.log(np.maximum(unexamined, _MIN_CHANCE)))
        pairs = coo_matrix((terms, (users, items))).tocsr().tocoo()
        users, items = pairs.row.astype(np.int64), pairs.col.astype(np.int64)
        merged = np.where(pairs.data > 0, SELECTED, np.exp(pairs.data))
        return Evidence(users, items, merged, np.zeros_like(merged))
