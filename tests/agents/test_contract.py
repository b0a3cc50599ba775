"""What holds for every registered ranker."""

import copy
from importlib.metadata import entry_points

import gymnasium as gym
import numpy as np
import pytest

from popbias_gym import SCENARIOS, PopularityBiasEnv, World
from popbias_gym.ranking.episode import run_episode
from popbias_gym.ranking.ranker import start_episode

# "sb3" needs a trained model. It has tests of its own, as the recommenders have.
RANKERS = {
    point.name: point.load()
    for point in entry_points(group="popbias_gym.rankers")
    if point.name != "sb3" and not point.load().needs_ids
}
# Rankers that need one score for each item, and must say so where there is none.
ONE_SCORE = ("myopic", "click-myopic", "planner")


def table_world(theta, scale=1.0, **keywords):
    quality, popularity = np.random.default_rng(0).random((2, 3, 5, 2)) * scale
    return {"world": World.from_arrays(quality, popularity, theta, [1, 1], **keywords)}


SMALL = {"scenario": "confounded", "n_items": 5, "n_features": 2, "popularity_increment": 1}
WORLDS = {
    **{name: {"scenario": name} for name in SCENARIOS},
    "returning": {"scenario": "returning", "observe": "both", "n_items": 30},
    "used up": {
        "scenario": "returning",
        "observe": "both",
        "n_items": 12,
        "n_users": 2,
        "intercept": 0,
    },
    "per position": {**SMALL, "parameters": "per_position"},
    "slate": {**SMALL, "parameters": "slate"},
    "skill and utility": {**SMALL, "skill_gain": 1, "popularity_utility": 0.5},
    "unequal widths": {**SMALL, "n_popularity_features": 5},
    "no features": {"n_features": 0},
    "no quality features": {"n_features": 0, "n_popularity_features": 2},
    "N = M": {**SMALL, "slate_size": 5},
    "one item": {**SMALL, "n_items": 1, "slate_size": 1},
    "no growth": {**SMALL, "popularity_increment": 0},
    "all zero": table_world([1, 1], scale=0),
    "never selects": table_world([-1000, -1000]),
    "±1000": table_world([1000, -1000], popularity_increment=1),
    "huge features": table_world([1, -1], scale=1e8, popularity_increment=1e8),
    "extreme rank bias": {**SMALL, "rank_bias": [1000, -1000, 0]},
}

pytestmark = [
    pytest.mark.parametrize("name", RANKERS),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]


def slates(played):
    return [slate.tolist() for _, slate, _ in played]


@pytest.mark.parametrize("world", WORLDS)
def test_it_gives_valid_slates_and_stays_finite(name, world, play):
    env = PopularityBiasEnv(**WORLDS[world], on_duplicate="raise")
    if name in ONE_SCORE and env.problem.parameters != "shared":
        with pytest.raises(ValueError, match="one score for each item"):
            RANKERS[name](env)
        return
    ranker = RANKERS[name](env)
    played, _ = play(ranker, env, env.reset(seed=0)[0], 120)
    regret = [info["regret"] for *_, info in played]
    assert np.isfinite(regret).all()
    if name == env.world.comparator:
        assert not any(regret)
    if hasattr(ranker, "estimates"):
        assert np.isfinite(ranker.estimates(played[-1][0])).all()


@pytest.mark.parametrize("world", ["confounded", "trending", "skill and utility", "cascade"])
def test_it_plays_an_episode_as_a_subclass_does_whose_rounds_are_copied_and_checked(name, world):
    class Keeping(RANKERS[name]):
        def rank(self, context):
            kept.append(context)
            return super().rank(context)

    keywords = WORLDS.get(world, {**SMALL, "choice": "cascade"})
    world, kept = PopularityBiasEnv(**keywords, horizon=80).world, []
    own, theirs = (run_episode(made(), world, 0) for made in (RANKERS[name], Keeping))
    np.testing.assert_array_equal(own.slate, theirs.slate)
    assert not kept[0].selection_counts.any()
    assert kept[-1].selection_counts.any()


def test_reset_forgets_and_the_seed_decides(name, play):
    env, ranker, runs = PopularityBiasEnv(**SMALL), RANKERS[name](), []
    for _ in range(2):
        start_episode(ranker, env.world, np.random.default_rng(1))
        runs.append(slates(play(ranker, env, env.reset(seed=0)[0], 60)[0]))
    assert runs[0] == runs[1]


def test_only_the_oracles_hold_the_truth(name):
    class Trap:
        def __deepcopy__(self, memo):
            raise LookupError

    env = PopularityBiasEnv()
    vars(env.world)["trap"] = Trap()
    ranker = RANKERS[name](env)
    if name in ("quality", *ONE_SCORE):
        with pytest.raises(LookupError):
            copy.deepcopy(ranker)
    else:
        assert copy.deepcopy(ranker).problem.n_items == 50


def test_predict_is_rank_and_update_over_several_episodes(name, play):
    env = PopularityBiasEnv(**SMALL)
    direct, predicting = RANKERS[name](env, seed=3), RANKERS[name](env, seed=3)
    for seed in (0, 1):
        direct.reset(direct.problem, direct.rng)
        expected = slates(play(direct, env, env.reset(seed=seed)[0], 40)[0])
        observation, _ = env.reset(seed=seed)
        for slate in expected:
            action, _ = predicting.predict(observation)
            assert action.tolist() == slate
            observation = env.step(action)[0]


def test_predict_keeps_a_learner_for_each_env_of_a_batch(name):
    def first_envs_slates(seeds):
        envs = gym.make_vec("PopularityBias-v0", len(seeds), **SMALL)
        ranker, (observation, _), shown = RANKERS[name](envs), envs.reset(seed=seeds), []
        for _ in range(40):
            observation = envs.step(ranker.predict(observation)[0])[0]
            shown.append(observation["slate"][0].tolist())
        return shown

    assert first_envs_slates([0]) == first_envs_slates([0, 1, 2])


def test_predict_without_a_problem_says_how_to_give_one(name):
    with pytest.raises(ValueError, match=r"Ranker\(env\)"):
        RANKERS[name]().predict(PopularityBiasEnv().reset()[0])
