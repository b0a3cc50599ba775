"""Every built-in metric of a run: in total, over time, and for each group of users."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.benchmarking.metrics.columns import (
    GROUP_METRICS,
    METRICS,
    USER_GROUPS,
    WINDOW_MEANS,
)
from popbias_gym.benchmarking.metrics.over_items import (
    TAIL,
    popularity_classes,
    rank_correlation,
    running_totals,
    summed_counts_when_shown,
)
from popbias_gym.benchmarking.metrics.over_users import (
    jensen_shannon,
    mean_over_users,
    mean_overlap,
    ratio,
    taste_groups,
    totals_by_user,
)
from popbias_gym.benchmarking.metrics.run_log import RunLog
from popbias_gym.model.inequality import gini_by_row
from popbias_gym.ranking.episode import curve_rounds

# How many of the best and of the most selected items have their popularity followed.
FOLLOWED_ITEMS = 3
# The most totals, of windows × items, that are held at once.
_BLOCK_SIZE = 2**16

# Arrays with a row for each round, by name. Any choice of rows can be measured.
Rounds = dict[str, np.ndarray]


class Measurement(NamedTuple):
    """A run's metrics.

    Attributes:
        totals: The value of each of `METRICS`, with NaN for those that the world cannot give.
        curves: The `CURVES` that it can give, at the evenly spaced rounds in "round".
        user_groups: `GROUP_METRICS` for each of `USER_GROUPS`; empty if users are endless.
    """

    totals: dict[str, float]
    curves: dict[str, np.ndarray]
    user_groups: dict[str, dict[str, float]]


def measure(log: RunLog) -> Measurement:
    """Measure a run, in time and memory that grow with its log and its items, not with both."""
    rounds, horizon = _rounds(log), len(log.slate)
    ends = curve_rounds(horizon)
    curves = {
        **_window_means(rounds, ends),
        **_so_far(log, rounds, ends, ends),
        **_followed_popularity(log, rounds["chosen"], ends),
    }
    groups = dict(_user_groups(log, rounds))
    totals = {
        **{name: curve[-1] for name, curve in curves.items()},
        **{name: ratio(*(side.sum() for side in _fraction(rounds, name))) for name in WINDOW_MEANS},
        **{f"welfare_{name}": group["welfare"] for name, group in groups.items()},
        "regret": log.regret.sum(),
        "regret_first_half": log.regret[: horizon // 2].sum(),
        "regret_second_half": log.regret[horizon // 2 :].sum(),
        "mean_reward": log.reward.mean(),
        "aclt": ratio(rounds["aplt"].sum(), (rounds["shown"] > 0).sum()),
        "ndcg": np.nan if log.ndcg is None else _mean_skipping_nan(log.ndcg),
    }
    values = {name: float(totals.get(name, np.nan)) for name in METRICS}
    return Measurement(values, {"round": ends, **curves}, groups)


def _mean_skipping_nan(values: FloatArray) -> float:
    numbers = values[~np.isnan(values)]
    return numbers.mean() if len(numbers) else np.nan


def _rounds(log: RunLog) -> Rounds:
    chosen = np.where(log.selected, log.slate, -1)
    popularity = log.selections + log.history_selections
    classes = popularity_classes(popularity)
    rounds: dict[str, Any] = {
        "slate": log.slate,
        "chosen": chosen,
        "examination": log.examination,
        "shown": _row_sums(np.ones(log.n_items, np.int64), log.slate),
        "regret": log.regret,
        "welfare": log.expected_utility,
        "click_rate": log.selected.any(1),
        "repaired": log.repaired,
        "arp": summed_counts_when_shown(log.slate, chosen, log.history_selections),
        "aplt": _row_sums((classes == TAIL).astype(np.int64), log.slate),
    }
    if log.user is None:
        return rounds
    # For each item: whether it is in the head, the middle and the tail, and then its popularity.
    attributes = np.vstack([np.arange(3)[:, None] == classes, popularity])
    shown, own = (
        np.column_stack([_row_sums(t, of) for t in attributes]) for of in (log.slate, chosen)
    )
    history = totals_by_user(log.user, own) - own
    past_user, past_item = _history_selections(log)
    for column, attribute in zip(history.T, attributes, strict=True):
        column += np.bincount(past_user, attribute[past_item], _n_users(log))[log.user].astype(
            np.int64
        )
    slates, past = (
        ratio(sums, sums[:, :3].sum(1, keepdims=True))
        for sums in (totals_by_user(log.user, shown), history)
    )
    deviation = jensen_shannon(slates[:, :3], past[:, :3])
    return {
        **rounds,
        "user": log.user,
        "comparator": log.comparator_selected,
        "taste": np.column_stack([slates[:, 3], past[:, 3], deviation]),
    }


def _row_sums(values: IntArray, items: IntArray) -> IntArray:
    """The sum of the items' `values` (I,) in each round."""
    return np.einsum("tm->t", np.append(values, 0)[items])


def _history_selections(log: RunLog) -> tuple[IntArray, IntArray]:
    if log.history is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    return log.history.user[log.history.selected], log.history.item[log.history.selected]


def _n_users(log: RunLog) -> int:
    assert log.world.n_users is not None
    return log.world.n_users


def _fraction(rounds: Rounds, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each round's part of the sum behind a mean, and of the number that it is divided by."""
    return rounds[name], rounds["shown"] if name in ("arp", "aplt") else np.ones(len(rounds[name]))


def _window_means(rounds: Rounds, ends: IntArray) -> dict[str, FloatArray]:
    starts = np.append(0, ends[:-1])
    return {
        name: ratio(
            *(np.add.reduceat(side, starts, dtype=float) for side in _fraction(rounds, name))
        )
        for name in WINDOW_MEANS
    }


def _blocks(log: RunLog, ends: IntArray, times: IntArray) -> tuple[list[IntArray], IntArray]:
    """Split `ends` into blocks within which no item arrives; and the items that each has seen."""
    arrived = log.item_arrival.searchsorted(times)
    firsts = np.union1d(
        np.flatnonzero(np.diff(arrived)) + 1,
        np.arange(0, len(ends), max(_BLOCK_SIZE // log.n_items, 1)),
    )
    return np.split(ends, firsts[1:]), arrived[firsts]


def _so_far(log: RunLog, rounds: Rounds, ends: IntArray, times: IntArray) -> dict[str, FloatArray]:
    """The metrics of all of `rounds` up to each of `ends`, when the run has played `times`."""
    parts, zeros, (blocks, arrivals) = [], np.zeros(log.n_items), _blocks(log, ends, times)
    for arrived, selections, exposure in zip(
        arrivals,
        running_totals(rounds["chosen"], zeros, blocks),
        running_totals(rounds["slate"], zeros, blocks, rounds["examination"]),
        strict=True,
    ):
        counts = selections[:, :arrived]
        parts.append(
            {
                "selections": counts.sum(1),
                "gini": gini_by_row(counts),
                "coverage": (counts > 0).mean(1),
                "exposure_gini": gini_by_row(exposure[:, :arrived]),
                "quality_success": rank_correlation(log.item_quality[:arrived], counts),
            }
        )
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    found["regret"] = rounds["regret"].cumsum()[ends - 1]
    if "user" in rounds:
        slates, histories, found["upd"] = mean_over_users(rounds["user"], rounds["taste"], ends).T
        found["popularity_lift"] = slates / histories - 1
        own, comparator = (
            mean_overlap(rounds["user"], rounds[side], ends) for side in ("chosen", "comparator")
        )
        found["homogenisation"] = own - comparator
    return found


def _followed_popularity(log: RunLog, chosen: IntArray, ends: IntArray) -> dict[str, FloatArray]:
    """The mean count, faded where popularity fades, of the best and the most selected items."""
    (blocks, _), by_quality = _blocks(log, ends, ends), np.argsort(-log.item_quality, kind="stable")
    arrival, departure = log.item_arrival[by_quality], log.item_departure[by_quality]
    totals = running_totals(chosen, log.history_selections, blocks, decay=log.world.decay)
    best, top = [], []
    for (end, *_), counts in zip(blocks, totals, strict=True):
        present = counts[:, by_quality[(arrival < end) & (end <= departure)]]
        best.append(present[:, :FOLLOWED_ITEMS].mean(1))
        top.append(np.sort(present)[:, -FOLLOWED_ITEMS:].mean(1))
    return {"popularity_of_best": np.concatenate(best), "popularity_of_top": np.concatenate(top)}


def _user_groups(log: RunLog, rounds: Rounds) -> Iterator[tuple[str, dict[str, float]]]:
    if log.user is None:
        return
    # Tastes are read from the history and the comparator, so that all rankers share the groups.
    past_user, past_item = _history_selections(log)
    when, place = np.nonzero(log.comparator_selected >= 0)
    user = np.append(past_user, log.user[when])
    item = np.append(past_item, log.comparator_selected[when, place])
    has_arrived = np.bincount(log.user, minlength=_n_users(log)) > 0
    group_of_round = taste_groups(user, item, has_arrived)[log.user]
    for group, name in enumerate(USER_GROUPS):
        own = {key: rows[group_of_round == group] for key, rows in rounds.items()}
        values = dict.fromkeys(GROUP_METRICS, np.nan)
        values.update(users=len(np.unique(own["user"])), rounds=len(own["user"]))
        if values["rounds"]:
            end, time = np.array([values["rounds"]]), np.array([len(log.user)])
            found = {**_window_means(own, end), **_so_far(log, own, end, time)}
            values.update({key: float(value) for key, [value] in found.items()})
        yield name, values
