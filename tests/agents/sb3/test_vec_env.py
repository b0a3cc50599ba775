import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor

from agents.sb3 import PopularityBiasVecEnv

CHANGING = {"scenario": "trending", "choice": "position", "candidates": 4}


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"reward": "click"},
        {"resample_world": True},
        {"horizon": 1},
        CHANGING,
        {"dynamics": "releases"},
    ],
)
def test_it_gives_what_dummy_vec_env_gives(make, small, keywords):
    keywords = {"horizon": 5, **keywords}
    ours = PopularityBiasVecEnv(3, seed=4, **{**small, **keywords})
    theirs = DummyVecEnv([lambda: make(**keywords)] * 3)
    theirs.seed(4)
    rng = np.random.default_rng(0)
    options = [{"selection_counts": np.arange(6)}, {}, {"popularity": np.ones(6)}]
    for given in (options, None, options, options[0]):
        for envs in (ours, theirs):
            envs.set_options(given)
        assert data_equivalence(ours.reset(), dict(theirs.reset()), exact=True)
        for _ in range(7):
            actions = rng.integers(6, size=(3, 3))
            (observation, *middle, infos), expected = ours.step(actions), theirs.step(actions)
            assert data_equivalence(observation, dict(expected[0]), exact=True)
            assert data_equivalence(tuple(middle), expected[1:3], exact=True)
            assert data_equivalence(tuple(infos), tuple(expected[3]), exact=True)
            assert ours.reset_infos == theirs.reset_infos


def test_it_answers_for_its_envs(small):
    envs = PopularityBiasVecEnv(2, render_mode="rgb_array", **small)
    envs.reset()
    assert [problem.n_items for problem in envs.get_attr("problem")] == [6, 6]
    assert [world.name for world in envs.get_attr("world", 1)] == ["confounded"]
    assert not envs.has_attr("colour")
    assert envs.render().shape == (640, 800, 3)
    with pytest.raises(ValueError, match="make_vec_env"):
        envs.set_attr("reward", "click")
    with pytest.raises(ValueError, match="make_vec_env"):
        envs.env_method("reset")


def test_maskable_ppo_gets_each_envs_available_items(ppo, small):
    envs = VecMonitor(PopularityBiasVecEnv(2, **{**small, **CHANGING}))
    assert np.array_equal(np.tile(envs.reset()["available"], 3), get_action_masks(envs))
    model = ppo(envs, "MultiInputPolicy", MaskablePPO).learn(32)
    buffer = model.rollout_buffer
    chosen = np.take_along_axis(buffer.observations["available"], buffer.actions.astype(int), 1)
    assert chosen.all()
