"""Stable-Baselines3's own tools, on the env and on rankers."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor

import popbias_gym
from agents import QPRanker, QualityRanker
from agents.sb3 import PopularityBiasVecEnv, SB3Ranker, WelfareCallback
from popbias_gym import Context
from popbias_gym.envs.wrappers import DiscreteSlates, ScaledCounts, ScoreActions, SelectionsOnly
from popbias_gym.ranking.ranker import start_episode

ID = "popbias_gym:PopularityBias-v0"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", popbias_gym.SCENARIOS)
def test_check_env_has_no_warning_for_any_scenario(scenario):
    check_env(gym.make(ID, scenario=scenario, render_mode="ansi"), skip_render_check=False)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [n for n in gym.registry if n.startswith("PopularityBias-")])
def test_check_env_has_no_warning_for_any_id(name):
    check_env(gym.make(name))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrapper", [DiscreteSlates, ScaledCounts, ScoreActions, SelectionsOnly])
def test_check_env_has_no_warning_for_any_wrapper(make, wrapper):
    check_env(wrapper(make()))


def test_subprocess_envs_train_and_eval_callback_saves_a_model_that_ranks(
    make, ppo, small, tmp_path
):
    envs = make_vec_env(ID, 1, env_kwargs=small, vec_env_cls=SubprocVecEnv)
    judge = VecMonitor(PopularityBiasVecEnv(2, **small))
    evaluation = EvalCallback(judge, n_eval_episodes=2, eval_freq=16, best_model_save_path=tmp_path)
    try:
        with pytest.warns(UserWarning, match="not of the same type"):
            model = ppo(envs, "MultiInputPolicy").learn(32, [WelfareCallback(), evaluation])
    finally:
        envs.close()
    assert np.isfinite(evaluation.best_mean_reward)
    for source in (model, tmp_path / "best_model.zip"):
        assert SB3Ranker(source).trained_on == make().unwrapped.world.fingerprint


def own_loop(ranker_class, env, seed, episodes):
    """The returns of a ranker that is driven through `rank` and `update`."""
    ranker, returns = ranker_class(), []
    for episode in range(episodes):
        observation, _ = env.reset(seed=None if episode else seed)
        start_episode(ranker, env.unwrapped.world, ranker.rng)
        total, truncated = 0.0, False
        while not truncated:
            context = Context.from_observation(observation)
            observation, reward, _, truncated, _ = env.step(ranker.rank(context))
            selection = int(observation["selection"])
            ranker.update(context, observation["slate"], selection if selection < 6 else None)
            total += reward
        returns.append(total)
    return returns


@pytest.mark.parametrize("ranker_class", [QPRanker, QualityRanker])
@pytest.mark.parametrize("resample_world", [False, True])
@pytest.mark.parametrize(("native", "n_envs"), [(False, 1), (False, 3), (True, 3)])
def test_evaluate_policy_returns_what_our_own_loop_does(
    make, small, ranker_class, resample_world, native, n_envs
):
    keywords = {
        **small,
        "horizon": 150,
        "popularity_increment": 1,
        "resample_world": resample_world,
    }
    if native:
        envs = VecMonitor(PopularityBiasVecEnv(n_envs, seed=10, **keywords))
    else:
        envs = make_vec_env(ID, n_envs, seed=10, env_kwargs=keywords)
    returns, _ = evaluate_policy(ranker_class(envs), envs, 2 * n_envs, return_episode_rewards=True)
    expected = [own_loop(ranker_class, make(**keywords), 10 + i, 2) for i in range(n_envs)]
    assert returns == pytest.approx(np.ravel(expected, order="F"), abs=1e-3)


WITHOUT_EXTRA = """
import sys
sys.modules.update(torch=None, stable_baselines3=None)
import agents, popbias_gym.envs.vector, popbias_gym.envs.wrappers
print("the rest imports")
import agents.sb3
"""


def test_without_the_extra_importing_gives_the_install_command():
    run = subprocess.run([sys.executable, "-c", WITHOUT_EXTRA], capture_output=True, text=True)
    assert run.stdout == "the rest imports\n"
    assert run.stderr.endswith('pip install "popbias-gym[rl]"\n')
