"""What other libraries read from the env's spec, and the ways in which they make the env."""

import copy
import pickle
import runpy
import sys
import warnings
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import popbias_gym
from popbias_gym import Increments, PopularityBiasEnv, make_world

ID = "PopularityBias-v0"
MAKERS = [
    gym.make,
    partial(gym.make_vec, num_envs=2),
    partial(gym.make_vec, num_envs=2, resample_world=True),
]
pytestmark = pytest.mark.filterwarnings("error")


def episode_length(env):
    env.reset(seed=0)
    rounds = 1
    while not np.all(env.step(env.action_space.sample())[3]):
        rounds += 1
    return rounds


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(("limit", "length"), [(None, 6), (-1, 6), (4, 4), (6, 6)])
def test_the_spec_gives_the_length_of_an_episode(make, limit, length):
    env = make(ID, horizon=6, max_episode_steps=limit)
    assert env.spec.max_episode_steps == episode_length(env) == length
    assert episode_length(make(EnvSpec.from_json(env.spec.to_json()))) == length


@pytest.mark.parametrize("make", MAKERS[1:])
def test_a_limit_beyond_the_horizon_is_reported(make):
    with pytest.warns(UserWarning, match="max_episode_steps=9 exceeds horizon=6"):
        env = make(ID, horizon=6, max_episode_steps=9)
    assert env.spec.max_episode_steps == episode_length(env) == 6


@pytest.mark.parametrize("make", [*MAKERS, partial(gym.make_vec, vectorization_mode="sync")])
@pytest.mark.parametrize(
    "stored", [lambda spec: spec, lambda spec: EnvSpec.from_json(spec.to_json()), replace]
)
def test_a_spec_can_be_made_again_with_a_longer_horizon(make, stored):
    spec = gym.make(ID, horizon=6).spec
    longer = make(stored(spec), horizon=9)
    assert episode_length(longer) == 9
    assert episode_length(make(stored(longer.spec), horizon=12)) == 12
    assert spec.max_episode_steps == 6
    assert make(spec, horizon=9).spec.max_episode_steps == 9
    assert make(spec, max_episode_steps=4).spec.max_episode_steps == 4


@pytest.mark.parametrize("make", MAKERS)
def test_a_spec_can_be_made_again_with_a_longer_world(make):
    spec = gym.make(ID, world=make_world(horizon=6)).spec
    assert episode_length(make(spec, world=make_world(horizon=9), resample_world=False)) == 9


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("horizon", [6, 7])
def test_a_spec_keeps_a_limit_that_was_asked_for(make, horizon):
    spec = gym.make(ID, horizon=horizon, max_episode_steps=6).spec
    assert episode_length(make(spec, horizon=9)) == 6
    assert episode_length(make(EnvSpec.from_json(spec.to_json()), horizon=9)) == 6
    assert episode_length(make(spec, horizon=9, max_episode_steps=-1)) == 9
    with warnings.catch_warnings(action="ignore"):
        assert episode_length(make(spec, horizon=3)) == 3


def test_the_spec_has_a_saved_worlds_horizon_and_survives_copying(tmp_path):
    make_world(horizon=7).save(tmp_path / "world.npz")
    env = gym.make(ID, world=tmp_path / "world.npz")
    for same in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        assert same.unwrapped.spec.max_episode_steps == 7
    assert gym.wrappers.TimeAwareObservation(env).max_timesteps == 7
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).spec.max_episode_steps == 7


@pytest.mark.parametrize(
    "keywords",
    [
        {"rank_bias": np.array([0.0, -1.0], np.float32)},
        {"rank_bias": (np.float32(0.1), np.int64(-1))},
        {"n_items": np.int32(9), "popularity_cap": np.float32(1.3), "world_seed": np.uint64(3)},
        {"popularity_increment": Increments(0.1, spillover=0.01), "increment_noise": 0.5},
    ],
)
def test_numpy_values_survive_json(keywords):
    env = gym.make(ID, **keywords)
    rebuilt = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert rebuilt.unwrapped.world.fingerprint == env.unwrapped.world.fingerprint


def test_a_spec_equals_its_json():
    spec = gym.make(ID, horizon=5).spec
    assert EnvSpec.from_json(spec.to_json()) == spec != gym.make(ID, horizon=6).spec


def test_json_names_the_keyword_that_it_cannot_hold():
    with pytest.raises(TypeError, match=r"world is a World.*world\.save"):
        gym.make(ID, world=make_world()).spec.to_json()


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("error", [TypeError, ValueError])
def test_an_unknown_keyword_is_refused_in_pythons_words(make, error):
    with pytest.raises(error, match="got an unexpected keyword argument 'frameskip'"):
        make(ID, frameskip=1)


def test_the_keywords_can_come_as_one_dict():
    env = PopularityBiasEnv({"scenario": "confounded", "horizon": 20, "reward": "click"})
    assert (env.world.name, env.problem.horizon, env.reward) == ("confounded", 20, "click")
    assert PopularityBiasEnv({}).world.name == "paper"


def test_the_package_runs_as_a_module_and_knows_its_version(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["popbias_gym", "--version"])
    with pytest.raises(SystemExit):
        runpy.run_module("popbias_gym", run_name="__main__")
    assert capsys.readouterr().out.split() == ["popbias-gym", popbias_gym.__version__]
