"""Taste from who chose what, by correspondence analysis.

The table is compared with what users' activity and items' popularity alone would give, and the
leading singular vectors of the scaled residuals are the directions in which users differ.
"""

import numpy as np
from scipy import sparse

from popbias_gym.worlds.factorisation import Factors

_POWER_ITERATIONS = 6
_SPARE_DIRECTIONS = 16

# Added to each total, in units of the mean total, so that a few users who share a few rare items
# do not take up a direction of their own.
_SMOOTHING = 0.1

# Eigenvalues lie in [0, 1]; one below this is rounding error.
_NEGLIGIBLE = 1e-10


class Correspondence:
    """The leading directions of a table of users × items, whose entries are positive weights."""

    def __init__(self, weights: sparse.csr_array, max_rank: int) -> None:
        by_user, by_item = weights.sum(axis=1), weights.sum(axis=0)
        user_scale, item_scale = (
            np.sqrt(totals + _SMOOTHING * totals.mean())[:, None] for totals in (by_user, by_item)
        )
        masses = by_item / by_item.sum()

        def project(directions: np.ndarray) -> np.ndarray:
            """The scaled residuals, which are dense and so never formed, times `directions`."""
            scaled = directions / item_scale
            return weights @ (scaled - masses @ scaled) / user_scale

        width = min(max_rank + _SPARE_DIRECTIONS, len(by_item))
        basis = np.random.default_rng(0).standard_normal((len(by_item), width))
        for _ in range(_POWER_ITERATIONS):
            back = weights.T @ (project(basis) / user_scale)
            basis = np.linalg.qr((back - masses[:, None] * back.sum(axis=0)) / item_scale)[0]
        users = project(basis)
        values, rotation = np.linalg.eigh(users.T @ users)
        rotation = rotation[:, values > _NEGLIGIBLE][:, ::-1]
        self._eigenvalues = values[values > _NEGLIGIBLE][::-1]
        self._users = users @ rotation * user_scale
        self._items = basis @ rotation * item_scale

    def residuals(self, rank: int) -> Factors:
        """How much more than expected each user chooses each item, smoothed to `rank` directions.

        A direction is shrunk by how little it stands out from the first that is left out.
        """
        values = self._eigenvalues[:rank]
        noise = self._eigenvalues[rank:].max(initial=0)
        shrinkage = np.sqrt(1 - noise / values)
        return Factors(self._users[:, :rank] * shrinkage, self._items[:, :rank])
