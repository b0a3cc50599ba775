"""Train Tianshou's DQN to pick one item of six (pip install tianshou, version 2).

python examples/tianshou_dqn.py
"""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from popbias_gym.envs.wrappers import DiscreteSlates, FloatBoxes, ScaledCounts

N_ITEMS = 6


def make_env() -> gym.Env:
    """Tianshou's stock networks take one flat vector, and DQN a numbered action."""
    sizes: dict = {"n_items": N_ITEMS, "slate_size": 1, "n_features": 2, "horizon": 200}
    env = gym.make("popbias_gym:PopularityBias-v0", scenario="confounded", **sizes)
    return gym.wrappers.FlattenObservation(FloatBoxes(ScaledCounts(DiscreteSlates(env))))


np.random.seed(0)  # noqa: NPY002
torch.manual_seed(0)
env, envs, judges = make_env(), DummyVectorEnv([make_env] * 4), DummyVectorEnv([make_env] * 4)
envs.seed(0)
judges.seed(1000)

network = Net(state_shape=env.observation_space.shape, action_shape=N_ITEMS, hidden_sizes=[64])
policy = DiscreteQLearningPolicy(model=network, action_space=env.action_space, eps_training=0.3)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=3e-3), gamma=0.0)
judge = Collector(dqn, judges)

before = judge.collect(n_episode=4, reset_before_collect=True).returns.mean()
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=Collector(
            dqn, envs, VectorReplayBuffer(4_000, 4), exploration_noise=True
        ),
        max_epochs=1,
        epoch_num_steps=4_000,
        collection_step_num_env_steps=40,
        update_step_num_gradient_steps_per_sample=0.2,
        batch_size=64,
        show_progress=False,
        verbose=False,
    )
)
after = judge.collect(n_episode=4, reset_before_collect=True).returns.mean()
print(f"Return before training: {before:.0f}. After: {after:.0f}.")
