"""Detect unidentifiable parameters, give them unbounded confidence intervals, and warn."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from popbias_gym.data.messages import counted, listed, quoted
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.popularity_search import Estimate, shows_popularity
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.profile_likelihood import unbounded_ends
from popbias_gym.fitting.quantities import (
    CAP_FEATURE,
    FEATURE,
    HALF_LIFE,
    ITEM,
    LEVEL,
    POPULARITY,
    POSITION,
    QUALITY,
    Quantities,
)
from popbias_gym.fitting.solver import Penalty, Solver, cholesky, cholesky_inverse

# A quantity is unidentified when the solver's ridge supplies this share of its precision.
_RIDGE_SHARE = 0.01
# A log counts as sorted when this share of neighbours with unequal counts have the larger above.
_SORTED_SHARE = 0.99
_SORTED_PAIRS = 20
# With this many selections from slates of equal counts, position bias is measured on its own.
_CONTROL_SELECTIONS = 50
# A penalty that holds a weight at 0.
_PINNED = 1e9

_WORDS = {ITEM: "item effects", POSITION: "position bias", LEVEL: "the overall rate of selection"}
_ADVICE = {
    POSITION: "Items keep to their positions; log some rounds in a shuffled order.",
    ITEM: "Switch item effects off, or drop what is fixed for each item or reveals the selection.",
    FEATURE: "Drop a feature that the others determine.",
}


def unidentified(solver: Solver, reported: Quantities) -> tuple[np.ndarray, list[str]]:
    """Which of the Q quantities are unidentified, and a caveat for each confounded set."""
    design, groups = solver.design, reported.groups
    if design.size == 0:
        return np.zeros(len(groups), bool), []
    # Without the user's penalty, which would hide what the log itself cannot identify.
    held = np.zeros(design.size)
    held[design.items] = np.logical_or(*design.extremes(solver.log))
    held[design.items] += np.diag(solver.information)[design.items] == 0
    held[design.ages] = held[design.times] = held[design.taste] = 1
    covariance = cholesky_inverse(cholesky(solver.information.copy(), held + solver.ridge))
    is_unidentified = np.concatenate(
        [
            solver.ridge * (product**2).sum(1) > _RIDGE_SHARE * variances
            for product, variances in reported.combinations.products(covariance)
        ]
    )

    rows = np.flatnonzero(is_unidentified & (groups != QUALITY))
    directions = reported.combinations.rows(rows).times(covariance)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    n_sets, set_of = connected_components(np.abs(directions @ directions.T) > 0.01)
    sets = [rows[set_of == index] for index in range(n_sets)]
    caveats = [_confounding_caveat(groups[each], reported.names[each]) for each in sets]
    return is_unidentified, list(dict.fromkeys(caveats))


def _confounding_caveat(groups: np.ndarray, names: np.ndarray) -> str:
    pairs = [(group, name) for group, name in zip(groups, names, strict=True) if group != LEVEL]
    words = list(dict.fromkeys(_WORDS.get(group) or quoted(name) for group, name in pairs))
    if len(words) > 1:
        advice = next(text for group, text in _ADVICE.items() if group in groups)
        return f"The log cannot separate {words[0]} from {' and '.join(words[1:])}. {advice}"
    if ITEM in groups:
        return "The log cannot compare all items: some are never shown beside the rest."
    if POSITION in groups:
        places = listed([name for _, name in pairs])
        return f"The log cannot measure position bias ({places}): too few selections fall there."
    return (
        f"The log cannot measure {(words or [_WORDS[LEVEL]])[0]}: it does not vary between the "
        "choices on offer, or it predicts the selections perfectly."
    )


def popularity_caveats(
    solver: Solver, estimates: Sequence[Estimate], table: pd.DataFrame, is_likely: bool
) -> list[str]:
    """Say what the log cannot tell of popularity, and make those intervals of `table` unbounded."""
    options, log = solver.design.options, solver.log
    is_popularity = table.group.isin([POPULARITY, CAP_FEATURE])
    is_half_life = (table.group == POPULARITY) & (table.name == HALF_LIFE)
    if (options.popularity or solver.design.position_form) and is_sorted_by_count(log):
        confounded = is_popularity | table.group.isin([POSITION, LEVEL])
        table.loc[confounded, ["low", "high"]] = -np.inf, np.inf
        return [
            "The log cannot separate position bias from popularity: its slates are always sorted "
            "by count. Together they predict such lists, but the split between them rests on the "
            "shapes assumed. Log some rounds in a shuffled order."
        ]
    if not options.popularity:
        return []
    if not log.counts.any():
        table.loc[is_popularity, ["estimate", "low", "high"]] = np.nan, -np.inf, np.inf
        return ["The log cannot measure popularity: no item is ever shown with a count above 0."]
    if not shows_popularity(estimates[0]):
        if options.popularity_cap or is_half_life.any():
            table.loc[table.group == POPULARITY, ["low", "high"]] = 0.0, np.inf
            # Where no item is seen before its first selection, the cap may be part of the level.
            confounded = [CAP_FEATURE, LEVEL] if log.counts.min() > 0 else [CAP_FEATURE]
            table.loc[table.group.isin(confounded), ["low", "high"]] = -np.inf, np.inf
        elif table.low[table.group == POPULARITY].min() > 0:
            return []
        return (
            []
            if is_likely
            else [
                "Selections do not rise detectably with counts. Either there is little popularity "
                "bias, or items were saturated from the start, and then the log cannot separate "
                "popularity from item quality."
            ]
        )
    caveats = _cap_caveats(estimates, table, log.counts.max()) if options.popularity_cap else []
    if np.isinf(table.high[is_half_life]).any():
        caveats.append("Popularity may not fade at all, so its half-life has only a lower bound.")
    if (table.low[is_half_life] == 0).any():
        caveats.append(
            "Popularity may fade within a round or so, so its half-life has only an upper bound."
        )
    return caveats if is_likely else []


def _cap_caveats(estimates: Sequence[Estimate], table: pd.DataFrame, largest: float) -> list[str]:
    increment, cap = table.index[table.group == POPULARITY][:2]
    at_once, never = unbounded_ends(estimates)
    count = f"count, {largest:,.0f}" if np.isinf(estimates[0].best.half_life) else "recent count"
    caveats = []
    # Where no count passes 1, the increment is simply the effect of that one selection.
    if at_once and largest > 1:
        table.loc[increment, "high"] = np.inf
        caveats.append(
            "Items may be saturated from their first selection, so the popularity increment has "
            "only a lower bound, and the log can hardly separate popularity from item quality."
        )
    if never:
        table.loc[cap, "high"] = np.inf
        caveats.append(
            f"Popularity may still be rising at the largest {count}, so the "
            "popularity cap has only a lower bound."
        )
    return caveats


def extreme_item_caveats(solver: Solver, table: pd.DataFrame) -> list[str]:
    """Give one-sided intervals to items that were never or always selected, and name them."""
    design, caveats = solver.design, []
    never, always = design.extremes(solver.log)
    for marked, word, end, bound in (
        (never, "never", "low", -np.inf),
        (always, "always", "high", np.inf),
    ):
        if marked.any():
            for group in (ITEM, QUALITY):
                table.loc[table.index[table.group == group][marked], end] = bound
            ids = list(design.item_ids[marked[design.column_of_item]])
            caveats.append(
                f"The log has {counted(len(ids), 'item')} {word} selected when shown "
                f"({listed(ids)}). Such an item's effect is bounded on one side only, and a weak "
                "penalty keeps its estimate finite. With many rare items, set l2 to 1."
            )
    return caveats


def overfitting_caveats(solver: Solver, estimate: Estimate) -> list[str]:
    """Say so if item effects would predict new rounds worse than none, by Akaike's criterion."""
    design, timeline = solver.design, solver.timeline
    if design.items.stop < 2 or solver.trends:
        return []
    penalty = design.penalty(solver.log) + solver.ridge
    # An effect that its penalty holds counts as less than a whole parameter.
    information = np.diag(solver.information)[design.items]
    freedom = (information / (information + penalty[design.items])).sum() - 1
    model = Model.at(estimate.best, solver)
    popularity = model.popularity(timeline)
    columns = popularity[None] if popularity.any() else np.empty((0, len(popularity)))
    start, penalty[design.items] = design.first_guess(solver.log), _PINNED
    start[design.items] = 0
    pinned = solver.under(Penalty(penalty, np.empty((0, design.size)), np.empty(0)), start)
    without = pinned.maximise(
        lambda _: columns, start, np.zeros(len(columns)), tolerance=0.01, renew=True
    )
    gain = -model.losses(timeline).sum() - without.objective
    if gain >= freedom:
        return []
    return [
        f"Item effects predict worse than none, by Akaike's criterion: they add {gain:z,.1f} to "
        f"the log-likelihood for {freedom:,.0f} parameters. The order of the items is mostly luck. "
        "The fitted world shrinks their effects; to shrink the estimates too, set l2."
    ]


def is_sorted_by_count(log: SlateLog) -> bool:
    """Whether slates always put higher counts first, with too few others to measure position."""
    steps = np.diff(log.counts)
    steps[log.starts[1:-1] - 1] = 0
    unequal = np.count_nonzero(steps)
    if unequal < _SORTED_PAIRS or (steps < 0).sum() < _SORTED_SHARE * unequal:
        return False
    firsts = log.starts[:-1]
    is_level = np.minimum.reduceat(log.counts, firsts) == np.maximum.reduceat(log.counts, firsts)
    is_control = is_level & (log.sizes > 1) & ~np.isnan(log.positions[firsts])
    return bool((is_control & log.has_selection).sum() < _CONTROL_SELECTIONS)
