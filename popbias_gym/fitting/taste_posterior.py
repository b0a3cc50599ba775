"""Each user's expected tastes, given the slates that they were shown, by variational Bayes.

The likeliest factors for a user with few slates explain those slates' noise too. Selections then
seem to depend less on taste than they do, which flatters rankers that ignore it. Posterior means
have no such bias, so here the items' factors are fitted with the users' integrated out.

A user's factors are standard normal beforehand, and independent normal afterwards. The precision of
each grows by a fitted amount with each visit.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.fitting.ascent import Unknown, ascend
from popbias_gym.fitting.slate_likelihood import OTHERS_PENALTY, LoggedSlates, slate_likelihood

# If some kind of user is never shown an item, more slates only push that taste further down. So
# the penalty on items' factors grows with the log: by this much a showing of the average item.
_ITEM_PENALTY = 0.04
_STEPS = 100
# Tastes so far are brought up to date whenever a user's visits have grown by this factor.
_UPDATE_RATIO, _UPDATE_STEPS = 1.25, 15


class TastePosterior(NamedTuple):
    """What all the slates say.

    Attributes:
        users: Their posterior means, shape (users + 1, rank).
        gains: The precision that a visit adds to each factor, shape (rank,).
        items: Shape (N, rank).
        others: Those of `slate_likelihood`.
    """

    users: FloatArray
    gains: FloatArray
    items: FloatArray
    others: FloatArray


class EvidenceBound:
    """The variational lower bound on the slates' log-likelihood, for `ascend`.

    It leaves out the penalty on the means, which `ascend` adds. Each round is averaged over a
    fixed draw from its user's posterior and that draw's mirror image.
    """

    def __init__(self, slates: LoggedSlates, n_users: int, rank: int) -> None:
        self._users, self._known = slates.users, np.flatnonzero(slates.users >= 0)
        rounds = np.arange(len(slates.users))
        # Each round gets factors of its own.
        self._slates = slates._replace(users=rounds)
        entries = np.ones(len(self._known)), (slates.users[self._known], self._known)
        self._sum_by_user = sparse.csr_array(entries, (n_users, len(rounds)))
        self.visits = self._sum_by_user.sum(1)[:, None]
        self._draws = np.random.default_rng(0).normal(size=(len(rounds), rank))

    def __call__(
        self,
        means: FloatArray,
        log_gains: FloatArray,
        items: FloatArray,
        others: FloatArray,
        by_mean: FloatArray,
        by_log_gain: FloatArray,
        by_item: FloatArray,
        by_other: FloatArray,
    ) -> float:
        """`log_gains` (rank,) are the logarithms of the precision that a visit adds."""
        variances = 1 / (1 + self.visits * np.exp(log_gains.clip(-30, 30)))
        centres, errors = means[self._users], np.sqrt(variances)[self._users] * self._draws
        up, down = slopes = np.zeros((2, *centres.shape))
        total = sum(
            slate_likelihood(
                self._slates, self._known, users, items, others, own, by_item, by_other
            ).sum()
            for users, own in zip((centres + errors, centres - errors), slopes, strict=True)
        )
        by_item /= 2
        by_other /= 2
        by_mean += self._sum_by_user @ (up + down) / 2
        by_log_deviation = self._sum_by_user @ ((up - down) * errors) / 2 + 1 - variances
        by_log_gain -= (by_log_deviation * (1 - variances)).sum(0) / 2
        divergence = (variances - 1 - np.log(variances)).sum() / 2
        return float(total / 2 - divergence)


def expected_tastes(
    slates: LoggedSlates, users: FloatArray, items: FloatArray, others: FloatArray
) -> TastePosterior:
    """Fit the likeliest `users`, `items` and `others` again; `users` become posterior means."""
    centre, (n_items, rank) = users[:-1].mean(0), items.shape
    others = others + np.append(items @ centre, 0)
    # On the principal axes, the posterior's factors are nearest to independent.
    basis, triangle = np.linalg.qr(users[:-1] - centre)
    directions, strengths, axes = np.linalg.svd(items @ triangle.T, full_matrices=False)
    unit = math.sqrt(len(basis))
    users = np.vstack([basis @ axes.T * unit, np.zeros(rank)])

    bound, showings = EvidenceBound(slates, len(users), rank), len(slates.items) / n_items
    # The curvatures are typical ones, and matter only to the speed of the ascent.
    parts = [
        Unknown(users, 1.0, 1.5 * bound.visits),
        Unknown(np.zeros(rank), 0.0, 0.2 * len(users)),
        Unknown(directions * strengths / unit, _ITEM_PENALTY * showings, 0.08 * showings),
        Unknown(others, OTHERS_PENALTY, 0.5 * showings),
    ]
    users, log_gains, items, others = ascend(bound, parts, _STEPS)
    return TastePosterior(users, np.exp(log_gains.clip(-30, 30)), items, others)


def tastes_so_far(slates: LoggedSlates, posterior: TastePosterior, visits: IntArray) -> FloatArray:
    """Each round's user's mean factors, given that slate and earlier ones; shape (rounds, rank).

    This is assumed-density filtering: each slate is weighed against a normal prior that sums up
    the user's earlier ones.

    Args:
        visits: How often each round's user had come before, shape (rounds,).
    """
    _, gains, items, others = posterior
    stages = np.where(slates.users < 0, -1, np.log1p(visits) // math.log(_UPDATE_RATIO))
    weighted, precisions = np.zeros_like(posterior.users), np.ones_like(posterior.users)
    means, places = np.zeros((len(visits), len(gains))), np.zeros(len(visits), int)
    rng = np.random.default_rng(0)

    def likelihood(
        rounds: IntArray, starts: FloatArray, scales: FloatArray, moves: FloatArray, by: FloatArray
    ) -> float:
        own, slopes = slates._replace(users=places), np.zeros_like(moves)
        unused, total = (np.zeros_like(items), np.zeros_like(others)), 0.0
        for users in starts + scales * moves:
            total += slate_likelihood(own, rounds, users, items, others, slopes, *unused).sum()
        by += scales * slopes / 2
        return total / 2

    for stage in np.unique(stages[stages >= 0]):
        rounds = np.flatnonzero(stages == stage)
        users, places[rounds] = slates.users[rounds], np.arange(len(rounds))
        precision = precisions[users]
        before, scales = weighted[users] / precision, precision**-0.5
        errors = rng.normal(size=before.shape) / np.sqrt(precision + gains)
        mirrored = partial(likelihood, rounds, np.array([before + errors, before - errors]), scales)
        (moves,) = ascend(mirrored, [Unknown(0 * before, 1.0, gains / precision)], _UPDATE_STEPS)
        means[rounds] = before + scales * moves
        np.add.at(weighted, users, (precision + gains) * means[rounds] - precision * before)
        np.add.at(precisions, users, gains)
    return means
