"""Warnings that an answer rests on items, positions, counts or users that the log hardly covers."""

from collections.abc import Sequence

import numpy as np

from popbias_gym.counterfactuals.playing import Performance
from popbias_gym.data.messages import how_to_map, listed
from popbias_gym.fitting.fitted_model import FittedModel
from popbias_gym.fitting.world_assumptions import N_TRAITS

# A ranker relies on something that takes this share of its showings.
_RELIANCE = 0.2
# An item is covered if an average one, shown as often, would have had this many selections.
_FEW_SELECTIONS = 5
# An item is covered in a position if the log has it there this often.
_FEW_SHOWINGS = 5
# Past this share of logged items in its slates, a ranker's results are not quite its own.
MANY_REPLACED = 0.02


def ranker_caveats(label: str, outcomes: Sequence[Performance], fitted: FittedModel) -> list[str]:
    """The caveats on one ranker's `outcomes` in all worlds."""
    drawn = fitted.centre
    log, design, first = drawn.timeline.log, drawn.model.design, outcomes[0]
    showings = np.sum([each.showings for each in outcomes], axis=0)
    shares, slots = showings / showings.sum(), log.slots
    shown = np.bincount(log.items)
    is_rare = shown * log.is_selected.mean() < _FEW_SELECTIONS
    logged, fits = np.zeros(shares.shape), slots < drawn.slate_size
    np.add.at(logged, (log.items[fits], slots[fits]), 1)
    moved = shares[(logged < _FEW_SHOWINGS) & ~is_rare[:, None]].sum()
    # A ranker that shows a rare item about as seldom as the log did does not rest on its estimate.
    by_item = np.array([each.showings.sum(1) / each.showings.sum() for each in outcomes])
    is_favoured = by_item > 2 * shown / len(log.items)
    rare = (by_item * (is_rare & is_favoured)).sum(1).mean()
    beyond = np.mean([each.share_beyond for each in outcomes])
    replaced = np.mean([each.share_replaced for each in outcomes])
    has_popularity = drawn.model.increment > 0
    caveats = [
        (
            replaced > MANY_REPLACED,
            f"asks for items that were not on offer, so logged items took {replaced:.0%} of its "
            "positions. Have it keep to context.available.",
        ),
        (
            rare > _RELIANCE and design.options.item_effects,
            f"gives {rare:.0%} of its showings to items that the log showed too seldom to judge. "
            "They are taken to be near average, which is wrong if the logged ranker knew better.",
        ),
        (
            moved > _RELIANCE and len(design.places) > 1,
            f"puts {moved:.0%} of its items in positions where the log hardly ever had them. The "
            "answer takes position bias to be the same for every item.",
        ),
        (
            beyond > _RELIANCE and has_popularity,
            f"shows {beyond:.0%} of its items at counts above nearly all of the log's. There the "
            "answer rests on the assumed shape of popularity.",
        ),
        (
            first.needs_world,
            "is given each drawn world's truth, so its results are a bound and no forecast.",
        ),
        (
            first.needs_ids and not drawn.tastes.rank,
            "is a recommender, but all users are alike in these worlds, so it has no tastes to "
            "learn. The log needs the ids of users who return.",
        ),
        (
            first.needs_features and design.options.item_effects and len(shares) > N_TRAITS,
            f"learns the appeal of {len(shares):,} items from {N_TRAITS} made-up features that "
            "hold it exactly. With real features it would probably learn more slowly.",
        ),
    ]
    return [f"Ranker {label!r} {sentence}" for applies, sentence in caveats if applies]


def log_caveats(fitted: FittedModel) -> list[str]:
    """The caveats on every ranker's results that still allow a winner."""
    if len(fitted.shares) == 1:
        return []
    return [
        "The log cannot tell popularity from a season or items' own trends. The intervals "
        "cover both explanations, and a winner must win under both."
    ]


def log_faults(fitted: FittedModel) -> list[tuple[str, str]]:
    """What keeps the log from naming any winner: each as a clause for the answer, and a caveat."""
    timeline, options, unshown = fitted.timeline, fitted.model.design.options, fitted.unshown
    remedy = f"Add a user column, or name it with {how_to_map('user')}."
    if timeline.log.user_ids:
        remedy = "Its users return too seldom for their tastes to be learned."
    if fitted.model.design.targeting:
        remedy = "Many rounds have no user; fill in their ids."
    if fitted.asked.tastes is False:
        remedy = "Tastes were switched off."
    faults = [
        (
            fitted.hides_tastes and not (unshown.are_targeted and unshown.are_known),
            "its slates look personalised, and it does not tell for whom",
            "The slates look personalised: items are shown in groups. Users were then shown what "
            f"suits them, so other rankers' results are probably too high. {remedy}",
        ),
        (
            fitted.model.design.targeting and timeline.withholds_selected,
            "its slates are personalised, and withhold what each user has selected",
            "A personalised ranker never showed users again what they had selected. The log then "
            "understates how well it knew them, so other rankers' results are probably too high. "
            "Give some users random slates, and ask again about their rounds alone.",
        ),
        (
            not unshown.are_known,
            "it lacks the features of the items that were not shown",
            f"The logged ranker chose items by their features ({listed(options.features)}), which "
            "are unknown for the items that it passed over. They were estimated from the slates "
            "that look least chosen, and may still flatter other rankers. Log propensities.",
        ),
        (
            fitted.centre.model.increment and not timeline.counts_follow_selections,
            "its counts do not follow its own selections",
            "The log's prior_selections do not follow its own selections, so every ranker meets "
            "the counts as logged. What it would have done to popularity is left out.",
        ),
    ]
    return [(clause, caveat) for applies, clause, caveat in faults if applies]
