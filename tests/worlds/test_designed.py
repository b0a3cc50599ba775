"""The designed tasks: their ids, and that each rewards what it claims to."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from popbias_gym import PopularityBiasEnv, World, benchmark, make_world
from popbias_gym.worlds.designed import DESIGNS
from popbias_gym.worlds.tasks import TASKS, TaskName

IDS = [
    *("Confounded", "LowDiversity", "Misspecified", "Returning"),
    *("Trending", "Ecosystem", "Fatigue", "Retention"),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "task"), list(zip(IDS, TaskName.__args__, strict=True)))
def test_each_task_has_an_id_that_passes_gymnasiums_checker(name, task):
    env = gym.make(f"PopularityBias-{name}-v0").unwrapped
    assert env.world.fingerprint == PopularityBiasEnv(task).world.fingerprint
    assert list(TASKS) == list(TaskName.__args__)
    check_env(env)


@pytest.mark.parametrize("task", DESIGNS)
def test_a_saved_world_keeps_its_dynamics_and_reward(task, tmp_path):
    make_world(task).save(tmp_path / "world.npz")
    saved, made = (
        PopularityBiasEnv(world=World.load(tmp_path / "world.npz")),
        PopularityBiasEnv(task),
    )
    np.testing.assert_equal(saved.reset(seed=0), made.reset(seed=0))
    assert type(saved.dynamics).__name__ == task.capitalize()
    assert saved.reward == ("click" if task == "retention" else "utility")


@pytest.mark.parametrize(
    ("task", "ranker", "measurement", "sign"),
    [
        ("ecosystem", "myopic", "creators_remaining", -1),
        ("fatigue", "myopic", "tired_topics", 1),
        ("retention", "click-myopic", "users_remaining", -1),
    ],
)
def test_popularity_is_what_harms_the_short_sighted_oracle(task, ranker, measurement, sign):
    call = {"scenario": task, "horizon": 1_200, "seeds": 1, "progress": False}
    usual, without = (benchmark(ranker, **call, **k).runs for k in ({}, {"popularity_cap": 0}))
    assert sign * (usual[measurement] - without[measurement]).item() >= 1
