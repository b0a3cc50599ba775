"""How likely a personalised ranker's slates are, under a Plackett-Luce model.

The ranker's log-odds of showing an item are its favour plus the user's taste. Some share of its
slates are random instead. A likelihood is relative to that of a random slate. Its `others` are each
item's favour, and then the log-odds of a random slate.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, reordering_kernel
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.repeats import visitors
from popbias_gym.fitting.timeline import Timeline

# Each slate is set against a uniform sample of the items that it passed over, as if no others had
# been on offer (McFadden, 1978). The log's slates share this many, and each has at least so many.
_PASSED_OVER, _FEWEST_PASSED_OVER = 1_200_000, 30
# A weak prior's precision, for the `others`.
OTHERS_PENALTY = 0.1


class LoggedSlates(NamedTuple):
    """Each row of `passed_over` (rounds, K) starts with `n_passed` items on offer and not shown."""

    starts: IntArray
    items: IntArray
    users: IntArray
    is_ranked: FlagArray
    passed_over: IntArray
    n_passed: IntArray

    @classmethod
    def of(cls, timeline: Timeline, offers: Offers) -> Self:
        log, order, rng = timeline.log, np.argsort(timeline.turns), np.random.default_rng(0)
        size = min(max(_PASSED_OVER // log.n_rounds, _FEWEST_PASSED_OVER), len(log.item_ids))
        rows = log.starts, log.items, log.is_selected & timeline.withholds_selected
        sample = _passed_over(*rows, visitors(log), order, *offers[:3], size, rng)
        is_ranked = ~np.isnan(log.positions[log.starts[:-1]])
        return cls(log.starts, log.items, log.users, is_ranked, *sample)


@kernel
def _passed_over(
    starts: IntArray,
    items: IntArray,
    is_used_up: FlagArray,
    who: IntArray,
    order: IntArray,
    turns: IntArray,
    changed: IntArray,
    is_offered: FlagArray,
    size: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, IntArray]:
    """The last two fields of `LoggedSlates`.

    Args:
        is_used_up: Whether a row's item is withheld from then on from `who` came in its round.
        order: The rounds by turn.
    """
    # Each visitor's last row that was used up, and for each such row the one before it.
    latest, earlier = np.full(who.max() + 2, -1), np.full(len(items), -1)
    offered, barred_in = np.ones(items.max() + 1, np.bool_), np.full(items.max() + 1, -1)
    result, n_passed = np.full((len(order), size), -1, np.int32), np.empty_like(order)
    pool, change = np.flatnonzero(offered), 0
    for turn, index in enumerate(order):
        if change < len(turns) and turns[change] <= turn:
            while change < len(turns) and turns[change] <= turn:
                offered[changed[change]] = is_offered[change]
                change += 1
            pool = np.flatnonzero(offered)
        row = latest[who[index]]
        while row >= 0:
            barred_in[items[row]], row = index, earlier[row]
        for row in range(starts[index], starts[index + 1]):
            barred_in[items[row]] = index
            if is_used_up[row] and who[index] >= 0:
                earlier[row], latest[who[index]] = latest[who[index]], row
        count = 0
        for place in range(len(pool)):
            other = place + int(rng.random() * (len(pool) - place))
            pool[place], pool[other] = pool[other], pool[place]
            if barred_in[pool[place]] != index:
                result[index, count], count = pool[place], count + 1
                if count == size:
                    break
        n_passed[index] = count
    return result, n_passed


@reordering_kernel
def slate_likelihood(
    slates: LoggedSlates,
    rounds: IntArray,
    users: FloatArray,
    items: FloatArray,
    others: FloatArray,
    by_user: FloatArray,
    by_item: FloatArray,
    by_other: FloatArray,
) -> FloatArray:
    """Each item shown beats those passed over, and in a ranked slate those below it."""
    room = np.diff(slates.starts).max() + slates.passed_over.shape[1]
    ids, odds, slopes = np.empty(room, np.int64), np.empty(room), np.empty(room)
    result, chance_random = np.empty(len(rounds)), 1 / (1 + math.exp(-others[-1]))
    for place, index in enumerate(rounds):
        first, user, n_passed = slates.starts[index], slates.users[index], slates.n_passed[index]
        size, rest, ranked = slates.starts[index + 1] - first, 0.0, slates.is_ranked[index]
        for slot in range(size + n_passed):
            is_shown = slot < size
            item = (
                slates.items[first + slot] if is_shown else slates.passed_over[index, slot - size]
            )
            score = others[item]
            for factor in range(users.shape[1]):
                score += users[user, factor] * items[item, factor]
            ids[slot], odds[slot] = item, math.exp(min(max(score, -100.0), 100.0))
            if not is_shown:
                rest += odds[slot]
        # Against a random slate. `slopes` first holds the reciprocal of each choice's total odds.
        log_ratio = 0.0
        for slot in range(size - 1, -1, -1):
            slopes[slot] = 1 / (rest + odds[slot])
            log_ratio += math.log(
                odds[slot] * slopes[slot] * (n_passed + 1 + ranked * (size - 1 - slot))
            )
            rest += ranked * odds[slot]
        targeted = (1 - chance_random) * math.exp(min(log_ratio, 600.0))
        share = targeted / (targeted + chance_random)
        result[place] = math.log(targeted + chance_random) + max(log_ratio - 600, 0)
        by_other[-1] += 1 - share - chance_random
        above = 0.0
        for slot in range(size + n_passed):
            if slot < size:
                above += slopes[slot]
                slope = share * (1 - odds[slot] * (above if ranked else slopes[slot]))
            else:
                slope = -share * odds[slot] * above
            item = ids[slot]
            by_other[item] += slope
            for factor in range(users.shape[1]):
                by_user[user, factor] += slope * items[item, factor]
                by_item[item, factor] += slope * users[user, factor]
    return result
