"""Rankers meet only worlds that they can run in, and are told so before any run."""

from functools import partial

import numpy as np
import pytest

import popbias_gym
from popbias_gym import Ranker, top_available

benchmark = partial(popbias_gym.benchmark, seeds=1, horizon=5, n_items=40, progress=False)


class Plain(Ranker):
    def rank(self, context):
        scores = np.zeros(self.problem.n_items)
        return top_available(scores, self.problem.slate_size, context.available)


class ByFeatures(Plain):
    needs_features = True


class ByUser(Plain):
    needs_ids = True


class Choosy(Plain):
    def __init__(self, most=10):
        self.most = most

    def check_problem(self, problem):
        if problem.n_items > self.most:
            raise ValueError("it takes ten items")


@pytest.mark.parametrize(
    ("ranker", "message"),
    [
        (ByFeatures, 'on returning: .* set observe="both"'),
        (ByFeatures(), "on returning: "),
        (lambda: ByUser(), 'on paper: .* set observe="ids"'),
        (partial(Choosy, 20), "on paper: it takes ten items"),
    ],
    ids=["class", "instance", "function", "own check"],
)
def test_a_ranker_that_cannot_run_in_one_scenario_is_refused(ranker, message, tmp_path):
    with pytest.raises(ValueError, match=f"ranker 'mine' cannot run {message}"):
        benchmark({"a": Plain, "mine": ranker}, scenario="paper,returning", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_faulty_check_fails_only_its_own_runs():
    with pytest.warns(UserWarning, match="TypeError"):
        summary = benchmark([Choosy(None), Plain], scenario="paper").summary
    assert summary.failed.tolist() == [1, 0]


def test_a_recommender_is_warned_of_where_users_are_all_alike():
    with pytest.warns(UserWarning, match="'ease' is a recommender, but all users are alike"):
        benchmark(["ease", "popularity"], scenario="returning", n_users=1)
