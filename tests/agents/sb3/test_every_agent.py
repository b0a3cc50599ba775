"""What all the built-in agents promise, checked on models from their trainers."""

import json
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback

from agents.sb3 import SB3Ranker, SlatePlanner, SlateQ, TopKReinforce
from popbias_gym import Dynamics, PopularityBiasEnv, World
from popbias_gym.envs.wrappers import ScoreActions
from popbias_gym.ranking.episode import run_episode
from popbias_gym.ranking.trainers import load_trainer

AGENTS = ["ppo", "slateq", "reinforce", "sac", "slate-planner"]
QUICK = {
    "ppo": {"n_steps": 8, "batch_size": 64},
    **{name: {"learning_starts": 64, "train_freq": 2} for name in ("slateq", "reinforce", "sac")},
    "slate-planner": {"gradient_steps": 2},
}


class Watched(Dynamics):
    def extra_observations(self, user):
        noise = self.rng.random((self.world.n_items, 3))
        return {"fame": noise[:, 0], "pair": noise[:, 1:], "hour": self.round % 5}


BUSY = {
    **{"scenario": "confounded", "n_items": 8, "n_features": 2, "n_users": 3, "observe": "both"},
    **{"horizon": 12, "repeats": False, "candidates": 5, "popularity_half_life": 5},
    "dynamics": Watched,
}


def new_model(name):
    return load_trainer(name)(BUSY, 256, 0, gamma=0.9, **QUICK[name])


trained = cache(new_model)


def env_for(name, **keywords):
    env = PopularityBiasEnv(**keywords, on_duplicate="raise")
    return ScoreActions(env) if name == "sac" else env


def outputs(policy, observation):
    """The numbers on which a policy acts."""
    with torch.no_grad():
        if hasattr(policy, "pricer"):
            items, _ = policy.read(observation)
            return policy.users(items.features, items.counts)[0].ravel().tolist()
        network = getattr(policy, "actor", policy).network
        return network.scores(network.inputs(policy.obs_to_tensor(observation)[0])).ravel().tolist()


@pytest.mark.parametrize("name", AGENTS)
def test_it_reads_features_counts_extra_observations_and_ids(name):
    policy, (observation, _) = trained(name).policy, PopularityBiasEnv(**BUSY).reset(seed=0)
    keys = observation.keys() - {"slate", "selection", "available"}
    assert keys > {"fame", "pair", "hour", "user", "recent_selections", "quality_features"}
    if name == "slate-planner":  # It takes tastes from features, and popularity from recent counts.
        keys -= {"user", "selection_counts", "item_features"}
    for key in keys:
        changed = {**observation, key: (observation[key] + 1) % 3}
        assert outputs(policy, changed) != outputs(policy, observation), key


@pytest.mark.parametrize("name", AGENTS)
def test_a_key_that_it_did_not_train_on_is_warned_of(name):
    observation, _ = PopularityBiasEnv(**BUSY).reset(seed=0)
    with pytest.warns(UserWarning, match="did not learn from friends"):
        trained(name).predict({**observation, "friends": np.zeros(8)})


def test_an_observation_that_a_wrapper_adds_is_read(make, ppo):
    env = make()
    space = gym.spaces.Dict({**env.observation_space.spaces, "friends": gym.spaces.Box(0, 9, (6,))})
    env = gym.wrappers.TransformObservation(env, lambda o: {**o, "friends": np.ones(6)}, space)
    policy, (observation, _) = ppo(env).learn(16).policy, env.reset(seed=0)
    assert outputs(policy, {**observation, "friends": np.arange(6)}) != outputs(policy, observation)


@pytest.mark.parametrize("name", AGENTS)
def test_a_saved_model_shows_available_items_alike_by_predict_and_as_a_ranker(name, tmp_path):
    model, env = trained(name), env_for(name, **BUSY)
    model.save(tmp_path / "model.zip")
    loaded, (observation, _), rewards = type(model).load(tmp_path / "model"), env.reset(seed=3), []
    for _ in range(12):
        action, _ = loaded.predict(observation, deterministic=True)
        assert np.array_equal(action, model.predict(observation, deterministic=True)[0])
        observation, reward, *_ = env.step(action)
        rewards.append(reward)
    episode = run_episode(
        SB3Ranker(tmp_path / "model.zip"), env.unwrapped.world, 3, dynamics=Watched
    )
    assert episode.reward == pytest.approx(rewards)


@pytest.mark.parametrize("name", AGENTS)
def test_training_shows_only_available_items_and_repeats_from_its_seed(name):
    repaired = []

    def watch(local, _):
        repaired.extend(info["repaired"] for info in local["infos"])
        return True

    again = load_trainer(name)(BUSY, 256, 0, gamma=0.9, callback=watch, **QUICK[name])
    assert repaired == [False] * 256
    assert np.array_equal(*(m.policy.parameters_to_vector() for m in (again, trained(name))))


@pytest.mark.parametrize("name", AGENTS[:4])
def test_it_learns_tastes_from_ids_alone(name):
    world = World.from_scores(2.5 * np.eye(4) - 0.5, slate_size=1, horizon=50)
    options = {"train_freq": 2, "learning_starts": 256} if name != "ppo" else {"n_steps": 25}
    if name == "sac":
        options["ent_coef"] = 0.05  # With so few items, the usual one stops exploring too soon.
    model = load_trainer(name)({"world": world}, 3_200, 0, **options)
    observation, _ = PopularityBiasEnv(world=world).reset(seed=0)
    observation["selection_counts"][:] = 4
    actions = [model.predict({**observation, "user": u}, deterministic=True)[0] for u in range(4)]
    assert [one.argmax() if name == "sac" else one[0] for one in actions] == [0, 1, 2, 3]


@pytest.mark.parametrize("algorithm", [SlateQ, TopKReinforce])
def test_a_replay_agent_serves_sb3s_callbacks_and_trains_on_after_loading(
    algorithm, make, tmp_path
):
    options = {"learning_starts": 8, "batch_size": 8, "tensorboard_log": str(tmp_path)}
    evaluation = EvalCallback(make(), n_eval_episodes=1, eval_freq=20, verbose=0, warn=False)
    model = algorithm(make(choice="cascade"), seed=0, **options).learn(20, evaluation)
    assert np.isfinite(evaluation.best_mean_reward)
    assert list(tmp_path.glob(f"{algorithm.__name__}_1/events.*"))
    model.save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", env=make(choice="cascade"))
    assert loaded.learn(8, reset_num_timesteps=False).num_timesteps == 28
    assert not np.array_equal(*(each.policy.parameters_to_vector() for each in (model, loaded)))


@pytest.mark.parametrize("algorithm", [SlateQ, TopKReinforce])
def test_a_replay_agent_refuses_what_it_cannot_use(algorithm, make, fixtures):
    for arguments, message in (
        ({"env": gym.make("CartPole-v1")}, "needs a PopularityBias env"),
        ({"env": ScoreActions(make())}, "MultiDiscrete"),
        ({"env": make(), "gamma": 1}, "gamma=1"),
    ):
        with pytest.raises(ValueError, match=message):
            algorithm(**arguments)
    with pytest.raises(ValueError, match=f"is not a {algorithm.__name__}"):
        algorithm.load(fixtures / "slate_policy_v1.zip")


@pytest.mark.parametrize("change", [{"n_items": 9}, {"n_users": 4}, {"observe": "features"}])
def test_among_other_ids_a_model_warns_and_ranks_without_them(make, ppo, change):
    ids = {"n_users": 3, "observe": "both"}
    model, other = ppo(make(**ids)).learn(16), make(**ids | change)
    with pytest.warns(UserWarning, match="goes without them"):
        assert run_episode(SB3Ranker(model), other.unwrapped.world, 0).selected.any()
    if "observe" not in change:
        moved = ppo(other)
        with pytest.warns(UserWarning, match="goes without them"):
            moved.set_parameters(model.get_parameters())
        assert torch.equal(*(m.policy.network.linear_scorer.weight for m in (model, moved)))
        moved.learn(16)


@pytest.mark.parametrize("name", AGENTS)
def test_a_stored_model_acts_as_it_did_and_a_newer_format_is_refused(name, fixtures, tmp_path):
    folder = fixtures / "trainings-v1"
    then = json.loads((folder / "expected.json").read_text())
    model = load_trainer(name).algorithm.load(folder / name / "model.zip")
    observation = {key: np.array(value) for key, value in then["observation"].items()}
    assert outputs(model.policy, observation) == pytest.approx(then[name]["outputs"], abs=1e-4)
    action, _ = model.predict(observation, deterministic=True)
    assert action == pytest.approx(then[name]["action"], abs=1e-4)
    model.policy.format += 1
    model.save(tmp_path / "newer.zip")
    with pytest.raises(ValueError, match="upgrade popbias-gym"):
        SB3Ranker(tmp_path / "newer.zip")


@pytest.mark.parametrize("algorithm", [PPO, SlatePlanner])
def test_a_released_model_names_the_keys_that_it_is_too_old_to_read(algorithm, fixtures):
    path = fixtures / ("slate_policy_v1.zip" if algorithm is PPO else "slate_planner_v1.zip")
    old = algorithm.load(path)
    space = gym.spaces.Dict({**old.observation_space.spaces, "friends": gym.spaces.Box(0, 1, (1,))})
    with pytest.warns(UserWarning, match="earlier release, and does not read friends"):
        model = algorithm.load(path, custom_objects={"observation_space": space})
    assert np.array_equal(model.policy.parameters_to_vector(), old.policy.parameters_to_vector())
