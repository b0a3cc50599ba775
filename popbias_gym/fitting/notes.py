"""Sentences that say what was fitted to what."""

import math

from popbias_gym.data.messages import counted, listed
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.choice_models import Choice
from popbias_gym.fitting.half_life import ROUNDS, readable_unit
from popbias_gym.fitting.options import Options
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.timeline import Timeline


def notes(timeline: Timeline, model: Model, asked: Options, is_likely: bool) -> list[str]:
    """`Fit.notes`. The first two give the log's size and the choice model.

    Args:
        is_likely: Whether there probably is popularity bias.
    """
    log, design, options = timeline.log, model.design, model.design.options
    fades = math.isfinite(model.half_life) and (is_likely or asked.half_life.length)
    n_items, several = len(log.item_ids), log.n_with_several
    wants_positions = options.position_bias and design.choice.max_position_biases
    biased = "Log examination" if design.choice.kind.uses_examination else "Position bias"
    sentences = [
        (
            True,
            f"Fitted to {counted(log.n_rounds, 'round')} in {counted(log.n_markets, 'market')}, "
            f"with {counted(n_items, 'item')} and {counted(log.is_selected.sum(), 'selection')}.",
        ),
        (True, _choice(log, design.choice, asked)),
        (
            design.conditional,
            "Every round has a selection, so the fit is conditional on selecting"
            + (
                ": it allows for the rounds without one having been left out."
                if design.has_level
                else ": it tells which item is selected, not whether one is."
            ),
        ),
        (
            design.choice.kind.stops_at_selection and several,
            f"A cascade stops at its first selection, so later ones, in "
            f"{counted(several, 'round')}, add to the counts and are otherwise ignored.",
        ),
        (options.growth == "log", "Popularity grows with log(1 + count)."),
        (fades, _fading(timeline, model.half_life)),
        (
            fades and log.has_given_counts,
            "To fade prior_selections, each rise is dated to the item's previous showing, and "
            "the first value to the start of the market.",
        ),
        (
            options.ageing,
            ("" if asked.ageing else "Items are selected less as they age. ")
            + "The fit has an effect of the time since an item was first shown, so that ageing "
            "does not pass for popularity.",
        ),
        (
            len(design.time_knots),
            ("" if asked.time_effects else "All items rise and fall together over the log. ")
            + f"The fit has an effect of time, in {counted(len(design.time_knots) - 1, 'piece')}, "
            "so that a season does not pass for popularity.",
        ),
        (
            model.trends,
            "Items have trends of their own, with a standard deviation of "
            f"{model.trends.deviation if model.trends else 0:.2f} in log-odds. An item's effect is "
            "its mean over the log.",
        ),
        (
            design.targeting,
            "The slates are personalised, so the fit has users' tastes, learned from what each was "
            "shown. A standard deviation of taste adds "
            f"{model.weights[design.taste][:1].sum():z.2f} to the log-odds.",
        ),
        (
            design.targeting and design.targeting.follows_selections,
            "What users selected shaped their later slates, so no selection is explained by slates "
            "that came after it.",
        ),
        (
            timeline.withholds_selected,
            "Users are not shown again what they have selected. The fit allows for how often each "
            "had passed over an item before.",
        ),
        (
            wants_positions and len(design.places) == 0,
            "The log has no positions, so no position bias was fitted.",
        ),
        (
            wants_positions and len(design.places) == 1,
            "There is no variation in position, so no position bias was fitted.",
        ),
        (design.position_form == "log", f"{biased} is −decay × log(1 + places from the top)."),
        (
            design.position_form == "each" and design.choice.kind.uses_examination,
            "A position's bias is the log of its examination, with the top always examined.",
        ),
        (
            0 < design.items.stop < n_items,
            f"Only the {design.items.stop - 1:,} most shown items have an effect of their own; the "
            f"other {n_items - design.items.stop + 1:,} share one, and their differences can "
            "pass for popularity.",
        ),
        (log.unused, f"Columns not used: {listed(log.unused)}."),
    ]
    return [sentence for applies, sentence in sentences if applies]


def _choice(log: SlateLog, choice: Choice, asked: Options) -> str:
    several = counted(log.n_with_several, "round")
    reason = "as asked" if asked.choice else f"because {choice.reason.format(several=several)}"
    return f"The choice model is {choice.kind.title} (choice={choice.kind.name!r}), {reason}."


def _fading(timeline: Timeline, half_life: float) -> str:
    unit, size = readable_unit(half_life, timeline.clock)
    sentence = f"A selection counts for half after {half_life / size:,.4g} {unit}"
    if timeline.clock == ROUNDS or math.isinf(half_life):
        return f"{sentence}."
    rounds = counted(round(timeline.in_rounds(half_life)), "round")
    return f"{sentence}, which is {rounds} at the mean pace."
