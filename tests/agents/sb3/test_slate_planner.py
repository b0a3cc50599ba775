import io
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents.sb3 import PopularityBiasVecEnv, SB3Ranker, SlatePlanner, WelfareCallback
from agents.sb3.experience import Reservoir
from agents.sb3.planner_policy import UserModel
from popbias_gym import PopularityBiasEnv, make_world
from popbias_gym.envs.wrappers import FloatBoxes, ScaledCounts, ScoreActions, SelectionsOnly
from popbias_gym.ranking.episode import run_episode

SMALL = {"scenario": "trending", "n_items": 8, "n_features": 2, "horizon": 30}
BY_POSITION = {"choice": "position", "candidates": 4}
CASCADE = {
    **{"scenario": "confounded", "choice": "cascade"},
    **{"n_users": 2, "repeats": False, "observe": "both"},
}
# Popularity builds and fades within a short episode.
BRISK = {
    **{"scenario": "trending", "n_items": 30, "n_features": 2, "horizon": 300},
    **{"popularity_half_life": 15, "popularity_increment": 1.5, "item_lifetime": 600},
}


def quick(env, steps=64, **options):
    return SlatePlanner(env, seed=0, gradient_steps=2, **options).learn(steps)


def play(model, env, seed):
    (observation, _), rewards, truncated = env.reset(seed=seed), [], False
    while not truncated:
        observation, reward, _, truncated, info = env.step(model.predict(observation)[0])
        rewards.append(reward)
        assert not info["repaired"]
    return rewards


def test_it_learns_to_beat_the_myopic_oracle_only_with_a_discount():
    gains = {}
    for gamma in (0.0, 0.995):
        model = SlatePlanner(PopularityBiasVecEnv(32, **BRISK), gamma=gamma, seed=0).learn(10_000)
        envs, welfare, regret = PopularityBiasVecEnv(48, seed=100, **BRISK), 0.0, 0.0
        observations = envs.reset()
        for _ in range(300):
            observations, _, _, infos = envs.step(model.predict(observations)[0])
            welfare += sum(info["expected_utility"] for info in infos)
            regret += sum(info["regret"] for info in infos)
        gains[gamma] = welfare / (welfare + regret)
    assert 0.85 < gains[0.0] < 1.05
    assert gains[0.995] > 1.12
    assert model._turnover.decay == pytest.approx(2 ** (-1 / 15), rel=1e-6)
    assert 1 / (1 - model._turnover.survival) == pytest.approx(600, rel=0.15)


@pytest.mark.parametrize("keywords", [{}, {**BY_POSITION, "candidates": 7}, CASCADE])
def test_the_model_of_choice_has_the_envs_chances(keywords):
    env = PopularityBiasEnv(**{**SMALL, **keywords}, intercept=0, reward="expected_utility")
    choice = env.problem.choice
    observation, _ = env.reset(seed=0)
    slate = np.flatnonzero(observation.get("available", np.ones(8)))[:3]
    features = (
        observation[f"{kind}_features"].reshape(8, -1) for kind in ("quality", "popularity")
    )
    quality = torch.tensor(env.world.scores(*features)[0][slate], dtype=torch.float32)
    users, problem = UserModel(1, 3, choice).requires_grad_(False), env.problem
    effects = np.log(problem.examination) if choice == "position" else problem.rank_bias
    users.position_effect[:] = torch.tensor(effects)
    [chances] = users.chances(quality[None], torch.ones(1, 3, dtype=torch.bool))
    assert (chances @ quality).item() == pytest.approx(env.step(slate)[1], abs=1e-6)
    for ours, true in zip(users.choice_model(), problem.choice_model, strict=True):
        assert ours == pytest.approx(true)


@pytest.mark.parametrize(
    ("keywords", "wrappers"),
    [
        ({**BY_POSITION, "reward": "click"}, [FloatBoxes]),
        ({"reward": "expected_utility", "item_lifetime": 3}, [ScaledCounts]),
        (CASCADE, []),
    ],
)
def test_a_saved_model_plays_alike_through_predict_and_as_a_ranker(keywords, wrappers, tmp_path):
    env = PopularityBiasEnv(**{**SMALL, **keywords})
    paid_in_utility = PopularityBiasEnv(world=env.world)
    for wrapper in wrappers:
        env, paid_in_utility = wrapper(env), wrapper(paid_in_utility)
    model = quick(env)
    assert all(weights.isfinite().all() for weights in model.policy.parameters())
    model.save(tmp_path / "model")
    rewards, world = play(model, env, 5), env.unwrapped.world
    assert play(SlatePlanner.load(tmp_path / "model"), env, 5) == rewards
    ranker = SB3Ranker(tmp_path / "model.zip")
    assert ranker.trained_on == world.fingerprint
    assert run_episode(ranker, world, 5).reward == pytest.approx(play(model, paid_in_utility, 5))


def test_a_seed_repeats_training_and_a_loaded_model_trains_on():
    first, second = (quick(PopularityBiasVecEnv(4, **SMALL)) for _ in range(2))
    for pair in zip(first.policy.parameters(), second.policy.parameters(), strict=True):
        assert torch.equal(*pair)
    first.save(file := io.BytesIO())
    loaded = SlatePlanner.load(file, env=PopularityBiasVecEnv(2, **SMALL))
    assert loaded.learn(16, reset_num_timesteps=False).num_timesteps == 80
    assert not torch.equal(loaded.policy.users.linear.weight, first.policy.users.linear.weight)


def test_it_logs_and_serves_sb3s_callbacks(tmp_path):
    envs, judge = (VecMonitor(PopularityBiasVecEnv(4, **SMALL)) for _ in range(2))
    model = SlatePlanner(envs, seed=0, gradient_steps=2, tensorboard_log=str(tmp_path))
    evaluation = EvalCallback(judge, n_eval_episodes=4, eval_freq=32, verbose=0)
    model.learn(128, [WelfareCallback(), evaluation, CheckpointCallback(32, str(tmp_path))])
    [events] = tmp_path.glob("SlatePlanner_1/events.*")
    tags = set(EventAccumulator(str(events)).Reload().Tags()["scalars"])
    assert tags > {"train/price_loss", "popbias/welfare", "eval/mean_reward", "rollout/ep_rew_mean"}
    assert SlatePlanner.load(tmp_path / "rl_model_128_steps.zip").num_timesteps == 128
    assert model.learn(128, lambda *_: False).num_timesteps == 4


@pytest.fixture
def stored(fixtures):
    return fixtures / "slate_planner_v1.zip"


def test_the_first_format_loads_and_ranks_as_it_did(stored):
    then = json.loads(stored.with_suffix(".json").read_text())
    model = SlatePlanner.load(stored)
    items, _ = model.policy.read(then["observation"])
    with torch.no_grad():
        assert model.policy.prices(items)[0].tolist() == pytest.approx(then["prices"], abs=1e-4)
    assert model.predict(then["observation"])[0].tolist() == then["slate"]


@pytest.mark.parametrize("n_items", [3, 200])
def test_it_takes_any_number_of_items(stored, n_items):
    env = PopularityBiasEnv(**{**SMALL, "n_items": n_items})
    rewards = play(SlatePlanner.load(stored), env, 0)
    assert run_episode(SB3Ranker(stored), env.world, 0).reward == pytest.approx(rewards)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scenario": "confounded"}, "item_features.*set popularity_half_life"),
        ({"choice": "cascade"}, "choice='softmax'"),
        ({"slate_size": 2}, "slate_size=3"),
    ],
)
def test_the_ranker_refuses_a_world_unlike_that_of_training(stored, keywords, message):
    with pytest.raises(ValueError, match=message):
        SB3Ranker(stored).check_problem(make_world(**{**SMALL, **keywords}).problem)


def test_other_files_are_refused(stored, fixtures, tmp_path):
    whole, model = stored.read_bytes(), SlatePlanner.load(stored)
    (tmp_path / "flipped.zip").write_bytes(
        whole[:9_000] + bytes([whole[9_000] ^ 1]) + whole[9_001:]
    )
    model.policy.format += 2
    model.save(tmp_path / "newer.zip")
    for path, message in (
        (tmp_path / "flipped.zip", "damaged"),
        (tmp_path / "newer.zip", "format 3.*upgrade popbias-gym"),
        (fixtures / "slate_policy_v1.zip", "not a SlatePlanner"),
    ):
        with pytest.raises(ValueError, match=message):
            SlatePlanner.load(path)
    with pytest.raises(ValueError, match="learn needs an env"):
        model.learn(1)


def test_envs_and_settings_that_it_cannot_use_are_refused():
    env = PopularityBiasEnv(**SMALL)
    for bad, message in (
        (gym.make("CartPole-v1"), "needs a PopularityBias env"),
        (ScoreActions(env), "MultiDiscrete"),
        (SelectionsOnly(env), "quality features"),
        (VecNormalize(PopularityBiasVecEnv(**SMALL), norm_obs=False), "remove the VecNormalize"),
    ):
        with pytest.raises(ValueError, match=message):
            quick(bad)
    with pytest.raises(ValueError, match="gamma=1"):
        SlatePlanner(env, gamma=1)
    observation = {**env.reset(seed=0)[0], "recent_selections": np.full(8, np.nan)}
    with pytest.raises(ValueError, match="NaN"):
        SlatePlanner(env).predict(observation)


def test_the_reservoir_keeps_early_and_late_rows_alike():
    reservoir = Reservoir(1_000, np.random.default_rng(0))
    for rows in torch.arange(10_000).split(70):
        reservoir.add((rows, -rows))
    kept, negated = reservoir.sample(20_000)
    assert torch.equal(kept, -negated)
    assert np.histogram(kept.unique(), 4, (0, 10_000))[0] == pytest.approx(250, abs=45)
