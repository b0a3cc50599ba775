"""Whether anything stands between the env's reward and a model."""

from abc import ABC
from typing import Any

import gymnasium as gym
from stable_baselines3.common import vec_env
from stable_baselines3.common.monitor import Monitor

from agents.sb3.beliefs import Beliefs
from agents.sb3.vec_env import VecScoreActions
from popbias_gym.envs.wrappers import FloatBoxes

# The `step` methods that pass the reward on as it is, or only scale it.
_FAITHFUL_STEPS = {
    kind.step
    for kind in (
        *(gym.Wrapper, gym.ObservationWrapper, gym.ActionWrapper, Monitor, FloatBoxes),
        *(gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker),
        *(gym.wrappers.RecordEpisodeStatistics, gym.wrappers.RecordVideo),
        gym.wrappers.NormalizeReward,
    )
}
_FAITHFUL_VECTOR_WRAPPERS = (
    *(vec_env.VecMonitor, vec_env.VecNormalize, vec_env.VecCheckNan, vec_env.VecVideoRecorder),
    *(vec_env.VecFrameStack, VecScoreActions),
)


class _OwnStep(ABC):  # noqa: B024
    """Any other wrapper. SB3 can ask envs in other processes only whether they have a class."""

    @classmethod
    def __subclasshook__(cls, kind: Any) -> bool:
        return getattr(kind, "step", None) not in _FAITHFUL_STEPS


def may_change_rewards(env: Any) -> list[bool]:
    """For each env of an SB3 vector env, whether a wrapper has a say in its reward."""
    outer = env
    while isinstance(outer, vec_env.VecEnvWrapper):
        if type(outer) not in _FAITHFUL_VECTOR_WRAPPERS and (
            type(outer) is not Beliefs or outer.bonus
        ):
            return [True] * env.num_envs
        outer = outer.venv
    return list(env.env_is_wrapped(_OwnStep))
