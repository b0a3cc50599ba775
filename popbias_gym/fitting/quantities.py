"""The quantities that a fit reports, as linear combinations of the design's weights."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.design import LinearDesign

LEVEL, FEATURE, POSITION, ITEM = "level", "feature", "position", "item"
POPULARITY, CAP_FEATURE, QUALITY = "popularity", "cap feature", "quality"
HALF_LIFE = "half_life"

_BLOCK_ROWS = 256


class Combinations(NamedTuple):
    """The (Q, P) matrix `own + outer(signs, average)`, which would be dense if it were formed.

    Attributes:
        own: Sparse, shape (Q, P).
        signs: Whether each quantity adds the average item's effect (1), or takes it off (−1).
        average: The weights that give that effect, shape (P,).
    """

    own: Any
    signs: FloatArray
    average: FloatArray

    def times(self, weights: FloatArray) -> FloatArray:
        """`weights` has shape (P,) or (P, K)."""
        return self.own @ weights + np.multiply.outer(self.signs, self.average @ weights)

    def rows(self, chosen: np.ndarray | slice) -> "Combinations":
        return Combinations(self.own[chosen], self.signs[chosen], self.average)

    def products(self, covariance: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
        """For each block of rows, its product with a (P, P) covariance, and its variances."""
        for first in range(0, len(self.signs), _BLOCK_ROWS):
            block = self.rows(slice(first, first + _BLOCK_ROWS))
            product = block.times(covariance)
            yield product, np.maximum(np.diag(block.times(product.T)), 0)

    def variances(self, covariance: FloatArray) -> FloatArray:
        """Of each combination, shape (Q,)."""
        return np.concatenate([variances for _, variances in self.products(covariance)])


class Quantities(NamedTuple):
    """Q quantities. Those of items come one for each of `item_groups`' values, in order.

    Attributes:
        groups: The kind of each, shape (Q,).
        names: Each one's name within its group; empty for items.
        item_groups: Which items share a quantity, shape (N,).
    """

    groups: np.ndarray
    names: np.ndarray
    combinations: Combinations
    item_groups: IntArray


def quantities(log: SlateLog, design: LinearDesign) -> Quantities:
    """Coefficients in the features' own units, and items against the average item."""
    weight, n_features = sparse.eye(design.size, format="csr"), len(design.options.features)
    coefficients = weight[design.features].toarray() / design.scale[:n_features, None]
    level = weight[design.level].toarray() + design.average_time
    level -= design.centre[:n_features] @ coefficients
    effects, has_effects = weight[design.items], design.items.stop > 0

    item_groups = design.column_of_item if has_effects else np.arange(len(log.item_ids))
    rows = item_groups[log.items]
    shown = np.bincount(rows)
    means = np.empty((len(shown), n_features))
    for index in range(n_features):
        means[:, index] = np.bincount(rows, design.standardised(log, index)) / shown
    quality = sparse.csr_matrix(means - means.mean(0)) @ weight[design.features]

    places = ["decay"] if design.position_form == "log" else design.places[1:].astype(int).tolist()
    blocks = [
        (FEATURE, design.options.features, coefficients, 0),
        (POSITION, places if design.position_form else [], weight[design.positions], 0),
        (LEVEL, [LEVEL] * len(level), level, 1),
        (ITEM, [""] * design.items.stop, effects, -1),
        (QUALITY, [""] * len(shown), quality + effects if has_effects else quality, -1),
    ]
    groups, names, matrices, signs = zip(*blocks, strict=True)
    sizes = [len(each) for each in names]
    own = sparse.vstack([sparse.csr_matrix(each) for each in matrices], format="csr")
    return Quantities(
        np.repeat(np.array(groups, object), sizes),
        np.array([str(name) for each in names for name in each], object),
        Combinations(own, np.repeat(np.array(signs, float), sizes), design.average_item(log)),
        item_groups,
    )
