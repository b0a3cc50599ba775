"""What a world from ratings says about itself: its source, and how far to trust its tastes."""

from typing import Any, NamedTuple

import numpy as np

from popbias_gym.data.messages import as_sentence, counted, how_to_set, warn
from popbias_gym.data.ratings import Ratings
from popbias_gym.worlds.factorisation import Factors, HeldOutScores
from popbias_gym.worlds.held_out_ratings import HeldOutRatings
from popbias_gym.worlds.tastes import ASSUMED_CORRELATION, Tastes, personal_share

# The list that is judged has this many items, or a tenth of the catalogue if that is less.
_LIST_LENGTH = 10
_FEW_LIKES = 100


class Notes(NamedTuple):
    """Values for `World.notes`, and sentences for its summary."""

    facts: dict[str, Any]
    sentences: list[str]


def ratings_notes(ratings: Ratings, counts: np.ndarray, *findings: Notes) -> dict[str, Any]:
    """The notes of a world whose items have these numbers of ratings."""
    n_users, n_rated = ratings.matrix.shape
    which = f"all {n_rated:,}" if len(counts) == n_rated else f"the {len(counts):,} most popular"
    summary = [
        f"Built from {counted(ratings.matrix.nnz, 'choice' if ratings.implicit else 'rating')}"
        f"{' (implicit feedback)' if ratings.implicit else ''} by {n_users:,} users of "
        f"{n_rated:,} items; the world keeps every user and {which} items.",
        *(sentence for finding in findings for sentence in finding.sentences),
        *ratings.reading,
    ]
    if ratings.n_dropped:
        summary.append(f"Dropped {counted(ratings.n_dropped, 'row')} with no rating.")
    if ratings.n_merged:
        summary.append(f"Merged {counted(ratings.n_merged, 'row')} repeating a user and item.")
    return {
        "feedback": "implicit" if ratings.implicit else "explicit",
        "n_ratings": int(ratings.matrix.nnz),
        "n_users": int(n_users),
        "n_rated_items": int(n_rated),
        "n_dropped_rows": ratings.n_dropped,
        "n_merged_rows": ratings.n_merged,
        "item_counts": counts.tolist(),
        **{name: value for finding in findings for name, value in finding.facts.items()},
        "summary": summary,
    }


def on_factors(scores: HeldOutScores, n_judged: int, implicit: bool) -> Notes:
    """How well the factors predict held-out ratings."""
    if implicit:
        noun, measure, baseline, key = "choice", "AUC", "item counts", "item_count_auc"
        is_better = scores.factors > scores.baseline
    else:
        noun, measure, baseline, key = "rating", "RMSE", "item means", "item_mean_rmse"
        is_better = scores.factors < scores.baseline
    sentences = [
        f"On {counted(scores.n_held_out, f'held-out {noun}')} of the {n_judged:,} most popular "
        f"items, {measure} is {scores.factors:.3f} for the factors and {scores.baseline:.3f} for "
        f"{baseline}."
    ]
    if not is_better:
        sentences.append(
            f"The factors do not beat {baseline}, so the users' tastes are unreliable."
        )
    facts = {"n_held_out": int(scores.n_held_out), f"held_out_{measure.lower()}": scores.factors}
    return Notes({**facts, key: scores.baseline}, sentences)


def on_tastes(tastes: Tastes, implicit: bool) -> Notes:
    """What quality is made of, and how much of it is personal."""
    facts: dict[str, Any] = {"tastes": "ratings" if tastes.blend is None else "behaviour"}
    if tastes.blend is not None:
        facts |= {"behaviour_weight": tastes.blend.weight, "behaviour_rank": tastes.blend.rank}
    if tastes.blend is None:
        source = "the predicted choice, popularity included" if implicit else "the predicted rating"
    elif implicit:
        source = (
            "the taste shown by who chose what. Choices cannot tell a good item from a well-known "
            "one, so an item's mean quality and its popularity ceiling are assumed to correlate "
            f"by {ASSUMED_CORRELATION}"
        )
    else:
        source = (
            f"{1 - tastes.blend.weight:.0%} predicted rating and {tastes.blend.weight:.0%} the "
            "taste shown by who rated what, net of popularity"
        )
    facts["personal_share"] = share = personal_share(tastes.quality)
    personal = f"Personal taste is {share:.0%} of the variance of a user's qualities."
    return Notes(facts, [f"Quality is {source}.", personal])


def on_likes(held_out: HeldOutRatings, tastes: Tastes, name: str) -> Notes:
    """How well quality predicts held-out likes, beside the most popular list.

    Args:
        name: The table's, for a warning.
    """
    n_likes = int(held_out.is_liked.sum())
    facts = {"n_held_out_likes": n_likes, "held_out_recall": None, "most_popular_recall": None}
    if not n_likes:
        return Notes(facts, ["There are too few ratings to test quality on held-out likes."])
    length = int(np.clip(len(tastes.quality.items) // 10, 1, _LIST_LENGTH))

    def recall(quality: Factors) -> float:
        return float(held_out.hits(quality, length)[held_out.is_liked].mean())

    own, popular = recall(tastes.for_test), recall(held_out.most_popular)
    sentences = [
        f"Of {counted(n_likes, 'held-out like')}, {own:.1%} are in their user's top {length} "
        f"by quality, and {popular:.1%} in the most popular list of that length."
    ]
    if n_likes < _FEW_LIKES:
        sentences.append("So few likes make that a rough test.")
    if own < popular:
        warning = (
            "quality predicts held-out likes worse than the most popular list does, so "
            "recommenders may not rank here as they would with real users"
        )
        if tastes.blend is None:
            warning += f"; try {how_to_set('tastes', 'behaviour')}"
        else:
            warn(name, warning)
        sentences.append(as_sentence(f"warning: {warning}"))
    return Notes({**facts, "held_out_recall": own, "most_popular_recall": popular}, sentences)
