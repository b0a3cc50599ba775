"""Users' tastes from a table of ratings: predicted ratings, alone or blended with who rated what.

Every table of users × items here is held as low-rank factors.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import zscore

from popbias_gym.worlds.correspondence import Correspondence
from popbias_gym.worlds.factorisation import Factorisation, Factors
from popbias_gym.worlds.held_out_ratings import HeldOutRatings, is_liked

# Held-out ratings are of items that users picked themselves, so they overrate behaviour. In the
# validation, dislikes therefore count against a blend, and behaviour gets at most half the weight.
_DISLIKE_RELEVANCE = -0.5
_BEHAVIOUR_WEIGHTS = (0.1, 0.25, 0.4, 0.5)
_BEHAVIOUR_RANKS = (2, 4, 8, 16, 32)

# Rating an item shows an interest in it, even if the rating is low.
_DISLIKE_WEIGHT = 0.5

# Choices cannot tell how much of an item's popularity is earned. With implicit feedback, an item's
# mean quality and its ceiling are assumed to correlate by this much, as they do in public ratings.
ASSUMED_CORRELATION = 0.3

# Relative to the size of its factors, a table that varies by less than this is rounding error.
_NEGLIGIBLE = 1e-6


class Blend(NamedTuple):
    """Behaviour's weight, against 1 − weight for predicted ratings, and the rank of its scores."""

    weight: float
    rank: int


_USUAL_BLEND = Blend(0.4, 16)


class Tastes(NamedTuple):
    """Each user's quality for the world's items, up to a shift and a scale.

    Attributes:
        quality: From all the ratings.
        for_test: From those that the test split does not hold out.
        blend: None if quality is the predicted rating alone.
    """

    quality: Factors
    for_test: Factors
    blend: Blend | None


class Catalogue(NamedTuple):
    """Which of a table's items count, each as sorted numbers.

    Attributes:
        kept: The world's items.
        informative: Those, and any more whose ratings are used to tell what users are like.
        ceilings: The kept items' popularity ceilings, from their numbers of ratings.
    """

    kept: np.ndarray
    informative: np.ndarray
    ceilings: Callable[[np.ndarray], np.ndarray]


def predicted_tastes(fit: Factorisation, kept: np.ndarray) -> Tastes:
    """Quality as the factors predict it."""
    quality, for_test = (
        Factors(factors.users, factors.items[kept]) for factors in (fit.factors, fit.test.factors)
    )
    return Tastes(quality, for_test, None)


def blended_tastes(
    ratings: sparse.csr_array, fit: Factorisation, catalogue: Catalogue, rank: int, implicit: bool
) -> Tastes:
    """Choose the blend on the validation split, and then apply it to the larger ones.

    Args:
        rank: The most columns that the factors may have.
    """
    validation = _Evidence(fit.validation.train, fit.validation.factors, catalogue, implicit)
    held_out = HeldOutRatings(fit.validation, catalogue.kept)
    blend = _best_blend(validation, held_out, rank, min(ratings.shape))
    quality, for_test = (
        _Evidence(table, factors, catalogue, implicit, blend.rank).quality(blend, rank)
        for table, factors in ((ratings, fit.factors), (fit.test.train, fit.test.factors))
    )
    return Tastes(quality, for_test, blend)


def personal_share(quality: Factors) -> float:
    """Of the variance of a user's qualities, the share that is not in the items' mean qualities."""
    items = quality.items - quality.items.mean(0)
    total = _row_variances(Factors(quality.users, items)).mean()
    common = _item_means(quality).var()
    return float(np.clip(1 - common / total, 0, 1)) if total else 0.0


class _Evidence:
    """What one table of ratings says about tastes for the kept items."""

    def __init__(
        self,
        ratings: sparse.csr_array,
        predicted: Factors,
        catalogue: Catalogue,
        implicit: bool,
        max_rank: int = max(_BEHAVIOUR_RANKS),
    ) -> None:
        weights = ratings[:, catalogue.informative]
        weights.data = np.where(is_liked(weights.data, ratings), 1.0, _DISLIKE_WEIGHT)
        self._correspondence = Correspondence(weights, max_rank)
        self._kept = np.searchsorted(catalogue.informative, catalogue.kept)
        counts = np.bincount(ratings.indices, minlength=ratings.shape[1])
        counts = np.maximum(counts[catalogue.kept], 1)
        self._ceilings, self._implicit = catalogue.ceilings(counts).ravel().astype(float), implicit
        constant = np.ones(len(counts))
        self._popularity = np.column_stack([constant, counts / counts.max(), self._ceilings])
        predicted = Factors(predicted.users, predicted.items[catalogue.kept])
        self._predicted = _standardised(self._as_taste(predicted) if implicit else predicted)

    def quality(self, blend: Blend, rank: int) -> Factors:
        users, items, _ = self._correspondence.residuals(blend.rank)
        behaviour = _standardised(self._as_taste(Factors(users, items[self._kept])))
        blended = Factors(
            np.hstack([blend.weight * behaviour.users, (1 - blend.weight) * self._predicted.users]),
            np.hstack([behaviour.items, self._predicted.items]),
        )
        return _truncated(
            self._with_earned_popularity(blended) if self._implicit else blended, rank
        )

    def _as_taste(self, scores: Factors) -> Factors:
        """Scores of who chooses what, net of the user's activity and the item's popularity."""
        scores = _standardised(scores)
        spread = np.sqrt(_row_variances(scores))[:, None]
        # The added tenth keeps a user of whom next to nothing is known close to indifferent.
        scores = Factors(scores.users / (spread + (0.1 * spread.mean() or 1.0)), scores.items)
        slopes = np.linalg.lstsq(self._popularity, _item_means(scores), rcond=_NEGLIGIBLE)[0]
        return _shifted(scores, -self._popularity @ slopes)

    def _with_earned_popularity(self, quality: Factors) -> Factors:
        """Give item means that are uncorrelated with the ceilings the assumed correlation."""
        if not np.ptp(self._ceilings):
            return quality
        slope = _item_means(quality).std() * np.tan(np.arcsin(ASSUMED_CORRELATION))
        return _shifted(quality, slope * zscore(self._ceilings))


def _best_blend(evidence: _Evidence, held_out: HeldOutRatings, rank: int, size: int) -> Blend:
    """The blend with the highest DCG, if it beats the usual one by two standard errors.

    Args:
        size: The number of users or of items, whichever is less. Scores of a rank near it would
            only repeat the table.
    """
    ranks = [each for each in _BEHAVIOUR_RANKS if each <= max(2, size // 4)]
    usual = _USUAL_BLEND._replace(rank=min(_USUAL_BLEND.rank, ranks[-1]))
    blends = map(Blend._make, product(_BEHAVIOUR_WEIGHTS, ranks))
    relevance = np.where(held_out.is_liked, 1.0, _DISLIKE_RELEVANCE)
    gains = {each: relevance * held_out.discounts(evidence.quality(each, rank)) for each in blends}
    best = max(gains, key=lambda blend: gains[blend].sum())
    lead = gains[best] - gains[usual]
    return best if lead.sum() > 2 * np.linalg.norm(lead) else usual


def _item_means(table: Factors) -> np.ndarray:
    return table.items @ table.users.mean(0)


def _shifted(table: Factors, by_item: np.ndarray) -> Factors:
    """The table with `by_item` added to every user's row."""
    ones = np.ones(len(table.users))
    return Factors(np.column_stack([table.users, ones]), np.column_stack([table.items, by_item]))


def _row_variances(table: Factors) -> np.ndarray:
    """Each user's mean square, which is their variance if the item factors are centred."""
    gram = table.items.T @ table.items / len(table.items)
    return np.abs((table.users @ gram * table.users).sum(axis=1))


def _standardised(table: Factors) -> Factors:
    """The table centred for each user, with a variance of 1; all 0 if it does not vary."""
    centred = Factors(table.users, table.items - table.items.mean(0))
    spread = np.sqrt(_row_variances(centred).mean())
    size = np.abs(table.users).max(initial=0) * np.abs(table.items).max(initial=0)
    return Factors(table.users * (1 / spread if spread > _NEGLIGIBLE * size else 0), centred.items)


def _truncated(table: Factors, rank: int) -> Factors:
    """The nearest table of at most this rank, with orthonormal item factors."""
    basis, triangle = np.linalg.qr(table.items)
    values, rotation = np.linalg.eigh(triangle @ (table.users.T @ table.users) @ triangle.T)
    rotation = rotation[:, values > _NEGLIGIBLE**2 * values.max()][:, ::-1][:, :rank]
    # An eigenvector's sign is up to the library, and must not reach the world's fingerprint.
    rotation = rotation * np.copysign(1, np.sqrt(np.arange(len(basis))) @ basis @ rotation)
    return Factors(table.users @ (triangle.T @ rotation), basis @ rotation)
