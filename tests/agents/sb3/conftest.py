import gymnasium as gym
import pytest
import torch
from stable_baselines3 import PPO

from agents.sb3 import SlatePolicy

torch.set_num_threads(1)


@pytest.fixture
def small():
    """The keywords of a world that is quick to train on."""
    return {"scenario": "confounded", "n_items": 6, "n_features": 2, "horizon": 20}


@pytest.fixture
def make(small):
    return lambda **keywords: gym.make("PopularityBias-v0", **{**small, **keywords})


@pytest.fixture
def ppo():
    """Makes a PPO whose rollouts and updates are as short as can be."""

    def build(env, policy=SlatePolicy, algorithm=PPO, **options):
        quick = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0, "learning_rate": 0.01}
        return algorithm(policy, env, **{**quick, **options})

    return build
