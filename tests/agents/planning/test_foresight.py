"""`planner` under dynamics: what it prices, and that it says what it does not."""

from functools import cache

import numpy as np
import pytest

from agents import MyopicRanker, PlannerRanker
from agents.planning.audience_prices import backward_induction
from popbias_gym import benchmark, make_world
from popbias_gym.dynamics import Creators, Retention
from popbias_gym.ranking.episode import run_episode

QUIET = {"seeds": 1, "progress": False}


def test_audience_prices_equal_those_of_a_plain_recursion():
    gain, chance, worth = np.array([1, 0.8, 0.1]), np.array([0.1, 0.4, 0.9]), 7.0

    @cache
    def value(rounds, needed):
        if not rounds:
            return worth * (not needed)
        hit, miss = value(rounds - 1, max(needed - 1, 0)), value(rounds - 1, needed)
        return max(gain + chance * hit + (1 - chance) * miss)

    prices = backward_induction(gain[None], chance[None], np.array([worth]), 6, 3)[:, 0]
    expected = [[value(5 - t, max(n - 1, 0)) - value(5 - t, n) for n in range(4)] for t in range(6)]
    np.testing.assert_allclose(prices, expected, atol=1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": "ecosystem", "horizon": 1_500},
        {"scenario": "ecosystem", "horizon": 1_000, "dynamics": Creators(10, 150, 8)},
        {"scenario": "fatigue", "horizon": 1_000, "n_users": 6},
    ],
)
def test_looking_ahead_pays_where_it_prices_the_dynamics(keywords):
    planner, myopic = benchmark("planner,myopic", **keywords, **QUIET).runs["welfare"]
    assert planner > 1.15 * myopic


def test_it_keeps_the_users_whom_the_myopic_oracle_would_lose():
    class Fragile(Retention):
        """Only the settings differ, so its rules are still priced."""

    # Where popularity is worth something, the myopic oracle shows the poor items too.
    call = {"scenario": "retention", "horizon": 1_000, "n_users": 10, "popularity_utility": 1}
    runs = benchmark("planner,myopic", dynamics=Fragile(), **call, **QUIET).runs
    assert runs["users_remaining"][0] > runs["users_remaining"][1]
    assert runs["welfare"][0] > runs["welfare"][1]


class Picky(Creators):
    def quality(self, user):
        return super().quality(user) - self.audience[self.creator]


@pytest.mark.parametrize(("dynamics", "name"), [("churn", "Churn"), (Picky, "Picky")])
def test_the_results_say_what_it_does_not_price(dynamics, name):
    call = {"scenario": "confounded", "n_users": 5, "horizon": 20, **QUIET}
    with pytest.warns(UserWarning, match=f"'planner' does not price what {name} will change"):
        runs = benchmark("planner,myopic", dynamics=dynamics, **call).runs
    assert ["does not price" in note for note in runs["note"]] == [True, False]


def test_click_myopic_has_the_most_clicks_and_less_welfare():
    call = {"scenario": "confounded", "horizon": 600, "n_items": 10, **QUIET}
    clicks, myopic = benchmark("click-myopic,myopic", **call).runs.itertuples()
    assert clicks.click_rate > myopic.click_rate
    assert clicks.welfare < myopic.welfare


def test_in_the_last_period_it_pushes_no_creator():
    world = make_world("ecosystem", horizon=300, popularity_cap=0)
    planner, myopic = (run_episode(one(), world, 0) for one in (PlannerRanker, MyopicRanker))
    assert planner.expected_utility == pytest.approx(myopic.expected_utility)
