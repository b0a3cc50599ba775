import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from agents.sb3 import SlatePolicy
from popbias_gym import Dynamics, World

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


class Sated(Dynamics):
    """A user who selects item 0 gains 2 less from any item at their next visit."""

    def reset(self):
        super().reset()
        self.sated = np.zeros(self.world.n_users)

    def quality(self, user):
        return super().quality(user) - 2 * self.sated[user.id]

    def after_round(self, user, slate, selected):
        self.sated[user.id] = 0 in slate[selected]

    def extra_observations(self, user):
        return {"sated": self.sated[user.id]}


@pytest.fixture
def sated():
    """The keywords of a world of two states, whose best item does not pay in the long run."""
    features = np.tile([[1.5], [1.1], [0.8], [-0.5]], (3, 1, 1))
    rules = {"rank_bias": [0, -1.0], "observe": "both", "horizon": 100}
    world = World.from_arrays(features, np.zeros((3, 4, 1)), [1.0], [0.0], **rules)
    return {"world": world, "dynamics": Sated}
