import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import TRPO
from stable_baselines3 import A2C, PPO

import popbias_gym
from agents.sb3 import PopularityBiasVecEnv, SB3Ranker, SlatePolicy
from popbias_gym.envs.wrappers import ScaledCounts, ScoreActions, SelectionsOnly


def regret_removed(model, **world):
    rankers = {"model": SB3Ranker(model), "random": "random"}
    results = popbias_gym.benchmark(rankers, seeds=[500], horizon=300, progress=False, **world)
    trained, random = results.summary["regret"]
    return 1 - trained / random


def scores_and_value(policy, observation):
    with torch.no_grad():
        tensors, _ = policy.obs_to_tensor(observation)
        scores = policy.get_distribution(tensors).scores[0].numpy()
        return scores, policy.predict_values(tensors).item()


def test_ppo_learns_on_50_items_and_then_ranks_500():
    world = {"scenario": "confounded", "world_seed": 1}
    envs = PopularityBiasVecEnv(32, **world)
    settings = {"n_steps": 32, "batch_size": 256, "n_epochs": 2, "learning_rate": 0.003}
    model = PPO(SlatePolicy, envs, gamma=0.0, seed=0, **settings).learn(6_000)
    assert regret_removed(model, **world) > 0.9
    with pytest.warns(UserWarning, match="trained"):
        assert regret_removed(model, n_items=500, **world) > 0.9


def test_a2c_learns():
    world = {"scenario": "confounded", "world_seed": 2}
    model = A2C(SlatePolicy, PopularityBiasVecEnv(32, **world), gamma=0.0, seed=0).learn(6_000)
    assert regret_removed(model, **world) > 0.8


def test_the_same_seed_trains_the_same_weights(make, ppo):
    first, second, other = (ppo(make(), seed=s).learn(32).policy for s in (1, 1, 2))
    assert np.array_equal(first.parameters_to_vector(), second.parameters_to_vector())
    assert not np.array_equal(first.parameters_to_vector(), other.parameters_to_vector())


def test_reordering_items_reorders_the_scores_and_keeps_the_value(make, ppo):
    policy = ppo(make()).learn(32).policy
    observation, _ = make().reset(seed=0, options={"selection_counts": np.arange(6)})
    order = [3, 0, 5, 1, 4, 2]
    shuffled = {
        key: observation[key].reshape(6, -1)[order].ravel()
        for key in ("quality_features", "popularity_features", "selection_counts")
    }
    scores, value = scores_and_value(policy, observation)
    assert np.ptp(scores) > 0.01
    assert scores_and_value(policy, shuffled)[0] == pytest.approx(scores[order], abs=1e-6)
    assert scores_and_value(policy, shuffled)[1] == pytest.approx(value, abs=1e-6)


def test_sampled_slates_are_distinct_and_evaluate_to_their_own_log_probability(make, ppo):
    policy = ppo(make()).learn(32).policy
    envs = gym.make_vec("PopularityBias-v0", 64, n_items=4, n_features=2)
    tensors, _ = policy.obs_to_tensor(envs.reset(seed=0)[0])
    slates, values, log_prob = policy(tensors)
    assert all(len(set(slate)) == 3 for slate in slates.tolist())
    again = policy.evaluate_actions(tensors, slates.float())
    assert torch.equal(again[0], values)
    assert torch.equal(again[1], log_prob)


def test_weights_move_to_an_env_with_more_items_and_scaled_counts(make, ppo):
    trained, larger = ppo(make()).learn(32), ppo(ScaledCounts(make(n_items=40)))
    larger.set_parameters(trained.get_parameters())
    start = {"seed": 0, "options": {"selection_counts": np.arange(40)}}
    raw = scores_and_value(trained.policy, make(n_items=40).reset(**start)[0])
    scaled = scores_and_value(larger.policy, ScaledCounts(make(n_items=40)).reset(**start)[0])
    assert scaled[0] == pytest.approx(raw[0], abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "wrapper", "net_arch"),
    [
        ({"slate_size": 6}, gym.Wrapper, []),
        ({"slate_size": 1, "n_popularity_features": 0}, gym.Wrapper, [8, 4]),
        ({"n_features": 0}, gym.Wrapper, {"pi": [4]}),
        ({}, SelectionsOnly, None),
    ],
)
def test_unusual_shapes_train_to_finite_weights(make, ppo, keywords, wrapper, net_arch):
    model = ppo(wrapper(make(**keywords)), ent_coef=0.1, policy_kwargs={"net_arch": net_arch})
    before = model.policy.parameters_to_vector()
    after = model.learn(32).policy.parameters_to_vector()
    assert np.isfinite(after).all()
    assert not np.array_equal(before, after)


@pytest.mark.parametrize("wrapper", [ScoreActions, gym.wrappers.FlattenObservation])
def test_other_spaces_are_refused(make, ppo, wrapper):
    with pytest.raises(ValueError, match="MultiInputPolicy"):
        ppo(wrapper(make()))


def test_observations_it_cannot_rank_are_refused(make, ppo):
    model = ppo(make())
    with pytest.raises(ValueError, match="trained with 2 for each"):
        model.predict(make(n_features=3).reset()[0])
    with pytest.raises(ValueError, match="slate_size=3 exceeds n_items=2"):
        model.predict(make(n_items=2, slate_size=1).reset()[0])
    with pytest.raises(ValueError, match="dict observation"):
        model.predict(np.zeros(6))


RESUME = """
import json, sys
import gymnasium as gym
from stable_baselines3 import PPO

env = gym.make("popbias_gym:PopularityBias-v0", **json.loads(sys.argv[2]))
model = PPO.load(sys.argv[1], env=env)
print(json.dumps(model.policy.parameters_to_vector().tolist()))
model.learn(48, reset_num_timesteps=False).save(sys.argv[1])
"""


def test_a_model_resumes_in_another_process_at_another_horizon(make, ppo, small, tmp_path):
    model, path = ppo(make()).learn(32), tmp_path / "model.zip"
    model.save(path)
    command = [sys.executable, "-c", RESUME, path, json.dumps({**small, "horizon": 45})]
    loaded = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    assert loaded == model.policy.parameters_to_vector().tolist()
    resumed = PPO.load(path)
    assert resumed.num_timesteps == 80
    assert resumed.ep_info_buffer[-1]["l"] == 45
    assert resumed.policy.parameters_to_vector().tolist() != loaded


def test_a_policy_saves_and_loads_alone(make, ppo, tmp_path):
    policy = ppo(make(), policy_kwargs={"net_arch": [5]}).learn(16).policy
    policy.save(tmp_path / "policy.pt")
    loaded = SlatePolicy.load(tmp_path / "policy.pt")
    assert np.array_equal(loaded.parameters_to_vector(), policy.parameters_to_vector())


def test_a_model_of_format_1_scores_and_ranks_as_it_did(fixtures, make):
    path = fixtures / "slate_policy_v1.zip"
    then = json.loads(path.with_suffix(".json").read_text())
    observation = {key: np.array(value) for key, value in then["observation"].items()}
    model = PPO.load(path, env=make())
    scores, value = scores_and_value(model.policy, observation)
    assert scores == pytest.approx(then["scores"], abs=1e-5)
    assert value == pytest.approx(then["value"], abs=1e-5)
    assert model.learn(16, reset_num_timesteps=False).num_timesteps > then["steps"]

    ranker = SB3Ranker(path, make())
    assert (ranker.note, ranker.trained_on) == (then["note"], then["trained_on"])
    assert ranker.rank(popbias_gym.Context.from_observation(observation)).tolist() == then["slate"]


def test_a_newer_format_is_refused(make, ppo, tmp_path):
    model = ppo(make())
    model.policy.format += 1
    model.save(tmp_path / "model.zip")
    for load in (PPO.load, SB3Ranker):
        with pytest.raises(ValueError, match=r"format 5.*upgrade popbias-gym"):
            load(tmp_path / "model.zip")


def test_the_second_format_loads_and_reads_every_new_key(fixtures):
    path = fixtures / "slate_policy_v2.zip"
    then, policy = json.loads(path.with_suffix(".json").read_text()), PPO.load(path).policy
    observation = {key: np.array(value) for key, value in then["observation"].items()}
    assert scores_and_value(policy, observation)[0] == pytest.approx(then["scores"], abs=1e-5)
    for key in ("recent_selections", "item_age", "item_features"):
        changed, _ = scores_and_value(policy, {**observation, key: observation[key] + 1})
        assert changed != pytest.approx(then["scores"], abs=1e-5)


def test_trpo_improves_it_within_its_trust_region(make):
    model = TRPO(SlatePolicy, make(), n_steps=256, batch_size=256, gamma=0.0, seed=0).learn(256)
    logged = model.logger.name_to_value
    assert logged["train/is_line_search_success"] == 1
    assert 0 < logged["train/kl_divergence_loss"] <= model.target_kl
    assert logged["train/policy_objective"] > 0


def test_stacked_frames_are_refused(make, ppo):
    with pytest.raises(ValueError, match="remove the wrapper that stacks frames"):
        ppo(gym.wrappers.FrameStackObservation(make(), 3))
