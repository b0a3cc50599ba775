"""Users who are given by their scores, with no features behind them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_ITEMS
from popbias_gym._numba.kernel import prefill
from popbias_gym.model.arrivals import SparseRows, UserBatch, Weights, score_listed
from popbias_gym.worlds.users import Features, UserLoader, Users


@dataclass(frozen=True, eq=False)
class ListedUsers(Users):
    """A finite set of users, drawn uniformly. Each score stands in for a single feature.

    Attributes:
        starts: With `columns` and `values`, the users × items qualities in compressed sparse rows.
        ceilings: Shape (1, N) if all users share them, and otherwise (users, N).
    """

    starts: IntArray
    columns: IntArray
    values: FloatArray
    ceilings: FloatArray

    def __post_init__(self) -> None:
        self._set(
            starts=_checks.array("starts", self.starts, 1, 0, np.int64),
            columns=_checks.array("columns", self.columns, 1, 0, np.int32),
            values=_checks.array("quality", self.values, 1),
            ceilings=_checks.array("ceiling", self.ceilings, 2),
        )
        if not (
            self.count > 0
            and len(self.ceilings) in (1, self.count)
            and (np.diff(self.starts) >= 0).all()
            and self.starts[-1] == len(self.columns) == len(self.values)
            and self.columns.max(initial=-1) < self.sizes[0]
        ):
            raise ValueError("starts, columns and values do not describe these users and items")

    @classmethod
    def from_scores(cls, quality: Any, ceiling: Any) -> "ListedUsers":
        """From the arguments of `World.from_scores`."""
        from scipy import sparse

        if not sparse.issparse(quality):
            quality = _checks.array("quality", quality, 2)
        if quality.ndim != 2 or 0 in quality.shape:
            raise ValueError(
                f"quality has shape {quality.shape}; it needs (users, items), not empty"
            )
        n_items = _checks.whole_number("n_items", quality.shape[1], 1, MAX_ITEMS)
        rows = sparse.csr_array(quality, copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        if sparse.issparse(ceiling):
            _checks.fits_in_memory("ceiling, users × items,", int(np.prod(ceiling.shape)))
            ceiling = ceiling.toarray()
        ceilings = _checks.array("ceiling", ceiling, (0, 1, 2))
        if ceilings.shape not in ((), (n_items,), (1, n_items), rows.shape):
            raise ValueError(
                f"ceiling has shape {ceilings.shape}; give a number, one for each item "
                f"{(n_items,)}, or one for each user and item {rows.shape}"
            )
        return cls(rows.indptr, rows.indices, rows.data, ceilings * np.ones((1, n_items)))

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.ceilings.shape[1], 1, 1

    def _features(self, ids: IntArray) -> Features:
        users = ids[:, 1]
        quality = self._matrix()[users].toarray()
        ceiling = self.ceilings[users % len(self.ceilings)]
        return quality[..., None].astype(np.float32), ceiling[..., None].astype(np.float32)

    def loader(self, weights: Weights, batch: UserBatch) -> UserLoader:
        rows, phi = SparseRows(self.starts, self.columns, self.values), weights.phi.item()
        score = prefill(score_listed, rows, weights.theta.item(), batch.ids, batch.quality)
        batch.ceiling[:] = phi * self.ceilings[0]

        def load_users(batch: UserBatch) -> None:
            score()
            if len(self.ceilings) > 1:
                np.multiply(self.ceilings[batch.ids[:, 1]], phi, out=batch.ceiling[:, 0])

        return load_users

    def needs_features(self, weights: Weights) -> bool:
        return False

    def pair_features(self, pairs: IntArray) -> tuple[FloatArray, FloatArray]:
        users, items = pairs.T
        ceiling = self.ceilings[users % len(self.ceilings), items]
        return self._matrix()[users, items].reshape(-1, 1), ceiling[:, None]

    def mean_quality_features(self) -> FeatureArray:
        totals = np.bincount(self.columns, self.values, self.sizes[0])
        return (totals[:, None] / self.count).astype(np.float32)

    def largest_ceiling(self, phi: FloatArray) -> float:
        return float(max(self.ceilings.max() * phi[0], self.ceilings.min() * phi[0]))

    def _matrix(self) -> Any:
        from scipy import sparse

        return sparse.csr_array(
            (self.values, self.columns, self.starts), (self.count, self.sizes[0])
        )
