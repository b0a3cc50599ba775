"""A fit's estimates as tables."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting import diagnostics
from popbias_gym.fitting.incidental_bias import without_bias
from popbias_gym.fitting.popularity_search import Estimate
from popbias_gym.fitting.profile_likelihood import (
    Z,
    half_life_interval,
    linear_intervals,
    popularity_intervals,
)
from popbias_gym.fitting.quantities import (
    CAP_FEATURE,
    HALF_LIFE,
    ITEM,
    POPULARITY,
    QUALITY,
    quantities,
)
from popbias_gym.fitting.solver import Solver

_NUMBERS = ["estimate", "low", "high"]


class Tables(NamedTuple):
    """The attributes of `Fit` that have these names, and the estimates behind their intervals."""

    parameters: pd.DataFrame
    items: pd.DataFrame
    caveats: list[str]
    estimates: Sequence[Estimate]


def tabulate(solver: Solver, estimate: Estimate, is_likely: bool) -> Tables:
    """Every estimate with its interval, unbounded wherever the log cannot tell.

    Args:
        is_likely: Whether there probably is popularity bias, so that its shape matters.
    """
    log, reported = solver.log, quantities(solver.log, solver.design)
    variances = reported.combinations.variances(solver.covariance())
    is_quality = reported.groups == QUALITY
    quality = reported.combinations.rows(is_quality)
    estimates = estimate, without_bias(solver, estimate, quality, variances[is_quality])
    numbers = linear_intervals(estimates, reported.combinations, variances)
    table = pd.DataFrame(numbers, columns=_NUMBERS)
    table = table.assign(group=reported.groups, name=reported.names)
    is_unidentified, caveats = diagnostics.unidentified(solver, reported)
    table.loc[is_unidentified, ["low", "high"]] = -np.inf, np.inf
    # With a penalty an unidentified quantity has a value, which is the penalty's choice.
    if not solver.design.options.l2:
        table.loc[is_unidentified, "estimate"] = np.nan
    if solver.design.options.popularity:
        table = pd.concat([_popularity_rows(solver, estimates), table], ignore_index=True)
    caveats += diagnostics.popularity_caveats(solver, estimates, table, is_likely)
    caveats += diagnostics.extreme_item_caveats(solver, table)
    caveats += diagnostics.overfitting_caveats(solver, estimate)
    table["std_error"] = (table.high - table.low) / (2 * Z)
    table = table[["group", "name", "estimate", "std_error", "low", "high"]]

    def by_item(group: str) -> pd.DataFrame:
        rows = table[table.group == group]
        return rows.iloc[reported.item_groups].assign(name=log.item_ids) if len(rows) else rows

    parameters = pd.concat([table[~table.group.isin([ITEM, QUALITY])], by_item(ITEM)])
    items = _items(log, by_item(QUALITY))
    return Tables(parameters.reset_index(drop=True), items, caveats, estimates)


def _popularity_rows(solver: Solver, estimates: Sequence[Estimate]) -> pd.DataFrame:
    design, options = solver.design, solver.design.options
    numbers = popularity_intervals(estimates, len(options.cap_features))
    numbers[2:] /= design.scale[len(options.features) :, None]
    rows = pd.DataFrame(numbers, columns=_NUMBERS).assign(
        group=[POPULARITY] * 2 + [CAP_FEATURE] * len(options.cap_features),
        name=["increment", "cap", *options.cap_features],
    )
    if not options.popularity_cap:
        rows = rows[:1]
    if options.half_life.length is None:
        rounds = map(solver.timeline.in_rounds, half_life_interval(estimates))
        rows.loc[len(rows)] = [*rounds, POPULARITY, HALF_LIFE]
    return rows


def _items(log: SlateLog, quality: pd.DataFrame) -> pd.DataFrame:
    items = quality.drop(columns="group").rename(columns={"name": "item", "estimate": "quality"})
    items["shown"] = np.bincount(log.items)
    items["selections"] = np.bincount(log.items[log.is_selected], minlength=len(items))
    items["selection_rate"] = items.selections / items.shown
    for name, column in (("quality_rank", "quality"), ("popularity_rank", "selections")):
        items[name] = items[column].rank(method="min", ascending=False).astype("Int64")
    ranked = items.sort_values(["quality_rank", "popularity_rank"], kind="stable")
    return ranked.reset_index(drop=True)
