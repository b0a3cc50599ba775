"""Users' tastes, as low-rank factors: from what they were shown, and from what they selected.

What a personalised ranker shows a user is evidence of taste, and there is far more of it than of
selections. So a Plackett-Luce model is fitted to the slates, allowing for some being random. Its
expected log-odds enter the choice model as a feature, whose coefficient says what the ranker knew.
Further factors then take up whatever tastes the selections still show.

A ranker may learn from the log's own selections, or withhold what was selected. Its later slates
then give earlier selections away, so each round is explained by the slates up to it alone.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import reordering_kernel
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.ascent import Unknown, ascend
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.slate_likelihood import OTHERS_PENALTY, LoggedSlates, slate_likelihood
from popbias_gym.fitting.taste_posterior import expected_tastes, tastes_so_far
from popbias_gym.fitting.timeline import Timeline

MAX_RANK = 10

# Penalties on the nuclear norm, as multiples of that which noise alone would just overcome.
_PENALTIES = (1.0, 0.5, 0.25, 0.12, 0.06, 0.03)
# Tastes must predict a held-out fifth of the rounds better, by this many standard errors.
_HELD_OUT_SHARE, _EVIDENCE = 0.2, 3.0
_FEWEST_ROUNDS, _STEPS = 100, 60
# In log-odds of being shown. Weaker tastes are what a fit leaves where there are none.
_LEAST_SPREAD = 0.01

# From rounds, both sides' factors and any other weights, each round's log-likelihood. It adds
# their sum's gradient to three more arrays.
_Likelihood = Callable[..., FloatArray]


class TasteFactors(NamedTuple):
    """User u's taste for item i is `users[u] @ items[i]`, which is 0 for the average user.

    Attributes:
        users: Shape (users + 1, rank). The last row is 0, for a user who is not known.
        items: Shape (N, rank).
    """

    users: FloatArray
    items: FloatArray

    @classmethod
    def none(cls, log: SlateLog) -> "TasteFactors":
        return cls(np.zeros((len(log.user_ids) + 1, 0)), np.zeros((len(log.item_ids), 0)))

    @property
    def rank(self) -> int:
        return self.items.shape[1]

    def of_pairs(self, users: IntArray, items: IntArray) -> FloatArray:
        tastes = np.zeros(len(users))
        for own, theirs in zip(self.users.T, self.items.T, strict=True):
            tastes += own[users] * theirs[items]
        return tastes

    def of_rows(self, log: SlateLog) -> FloatArray:
        """For the log that they were learned from, shape (rows,)."""
        return self.of_pairs(np.repeat(log.users, log.sizes), log.items)


class Targeting(NamedTuple):
    """Whom the logged ranker showed what.

    Attributes:
        tastes: Scaled to a deviation of 1 over all users and items.
        favour: The log-odds with which it showed each item to the average user, shape (N,).
        usual: Each user's mean taste for what they were shown, against the average user's; shape
            (users + 1,). Tastes look weaker in users who came seldom, and this allows for that.
        log: The one that all this was learned from.
        hindsight: What a user's later slates add to `of_rows(log)`, shape (2, rows).
        follows_selections: Whether selections shaped those slates, so that a fit must do without.
    """

    tastes: TasteFactors
    favour: FloatArray
    usual: FloatArray
    log: SlateLog
    hindsight: FloatArray
    follows_selections: bool

    def of_rows(self, log: SlateLog) -> FloatArray:
        """Each row's taste and `usual` in any log, 0 for a new user or item; shape (2, rows)."""
        users = np.append(pd.Index(self.log.user_ids).get_indexer(log.user_ids), -1)[log.users]
        items = pd.Index(self.log.item_ids).get_indexer(log.item_ids)[log.items]
        users = np.repeat(users, log.sizes)
        return np.array([self.tastes.of_pairs(users, items) * (items >= 0), self.usual[users]])

    def columns(self, timeline: Timeline) -> FloatArray:
        """`of_rows`, as far as it may explain the timeline's selections."""
        columns = self.of_rows(timeline.log)
        if self.follows_selections and timeline.whole.log is self.log:
            columns -= self.hindsight[:, timeline.rows]
        return columns

    def weighted(self, weights: FloatArray) -> TasteFactors:
        """The tastes that these coefficients of `of_rows` give."""
        users, items = self.tastes
        own = np.column_stack([weights[0] * users, weights[1] * self.usual])
        return TasteFactors(own, np.column_stack([items, np.ones(len(items))]))


def targeting(timeline: Timeline, offers: Offers, *, forced: bool) -> Targeting | None:
    """The ranker's targeting; None if it has none to speak of, unless that is `forced`."""
    log = timeline.log
    if not _users_return(log):
        return None
    slates = LoggedSlates.of(timeline, offers)
    # The items' log-odds, then those of a random slate.
    others = np.append(np.log(timeline.showings / timeline.showings.mean()), -3.0)
    variance = np.minimum(log.sizes, np.maximum(slates.n_passed, 1)).sum()
    found = _factorise(log, partial(slate_likelihood, slates), others, variance, forced)
    if found is None:
        return None
    users, _, items, others = posterior = expected_tastes(slates, *found[0], found[1])
    spread = math.sqrt((np.cov(users[log.users].T, ddof=0) * (items.T @ items)).sum() / len(items))
    if not spread > _LEAST_SPREAD:
        return None
    favour = others[:-1] + items @ users[log.users[log.users >= 0]].mean(0)
    tastes = _centred(TasteFactors(users / spread, items), log)
    by_row, row_tastes = np.repeat(log.users, log.sizes), tastes.of_rows(log)
    shown = pd.Series(row_tastes[by_row >= 0])
    usual = np.append(shown.groupby(by_row[by_row >= 0]).mean() - shown.mean(), 0.0)
    visits = _sums_so_far(timeline, np.ones(log.n_rounds, int)) - 1
    later = users[log.users] - tastes_so_far(slates, posterior, visits)
    hindsight = _hindsight(timeline, row_tastes, usual, TasteFactors(later / spread, items))
    return Targeting(tastes, favour / spread, usual, log, hindsight, timeline.withholds_selected)


def _hindsight(
    timeline: Timeline, row_tastes: FloatArray, usual: FloatArray, later: TasteFactors
) -> FloatArray:
    """`Targeting.hindsight`, from what `later` slates add to the factors of each round's user."""
    log, is_known = timeline.log, timeline.log.users >= 0
    added = later.of_pairs(log.round_of_row, log.items)
    by_round = np.add.reduceat(row_tastes - added, log.starts[:-1])
    so_far = _sums_so_far(timeline, by_round) / _sums_so_far(timeline, log.sizes)
    change = (usual[log.users] - so_far + so_far[is_known].mean()) * is_known
    return np.array([added, np.repeat(change, log.sizes)])


def _sums_so_far(timeline: Timeline, values: np.ndarray) -> np.ndarray:
    """Of a value for each round, over its user's rounds up to and including it."""
    order = np.argsort(timeline.turns)
    sums = pd.Series(values[order]).groupby(timeline.log.users[order]).cumsum()
    return sums.to_numpy()[timeline.turns]


def selected_tastes(log: SlateLog, log_odds: FloatArray, *, forced: bool) -> TasteFactors:
    """The tastes that selections show beyond each row's `log_odds`; of rank 0 if there are none."""
    if not _users_return(log):
        return TasteFactors.none(log)
    rows = log.starts, log.items, log.users, log.is_selected, log_odds
    variance = (special.expit(log_odds) * special.expit(-log_odds)).sum()
    found = _factorise(log, partial(_click_likelihood, rows), np.zeros(0), variance, forced)
    return TasteFactors.none(log) if found is None else _centred(found[0], log)


def _users_return(log: SlateLog) -> bool:
    n_returns = np.count_nonzero(log.users >= 0) - len(log.user_ids)
    return bool(min(len(log.user_ids), len(log.item_ids)) > 1 and n_returns >= _FEWEST_ROUNDS)


def _centred(tastes: TasteFactors, log: SlateLog) -> TasteFactors:
    users = tastes.users - tastes.users[log.users[log.users >= 0]].mean(0)
    users[-1] = 0
    return tastes._replace(users=users)


def _factorise(
    log: SlateLog, likelihood: _Likelihood, others: FloatArray, variance: float, forced: bool
) -> tuple[TasteFactors, FloatArray] | None:
    """Factors and other weights, with the rank and penalty that best predict held-out rounds.

    Args:
        variance: Of the likelihood's slope in a taste, summed over all users and items.
    """
    rng, known = np.random.default_rng(0), np.flatnonzero(log.users >= 0)
    is_held = rng.random(len(known)) < _HELD_OUT_SHARE
    kept, held, sizes = known[~is_held], known[is_held], (len(log.user_ids), len(log.item_ids))
    noise = math.sqrt(variance) * sum(size**-0.5 for size in sizes)

    def judged(tastes: TasteFactors, others: FloatArray) -> FloatArray:
        return likelihood(held, *tastes, others, *map(np.zeros_like, (*tastes, others)))

    tastes = TasteFactors.none(log)
    baseline = judged(*_climb(likelihood, kept, tastes, others, 0.0))
    fits: list[tuple[FloatArray, TasteFactors, FloatArray, float]] = []
    rank = min(MAX_RANK, *sizes)
    tastes = TasteFactors(*(rng.normal(0, 0.1, (len(side), rank)) for side in tastes))
    for penalty in noise * np.array(_PENALTIES):
        # The other weights wait for the factors, or they would take one group of users for all.
        tastes, others = _climb(likelihood, kept, tastes, others, penalty, holds_others=not fits)
        gains = judged(tastes, others) - baseline
        if fits and gains.sum() < fits[-1][0].sum():
            break
        # Factors that the first penalty leaves are real, and the lighter ones only unshrink them.
        tastes = tastes if fits else _leading(tastes)
        fits.append((gains, tastes, others, penalty))
    gains, tastes, others, penalty = fits[-1]
    # The other weights had longer to settle than the baseline's, which is no merit of the tastes.
    gains = min(gains, judged(tastes, others) - judged(TasteFactors.none(log), others), key=np.sum)
    if not forced and gains.sum() <= max(_EVIDENCE * gains.std() * math.sqrt(len(gains)), 3):
        return None
    return _climb(likelihood, known, tastes, others, penalty)


def _leading(tastes: TasteFactors) -> TasteFactors:
    """The same tastes without the factors that have all but vanished; at least one is kept."""
    (users, left), (items, right) = np.linalg.qr(tastes.users[:-1]), np.linalg.qr(tastes.items)
    first, strengths, second = np.linalg.svd(left @ right.T)
    rank = max(int((strengths > 0.03 * math.sqrt(len(users) * len(items))).sum()), 1)
    roots = np.sqrt(np.maximum(strengths[:rank], 0.1))
    users = np.vstack([users @ first[:, :rank] * roots, np.zeros(rank)])
    return TasteFactors(users, items @ second[:rank].T * roots)


def _climb(
    likelihood: _Likelihood,
    rounds: IntArray,
    tastes: TasteFactors,
    others: FloatArray,
    penalty: float,
    holds_others: bool = False,
) -> tuple[TasteFactors, FloatArray]:
    """Maximise the likelihood less `penalty` / 2 × the factors' squares, from these values."""
    of_user, of_item = (len(rounds) / len(side) for side in tastes)
    parts = [
        Unknown(tastes.users, penalty, 0.2 * of_user),
        Unknown(tastes.items, penalty, 0.3 * of_item),
        Unknown(others, OTHERS_PENALTY, 1.5 * of_item, holds_others),
    ]
    users, items, others = ascend(lambda *a: likelihood(rounds, *a).sum(), parts, _STEPS)
    return TasteFactors(users, items), others


@reordering_kernel
def _click_likelihood(
    rows: tuple[IntArray, IntArray, IntArray, FlagArray, FloatArray],
    rounds: IntArray,
    users: FloatArray,
    items: FloatArray,
    others: FloatArray,
    by_user: FloatArray,
    by_item: FloatArray,
    by_other: FloatArray,
) -> FloatArray:
    """Rows are taken as independent. There are no `others`."""
    starts, shown, visitors, selected, log_odds = rows
    result = np.zeros(len(rounds))
    for place, index in enumerate(rounds):
        user = visitors[index]
        for row in range(starts[index], starts[index + 1]):
            item, score = shown[row], log_odds[row]
            for factor in range(users.shape[1]):
                score += users[user, factor] * items[item, factor]
            chance = 1 / (1 + math.exp(-min(max(score, -30.0), 30.0)))
            result[place] += math.log(chance if selected[row] else 1 - chance)
            slope = selected[row] - chance
            for factor in range(users.shape[1]):
                by_user[user, factor] += slope * items[item, factor]
                by_item[item, factor] += slope * users[user, factor]
    return result
