import json

import gymnasium as gym

import popbias_gym
from popbias_gym.envs import origin


def origin_of(**keywords):
    return origin.read(gym.make("PopularityBias-v0", **keywords).action_space)


def test_it_names_the_world_its_keywords_and_the_reward():
    keywords = {"scenario": "confounded", "n_items": 7, "rank_bias": [0, -1], "horizon": 5}
    assert json.loads(json.dumps(origin_of(reward="click", **keywords))) == {
        "version": 1,
        "world": "confounded (n_items=7, rank_bias=…, world_seed=0)",
        "fingerprint": popbias_gym.make_world(**keywords).fingerprint,
        "reward": "click",
    }


def test_a_file_is_named_without_its_folder(tmp_path):
    popbias_gym.make_world().save(tmp_path / "shop.npz")
    assert origin_of(world=str(tmp_path / "shop.npz"))["world"] == "paper (world=shop.npz)"


def test_resampled_worlds_have_no_fingerprint():
    assert origin_of(resample_world=True)["fingerprint"] is None
