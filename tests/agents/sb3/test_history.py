import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from agents.sb3 import Beliefs, PopularityBiasVecEnv, SB3Ranker, WelfareCallback

FIRST = "confounded (n_features=2, n_items=6, world_seed=0) with reward=utility"
SECOND = "confounded (n_features=2, n_items=6, world_seed=1) with reward=click"
UNKNOWN = "an unknown world and reward"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.zip"


def story(model, path=None):
    """Where the ranker says that it was trained; through a file, if one is given."""
    if path:
        model.save(path)
    ranker = SB3Ranker(path or model)
    return ranker.note.split("steps, on ")[1], ranker.trained_on


def test_a_plain_save_keeps_the_world_and_the_reward(make, ppo, small, path):
    model = ppo(PopularityBiasVecEnv(2, **small), n_epochs=3).learn(64)
    assert story(model, path) == story(model) == (FIRST, make().unwrapped.world.fingerprint)


def test_an_env_that_was_only_attached_does_not_count(make, ppo, path):
    ppo(make()).learn(16).save(path)
    model = PPO.load(path, env=make(world_seed=1, reward="click"))
    assert story(model)[0] == story(model, path)[0] == FIRST


def test_attaching_more_envs_is_not_taken_for_more_training(make, ppo, path):
    ppo(make()).learn(16).save(path)
    assert story(PPO.load(path, env=DummyVecEnv([make] * 4)), path)[0] == FIRST


@pytest.mark.parametrize("reset_num_timesteps", [True, False])
@pytest.mark.parametrize("first_recorded", [True, False])
@pytest.mark.parametrize("second_recorded", [True, False])
def test_training_resumed_elsewhere_is_named_or_called_unknown(
    make, ppo, path, reset_num_timesteps, first_recorded, second_recorded
):
    ppo(make()).learn(16, [WelfareCallback()] * first_recorded).save(path)
    model = PPO.load(path, env=make(world_seed=1, reward="click"))
    model.learn(16, [WelfareCallback()] * second_recorded, reset_num_timesteps=reset_num_timesteps)
    both, partly = (f"{FIRST} and on {SECOND}", "several"), (f"{FIRST} and on {UNKNOWN}", "unknown")
    assert story(model) == both
    assert story(model, path) == (both if second_recorded else partly)


def test_envs_in_different_worlds_are_all_recorded(make, ppo, path):
    envs = DummyVecEnv([make, make, lambda: make(world_seed=1, reward="click")])
    model = ppo(envs).learn(16, WelfareCallback())
    assert story(model, path) == (f"{FIRST} and on {SECOND}", "several")


def test_resampled_worlds_match_no_one_world(make, ppo, path):
    text, trained_on = story(ppo(make(resample_world=True)).learn(16), path)
    assert "resample_world=True" in text
    assert trained_on == "several"


def test_a_model_without_any_record_says_so(make, ppo, path):
    env = make()
    del env.action_space.popbias_origin
    assert story(ppo(env).learn(16), path) == (UNKNOWN, "unknown")


@pytest.mark.parametrize("recorded", [True, False])
def test_a_newer_record_is_refused(make, ppo, path, recorded):
    model = ppo(make()).learn(16, [WelfareCallback()] * recorded)
    (model.popbias_training if recorded else model.action_space.popbias_origin)["version"] = 2
    with pytest.raises(ValueError, match=r"format 2.*upgrade popbias-gym"):
        story(model, path)


def test_a_wrapper_that_may_change_the_reward_is_noted(make, ppo, small, path):
    changed = f"{FIRST}, behind a wrapper that may change it"
    for env, ending in (
        (gym.wrappers.TransformReward(make(), lambda reward: -reward), changed),
        (Beliefs(PopularityBiasVecEnv(**small), bonus=1.0), f"{changed}, behind Beliefs"),
        (VecNormalize(DummyVecEnv([make]), norm_obs=False), FIRST),
    ):
        ppo(env).learn(16, WelfareCallback()).save(path)
        assert SB3Ranker(path).note.endswith(f"on {ending}")
