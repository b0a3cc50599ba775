"""EASE: item-to-item ridge regression in closed form (Steck, WWW 2019)."""

from typing import Any

import numpy as np

from popbias_gym import Log, Recommender, _checks
from popbias_gym._checks import FloatArray

# Selection counts order the items that the regression leaves tied, as it does for a new user.
_TIE_BREAK = 1e-9


class EASE(Recommender):
    """Predicts each item's selections from the other items', by ridge regression.

    Args:
        env: As for `Recommender`, as are `refit_every` and `seed`.
        regularisation: λ, the ridge penalty.
        max_items: Only so many of the most selected items enter the regression, whose time grows
            with their cube. The others score 0.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        regularisation: float = 10.0,
        max_items: int = 4_000,
        refit_every: int | None = None,
        seed: int | None = 0,
    ) -> None:
        super().__init__(env, refit_every=refit_every, seed=seed)
        self.regularisation = _checks.number("regularisation", regularisation, 0.1)
        self.max_items = _checks.whole_number("max_items", max_items, 1, 20_000)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {"regularisation": trial.suggest_float("regularisation", 0.1, 3000, log=True)}

    def fit(self, log: Log) -> None:
        from scipy.linalg.lapack import spotrf, spotri

        counts = log.selection_counts
        kept = np.argsort(-counts, kind="stable")[: min(self.max_items, np.count_nonzero(counts))]
        selections = log.selections[:, kept].sign()
        gram = (selections.T @ selections).toarray(order="F")
        gram[np.diag_indices_from(gram)] += self.regularisation
        factor, failed = spotrf(gram, overwrite_a=True)
        if failed:
            raise ValueError(f"regularisation={self.regularisation:g} is too small here; raise it")
        upper = spotri(factor, overwrite_c=True)[0]
        weights = np.ascontiguousarray(upper + upper.T)
        weights /= -upper.diagonal()
        np.fill_diagonal(weights, 0)
        self._kept, self._selections, self._weights = kept, selections, weights
        self._fallback = _TIE_BREAK * counts / counts.max()

    def score(self, user: int) -> FloatArray:
        user = _checks.whole_number("user", user, 0, self._selections.shape[0] - 1)
        first, last = self._selections.indptr[user : user + 2]
        scores = self._fallback.copy()
        scores[self._kept] += self._weights[self._selections.indices[first:last]].sum(0)
        return scores
