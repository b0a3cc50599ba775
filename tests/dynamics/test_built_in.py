"""Each built-in dynamics does what it says, on worlds small enough to follow by hand."""

import json

import numpy as np
import pytest

from agents import QPRanker, RandomRanker
from popbias_gym import PopularityBiasEnv, Recommender, World, make_world
from popbias_gym.dynamics import (
    Boredom,
    Churn,
    Creators,
    Ecosystem,
    Fatigue,
    Releases,
    Retention,
    TasteDrift,
)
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


RELEASED = {"churn": Churn(0.9, 0.5), "creators": Creators(4, 10, 2)}


@pytest.mark.parametrize("name", ["taste-drift", "boredom", "churn", "creators", "releases"])
def test_released_dynamics_keep_their_trajectories_spaces_and_info(name, fixtures):
    golden = json.loads((fixtures / "trajectories-dynamics.json").read_text())[name]
    sizes = {"n_users": 4, "n_items": 8, "horizon": 40, "world_seed": 1000}
    env = PopularityBiasEnv("confounded", **sizes, dynamics=RELEASED.get(name, name))
    env.reset(seed=1000)
    steps = [env.step((t + np.arange(3)) % 8) for t in range(40)]
    assert sorted(env.observation_space) == golden["observation"]
    assert (sorted(steps[0][4]), env.world.fingerprint) == (golden["info"], golden["fingerprint"])
    assert [step[0]["selection"] for step in steps] == golden["selection"]
    assert [step[4]["regret"] for step in steps] == pytest.approx(golden["regret"], abs=1e-11)


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_measures_something_that_changes(name):
    world = make_world("confounded", n_users=5, n_items=20, horizon=60)
    harsh = {**RELEASED, "ecosystem": Ecosystem(4, 10, 2), "fatigue": Fatigue(limit=1)}
    harsh["retention"] = Retention(goodwill=0, rate=1)
    episode = run_episode(RandomRanker(), world, 0, dynamics=harsh.get(name, name))
    assert episode.measurements
    assert all(np.ptp(curve) for curve in episode.measurements.values())


def test_an_ecosystem_shows_each_creators_audience_so_far():
    env = PopularityBiasEnv(world=TWO_GENRES, dynamics=Ecosystem(2, period=4, min_selections=2))
    env.reset(seed=0)
    third, fourth = [env.step([item])[0] for item in (0, 1, 2, 0)][2:]
    assert (third["audience"].tolist(), third["period_gone"]) == ([1, 0.5, 1, 0.5], 0.75)
    assert (fourth["audience"].any(), fourth["available"].tolist()) == (False, [1, 0, 1, 0])


def test_a_user_tires_of_a_topic_for_some_of_their_own_visits():
    fatigue = Fatigue(n_topics=2, limit=1.7, half_life=1, rest=2, overexposure=0)
    # Items 0 and 2 share a topic, whose wear goes 1, 1.5, 1.75.
    assert rewards_of_user_0(fatigue, [0, 2, 0, 0, 1, 0]) == [2, 1, 2, -1, 2, 2]
    assert rewards_of_user_0(fatigue, [0, 0, 1, 0, 0]) == [2, 2, 2, 2, 2]


def test_a_user_leaves_once_the_average_gain_is_negative():
    world = World.from_scores([[2, -2]], slate_size=1, intercept=50)
    env = PopularityBiasEnv(world=world, dynamics=Retention(goodwill=3, rate=0.5))
    env.reset(seed=0)
    # Satisfaction goes 0.5, 1.25, −0.375.
    assert [env.step([item])[1] for item in (1, 0, 1, 0)] == [-2, 2, -2, 0]


def test_what_retention_shows_holds_the_hidden_satisfaction():
    env = PopularityBiasEnv("retention", n_users=3)
    env.reset(seed=0)
    for t in range(40):
        seen = env.step((t + np.arange(3)) % 50)[0]
        consumed = np.concatenate([seen[f"consumed_{k}"] for k in range(4)])
        hidden = env.dynamics.satisfaction[seen["user"]]
        assert seen["goodwill"] + consumed @ env.world.theta == pytest.approx(hidden, abs=1e-5)
    assert np.ptp(env.dynamics.satisfaction)
