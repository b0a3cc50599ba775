"""`ndcg` and `aclt`, by hand and against RecBole's definitions of NDCG and TailPercentage."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import RandomRanker
from popbias_gym import Ranker, World
from popbias_gym.benchmarking.runs import Job, play


def played(ranker, qualities, **rules):
    logs, world = [], World.from_scores(np.array(qualities, float), choice="position", **rules)
    run = play(Job(("", "", 0), ranker, world, {}, {"kept": lambda log: logs.append(log) or 0}))
    return run.metrics, logs[0]


def test_graded_qualities_worked_by_hand():
    fixed = type("Fixed", (Ranker,), {"rank": lambda self, context: [2, 3, 0]})
    metrics, _ = played(fixed, [[3, 2, 1, -5]], slate_size=3, horizon=4)
    # An item of negative quality gains nothing.
    assert metrics["ndcg"] == pytest.approx((1 + 0 + 3 / 2) / (3 + 2 / np.log2(3) + 1 / 2))


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.booleans())
def test_with_likes_they_are_recboles(seed, repeats):
    likes, size = np.random.default_rng(seed).random((5, 12)) < 0.3, 4
    likes[0, 0] = True
    rules = {"slate_size": size, "horizon": 40, "repeats": repeats, "link": "linear"}
    metrics, log = played(RandomRanker, likes, **rules)
    # RecBole takes each list with the user's relevant items, and skips users who have none.
    values, left = [], likes.copy()
    for user, slate, selected in zip(log.user, log.slate, log.selected, strict=True):
        if n_relevant := left[user].sum():
            hits = [rank for rank, item in enumerate(slate, 1) if item >= 0 and left[user, item]]
            ideal = sum(1 / np.log2(rank + 1) for rank in range(1, min(n_relevant, size) + 1))
            values.append(sum(1 / np.log2(rank + 1) for rank in hits) / ideal)
        left[user, slate[selected]] = repeats
    assert metrics["ndcg"] == pytest.approx(np.mean(values))

    order = np.argsort(-log.selections, kind="stable")
    n_in_head = np.argmax(5 * log.selections[order].cumsum() >= 4 * log.selections.sum()) + 1
    tail_percentage = np.isin(log.slate, order[n_in_head:]).mean(1).mean()
    assert not log.selections.any() or metrics["aclt"] == pytest.approx(size * tail_percentage)
