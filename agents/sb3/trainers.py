"""The agents that `popbias train` and the suite know by name, each with settings that work.

A change of a setting here, or of an agent's default, needs `make measure TABLE=trained` again.
"""

from typing import Any

from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv
from torch import nn

from agents.sb3.planner import SlatePlanner
from agents.sb3.policy import SlatePolicy
from agents.sb3.reinforce import TopKReinforce
from agents.sb3.replay import rounds_that_fit
from agents.sb3.score_policy import ScorePolicy
from agents.sb3.slateq import SlateQ
from agents.sb3.training import Discounts, Trainer
from agents.sb3.vec_env import VecScoreActions

_FALLING_RATE = LinearSchedule(0.01, 0.001, 1.0)


def _ppo_settings(envs: VecEnv) -> dict[str, Any]:
    return {
        "policy": SlatePolicy,
        "policy_kwargs": {"activation_fn": nn.ReLU},
        "n_steps": 50,
        "batch_size": 200,
        "n_epochs": 2,
        "learning_rate": _FALLING_RATE,
    }


def _sac_settings(envs: VecEnv) -> dict[str, Any]:
    # SB3's buffer keeps each observation twice, and the scores.
    stored = envs.observation_space, envs.observation_space, envs.action_space
    return {
        "policy": ScorePolicy,
        "buffer_size": min(100_000, rounds_that_fit(*stored)),
        "learning_starts": 1_000,
        "train_freq": 5,
        "batch_size": 64,
        "tau": 0.05,
        # The entropy is a sum over all items, and SB3's target for it would drown the reward.
        "ent_coef": 0.001,
        "learning_rate": _FALLING_RATE,
    }


ppo = Trainer("ppo", PPO, Discounts(0, 0.99, 0), _ppo_settings)
slateq = Trainer("slateq", SlateQ, Discounts(0.9, 0, 0))
reinforce = Trainer("reinforce", TopKReinforce, Discounts(0.9, 0.99, 0.99))
sac = Trainer("sac", SAC, Discounts(0, 0, 0), _sac_settings, VecScoreActions)
slate_planner = Trainer(
    "slate-planner", SlatePlanner, Discounts(0.999, 0.999, 0.999), lambda _: {"gradient_steps": 32}
)
