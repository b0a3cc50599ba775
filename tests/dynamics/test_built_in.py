"""Each built-in dynamics does what it says, on worlds small enough to follow by hand."""

import numpy as np
import pytest

from agents import QPRanker, RandomRanker
from popbias_gym import PopularityBiasEnv, Recommender, World, make_world
from popbias_gym.dynamics import Boredom, Churn, Creators, Releases, TasteDrift
from popbias_gym.dynamics.factory import BUILT_IN
from popbias_gym.ranking.episode import run_episode

# Items 0 and 1 are liked by the same user, and 2 and 3 by the other. Whatever is shown is selected.
TWO_GENRES = World.from_scores([[2, 2, 1, 1], [1, 1, 2, 2]], slate_size=1, intercept=50)


def rewards_of_user_0(dynamics, items):
    env, rewards = PopularityBiasEnv(world=TWO_GENRES, dynamics=dynamics), []
    observation, _ = env.reset(seed=0)
    while len(rewards) < len(items):
        is_user_0 = observation["user"] == 0
        observation, reward, *_ = env.step([items[len(rewards)] if is_user_0 else 0])
        rewards += [reward] * int(is_user_0)
    return rewards


def test_tastes_drift_towards_similar_items_and_away_from_others():
    rewards = rewards_of_user_0(TasteDrift(rate=0.5, reach=0.4), [2, 3, 0])
    assert rewards == pytest.approx([1, 1 + 0.4 * 0.5, 2 - 0.4 * 0.75])


def test_boredom_spreads_to_similar_items_and_fades():
    rewards = rewards_of_user_0(Boredom(loss=0.4, half_life=1), [0, 1, 2, 0])
    assert rewards == pytest.approx([2, 2 - 0.4, 1, 2])
    assert rewards_of_user_0(Boredom(0.4, 1), [0, 0, 0])[2] == pytest.approx(2 - 0.4 * 1.5)


def test_a_user_leaves_once_satisfaction_is_low():
    # Item 2 gives half of the best, so satisfaction goes 1, 0.75, 0.625, 0.5625.
    assert rewards_of_user_0(Churn(0.6, rate=0.5), [2, 2, 2, 0, 0]) == [1, 1, 1, 0, 0]
    assert rewards_of_user_0(Churn(0.6, rate=0.5), [2, 2, 0, 2, 0]) == [1, 1, 2, 1, 2]


def test_a_creator_leaves_at_the_end_of_a_lean_period():
    env = PopularityBiasEnv(world=TWO_GENRES, dynamics=Creators(2, period=4, min_selections=2))
    env.reset(seed=0)
    seen = [env.step([item])[0]["available"].tolist() for item in (0, 1, 2, 3, 0, 0, 0, 1, 0)]
    assert seen == [[1, 1, 1, 1]] * 7 + [[1, 0, 1, 0]] * 2


def test_a_recommender_meets_users_and_items_that_it_has_never_seen():
    logs = []

    class Counts(Recommender):
        refit_every = 100

        def fit(self, log):
            logs.append(log)

        def score(self, user):
            return self.rng.random(40)

    world = make_world("returning", n_items=40, n_users=20, horizon=400)
    episode = run_episode(Counts(), world, 0, dynamics=Releases(0.5, 0.25))
    first, last = logs[0], logs[-1]
    assert (len(set(first.user)), len(set(last.user)) > 10) == (5, True)
    assert len(set(first.item)) <= 20 < 30 < len(set(last.item))
    assert first.selection_counts.sum() == episode.history.selected.sum()
    is_empty = (episode.slate < 0).all(1)
    assert is_empty[:100].mean() > 0.5 > is_empty[300:].mean()


def test_the_refusals_of_turnover_with_known_users_lead_to_releases():
    for keywords in ({"observe": "ids"}, {"n_users": 9}):
        with pytest.raises(ValueError, match='dynamics="releases"'):
            make_world("trending", **keywords)
    way_out = {"observe": "ids", "n_users": 9, "item_lifetime": np.inf, "dynamics": "releases"}
    assert "available" in PopularityBiasEnv("trending", **way_out).reset(seed=0)[0]


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("ranker", [RandomRanker, QPRanker])
def test_rankers_run_under_each(name, ranker):
    world = make_world("confounded", n_users=5, n_items=10, horizon=40)
    episode = run_episode(ranker(), world, 0, dynamics=name)
    assert np.isfinite(episode.regret).all()
    assert episode.selected.any()


def test_two_combine_by_inheritance():
    class Both(Churn, Boredom):
        pass

    assert rewards_of_user_0(Both(0.95, rate=1), [0, 2, 0]) == [2, 1, 0]
    assert rewards_of_user_0(Both, [0, 0]) == pytest.approx([2, 1.8])
