"""Sentences that say what a fitted world assumes, where the log could not tell."""

import math
from typing import NamedTuple

import numpy as np

from popbias_gym.data.messages import counted
from popbias_gym.fitting.posterior import FitPosterior
from popbias_gym.fitting.prediction import Model

# The features among which each item's effect is hidden.
N_TRAITS = 8

_Sentences = list[tuple[object, str]]


class Assumed(NamedTuple):
    """What a fitted world settled on.

    Attributes:
        rate: Of selection, if the log has no level.
        half_life: In the world's rounds.
        taste_rank: The factors of users' tastes.
    """

    rate: float
    slate_size: int
    least_count: float
    half_life: float | None
    taste_rank: int


def assumptions(
    posterior: FitPosterior, model: Model, assumed: Assumed, n_users: int | None
) -> list[str]:
    """Those behind any use of the model; given its `n_users`, those of a `World` too."""
    sentences = _of_the_model(posterior, model, assumed)
    if n_users is not None:
        sentences += _of_a_world(posterior, model, assumed, n_users)
    return [sentence for applies, sentence in sentences if applies]


def _carrier(model: Model) -> str:
    return "rank bias" if model.design.choice.kind.uses_rank_bias else "intercept"


def _of_the_model(posterior: FitPosterior, model: Model, assumed: Assumed) -> _Sentences:
    log, design = posterior.timeline.log, model.design
    options, kind = design.options, design.choice.kind
    is_flat = not design.position_form and not kind.stops_at_selection
    spread = (
        "about what the logged ranker's favour implies" if design.targeting else "between items"
    )
    share = "half" if round(assumed.rate, 2) == 0.5 else f"{assumed.rate:.0%}"
    return [
        (
            True,
            "Selections do not show the level of utility. The average item is given utility 0, the "
            f"same as selecting nothing, and the {_carrier(model)} carries the rate of selection.",
        ),
        (
            posterior.drops_several,
            f"Several selections are rare, in {counted(log.n_with_several, 'round')}, so "
            f"the world's choice model is {kind.title}, fitted to each round's first.",
        ),
        (
            not design.has_level,
            f"The rate of selection is assumed: {share} of the logged slates would end in one.",
        ),
        (
            options.item_effects,
            "Item effects are shrunk by empirical Bayes, with a standard deviation of "
            f"{posterior.deviation:.2f} {spread}. They are taken as quality, and hidden "
            f"in {N_TRAITS} made-up features, from which a ranker can learn them faster than "
            "item by item.",
        ),
        (
            assumed.taste_rank,
            f"Users' tastes have {counted(assumed.taste_rank, 'factor')}, learned from what they "
            f"{'were shown and ' * bool(design.targeting)}selected. Tastes count as quality.",
        ),
        (is_flat, "All positions have the same bias."),
        (
            is_flat and assumed.slate_size == len(log.item_ids),
            "As every slate holds all the items, rankers differ only by luck. To compare them, "
            + (
                "give rank_bias a value for each position of a shorter slate."
                if kind.uses_rank_bias
                else "lower slate_size."
            ),
        ),
        (
            options.popularity and posterior.chance_of_popularity < 0.95,
            "The posterior probability of any popularity bias is "
            f"{posterior.chance_of_popularity:.0%}.",
        ),
        (
            model.increment > 0 and np.isinf(model.cap),
            "Popularity stops rising at the largest count in the log.",
        ),
    ]


def _of_a_world(
    posterior: FitPosterior, model: Model, assumed: Assumed, n_users: int
) -> _Sentences:
    log, design, half_life = posterior.timeline.log, model.design, assumed.half_life
    return [
        (
            assumed.taste_rank,
            f"The {n_users:,} users are the log's, and visit equally often. Features hold their "
            "tastes exactly, so compare rankers that must learn tastes with observe='ids'.",
        ),
        (
            n_users > 1 and not assumed.taste_rank,
            f"The {n_users:,} users are logged rounds, with features standardised. Items that a "
            "round did not show take their features from other rounds.",
        ),
        (n_users == 1, "All users are alike, so a recommender has no tastes to learn."),
        (
            np.ptp(log.sizes) > 0,
            f"Slates hold {counted(assumed.slate_size, 'item')}, the median size in the log, and "
            f"the {_carrier(model)} is moved to keep the log's rate of selection.",
        ),
        (design.options.ageing, "Items do not age: each has the appeal of the log's average age."),
        (
            len(design.time_knots) or model.trends,
            "There are no seasons or trends: each item has its mean appeal over the log.",
        ),
        (not model.increment, "There is no popularity bias."),
        (
            model.increment > 0 and assumed.least_count > 0,
            f"The log shows no count below {log.counts.min():,.0f}, so every item starts with "
            f"the popularity of that count, which moves from the cap into the {_carrier(model)}.",
        ),
        (
            half_life
            and not math.isclose(half_life, posterior.timeline.in_rounds(model.half_life)),
            f"The log leaves rounds out, so the half-life is {half_life or 0:,.4g} of the "
            "world's rounds, which hold as many selections.",
        ),
    ]
