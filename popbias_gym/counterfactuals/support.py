"""Warnings that an answer rests on items, positions or counts that the log hardly covers."""

from collections.abc import Sequence

import numpy as np

from popbias_gym.counterfactuals.trials import Outcome
from popbias_gym.fitting.fitted_world import N_TRAITS, FittedWorld

# A ranker relies on something that takes this share of its showings.
_RELIANCE = 0.2
# An item is covered if an average one, shown as often, would have had this many selections.
_FEW_SELECTIONS = 5
# An item is covered in a position if the log has it there this often.
_FEW_SHOWINGS = 5
# An item came late if this share of its market's rounds had passed, and was then shown this often.
_LATE, _OFTEN = 0.25, 30


def ranker_caveats(label: str, outcomes: Sequence[Outcome], drawn: FittedWorld) -> list[str]:
    """The caveats on one ranker's `outcomes` in all worlds. `drawn` is any of those worlds."""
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
    caveats = [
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
            beyond > _RELIANCE and design.options.popularity,
            f"shows {beyond:.0%} of its items at counts above nearly all of the log's. There the "
            "answer rests on the assumed shape of popularity.",
        ),
        (
            first.needs_world,
            "is given each drawn world's truth, so its results are a bound and no forecast.",
        ),
        (
            first.needs_ids and drawn.world.n_users == 1,
            "is a recommender, but all users are alike in these worlds, so it has no tastes to "
            "learn. Name features that differ between users.",
        ),
        (
            first.needs_features and design.options.item_effects and len(shares) > N_TRAITS,
            f"learns the appeal of {len(shares):,} items from {N_TRAITS} made-up features that "
            "hold it exactly. With real features it would probably learn more slowly.",
        ),
    ]
    return [f"Ranker {label!r} {sentence}" for applies, sentence in caveats if applies]


def log_caveats(drawn: FittedWorld, counts_follow: bool) -> list[str]:
    """The caveats on every ranker's results. `counts_follow` is `counts_follow_selections`."""
    timeline, design = drawn.timeline, drawn.model.design
    log = timeline.log
    _, first_rows, shown = np.unique(timeline.series, return_index=True, return_counts=True)
    rounds = np.searchsorted(log.starts, first_rows, "right") - 1
    markets = log.markets[rounds]
    progress = (rounds - np.searchsorted(log.markets, markets)) / np.bincount(log.markets)[markets]
    late = shown[(progress > _LATE) & (shown >= _OFTEN)].sum() / len(log.items)
    caveats = [
        (
            late > _RELIANCE or design.options.ageing,
            "Items arrive or age during the log, but in the worlds all are on offer throughout and "
            "none ages. A ranker can therefore show what the logged one could not.",
        ),
        (
            design.options.popularity and not counts_follow,
            "The log's prior_selections do not follow its own selections, as counts do in the "
            "worlds. Popularity may therefore differ from the log's whatever the ranker.",
        ),
    ]
    return [sentence for applies, sentence in caveats if applies]
