"""The native vector env behind Stable-Baselines3's own vector interface."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from popbias_gym.envs.vector import make_vector_env
from popbias_gym.envs.wrappers import score_space, top_slate

_METHODS = "render", "action_masks"
_NO_SUB_ENVS = "PopularityBiasVecEnv holds no separate envs; use SB3's make_vec_env"


class PopularityBiasVecEnv(VecEnv):
    """Gives the episodes of a `DummyVecEnv` of the same envs, stepping all in one compiled call.

    Wrap it in `VecMonitor` for episode returns. It takes no Gymnasium wrappers.

    Args:
        n_envs: How many episodes run side by side.
        seed: Env i's next reset uses `seed + i`. A model's own `seed` replaces it.
        keywords: Those of `gym.make("PopularityBias-v0")`.
    """

    def __init__(self, n_envs: int = 1, *, seed: int | None = None, **keywords: Any) -> None:
        self._envs: Any = make_vector_env(
            n_envs, autoreset_mode=AutoresetMode.SAME_STEP, **keywords
        )
        self.num_envs, self._started = self._envs.num_envs, False
        super().__init__(
            self.num_envs, self._envs.single_observation_space, self._envs.single_action_space
        )
        self.metadata["render_fps"] = self._envs.metadata["render_fps"]
        if seed is not None:
            self.seed(seed)

    def reset(self) -> dict[str, np.ndarray]:
        if not any(self._options) or not self._started:
            observation, info = self._envs.reset(seed=self._seeds)
            self.reset_infos, self._started = _split(info), True
        if any(self._options):
            # SB3 has options for each env, and Gymnasium one set for all that a reset reaches.
            for index, options in enumerate(self._options):
                only = {**options, "reset_mask": np.arange(self.num_envs) == index}
                observation, _ = self._envs.reset(seed=self._seeds, options=only)
        self._reset_seeds()
        self._reset_options()
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observation, rewards, _, truncated, info = self._envs.step(self._actions)
        infos = _split(info)
        if truncated.any():
            last = _split(info["final_info"])
            for index in np.flatnonzero(truncated):
                self.reset_infos[index] = infos[index]
                infos[index] = {**last[index], "terminal_observation": info["final_obs"][index]}
        for one, ended in zip(infos, truncated.tolist(), strict=True):
            one["TimeLimit.truncated"] = ended
        return observation, rewards.astype(np.float32), truncated, infos

    def action_masks(self) -> np.ndarray:
        """Each env's `action_masks()`, shape (n_envs, M·N), as MaskablePPO takes them."""
        return self._envs.action_masks()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._envs.render() if self.render_mode == "rgb_array" else [None] * self.num_envs

    def has_attr(self, attr_name: str) -> bool:
        return attr_name in _METHODS or super().has_attr(attr_name)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        values = self._envs.get_attr(attr_name)
        return [values[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise ValueError(f"{attr_name} cannot be set: {_NO_SUB_ENVS}")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name not in _METHODS:
            raise ValueError(f"{method_name} cannot be called: {_NO_SUB_ENVS}")
        results = getattr(self._envs, method_name)()
        return [results[index] for index in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        self._envs.close()


class VecScoreActions(VecEnvWrapper):
    """`ScoreActions` for a vector env, which takes no Gymnasium wrappers."""

    def __init__(self, venv: VecEnv) -> None:
        slates: Any = venv.action_space
        super().__init__(venv, action_space=score_space(slates))
        self._slate_size, self._available = len(slates.nvec), None

    def reset(self) -> Any:
        observation: Any = self.venv.reset()
        self._available = observation.get("available")
        return observation

    def step_async(self, actions: np.ndarray) -> None:
        available = None if self._available is None else self._available > 0
        self.venv.step_async(top_slate(actions, self._slate_size, available))

    def step_wait(self) -> VecEnvStepReturn:
        result: Any = self.venv.step_wait()
        self._available = result[0].get("available")
        return result


def before_reset(
    observation: dict[str, Any], dones: np.ndarray, infos: list[dict[str, Any]]
) -> dict[str, Any]:
    """The batch that reports on the round just played, even where a new episode has begun."""
    if not dones.any():
        return observation
    batch = {key: value.copy() for key, value in observation.items()}
    for row in np.flatnonzero(dones):
        for key, value in infos[row]["terminal_observation"].items():
            batch[key][row] = value
    return batch


def _split(info: dict[str, Any]) -> list[dict[str, Any]]:
    """From a dict of arrays to a dict for each env."""
    columns = {k: v.tolist() for k, v in info.items() if not k.startswith(("_", "final_"))}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
