"""Other forms of action and observation. Each wrapper can be rebuilt from the env's spec."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_COUNT, MAX_SLATES
from popbias_gym.envs import origin
from popbias_gym.envs.env import Observation

__all__ = ["DiscreteSlates", "ScaledCounts", "ScoreActions", "SelectionsOnly"]

LOG_MAX_COUNT = math.log1p(MAX_COUNT)
FEATURE_KEYS = ("quality_features", "popularity_features")
SELECTION_KEYS = ("selection", "selection_counts", "slate")


class _SlateWrapper(gym.ActionWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        slates = env.action_space
        if not isinstance(slates, spaces.MultiDiscrete):
            raise ValueError(
                f"{type(self).__name__} needs the env's MultiDiscrete slates, not {slates}; "
                "use one action wrapper, on a single env"
            )
        self._n_items, self._slate_size = int(slates.nvec[0]), len(slates.nvec)

    def _replace_space(self, space: spaces.Space[Any]) -> None:
        origin.carry_over(self.env.action_space, space)
        self.action_space = space


class ScoreActions(_SlateWrapper):
    """An action is a score for each item, and the highest are shown first. For SAC and TD3.

    The space is `Box(-1, 1, (N,))`, though only the order matters. Ties go to the lower id.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._replace_space(spaces.Box(-1.0, 1.0, (self._n_items,), np.float32))

    def action(self, action: Any) -> IntArray:
        scores = _checks.array("action", action, 1)
        if len(scores) != self._n_items:
            raise ValueError(
                f"action has {len(scores)} scores but n_items={self._n_items}; "
                "give one for each item"
            )
        return top_slate(scores, self._slate_size)


class DiscreteSlates(_SlateWrapper):
    """An action is the number of an ordered slate, in lexicographic order. For DQN.

    There are N!/(N−M)! slates, and more than a million are refused.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._n_slates = math.perm(self._n_items, self._slate_size)
        if self._n_slates > MAX_SLATES:
            count = f"{self._n_slates:,}" if self._n_slates < 10**15 else "over 10^15"
            raise ValueError(
                f"n_items={self._n_items} and slate_size={self._slate_size} make too many slates "
                f"to number ({count}; the limit is {MAX_SLATES:,}); lower one of them, or use "
                "ScoreActions or SlatePolicy"
            )
        self._replace_space(spaces.Discrete(self._n_slates))

    def action(self, action: Any) -> IntArray:
        is_array = isinstance(action, np.ndarray | np.generic) and action.size == 1
        number = action.item() if is_array else action
        index = _checks.whole_number("action", number, 0, self._n_slates - 1)
        return numbered_slate(index, self._n_items, self._slate_size)


class _DictWrapper(gym.ObservationWrapper, RecordConstructorArgs):
    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        self._parts: dict[str, Any] = getattr(env.observation_space, "spaces", {})
        if not all(key in self._parts for key in SELECTION_KEYS):
            raise ValueError(
                f"{type(self).__name__} needs the env's dict observation, with "
                f"{', '.join(SELECTION_KEYS)}; apply it before wrappers that change those"
            )


class ScaledCounts(_DictWrapper):
    """`selection_counts` become log(1 + count) / log(1 + 2²⁴), within [0, 1] at any horizon."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        if has_scaled_counts(env.observation_space):
            raise ValueError("the counts are already scaled; apply ScaledCounts once")
        scaled = spaces.Box(0.0, 1.0, self._parts["selection_counts"].shape, np.float32)
        self.observation_space = spaces.Dict({**self._parts, "selection_counts": scaled})

    def observation(self, observation: Observation) -> Observation:
        return {**observation, "selection_counts": scale_counts(observation["selection_counts"])}


class SelectionsOnly(_DictWrapper):
    """Hides the features, which leaves `selection`, `slate` and `selection_counts`."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = spaces.Dict({key: self._parts[key] for key in SELECTION_KEYS})

    def observation(self, observation: Observation) -> Observation:
        return {key: observation[key] for key in SELECTION_KEYS}


def top_slate(scores: FloatArray, slate_size: int) -> IntArray:
    """The ids of the highest scores, highest first."""
    return np.argsort(-scores, kind="stable")[:slate_size]


def numbered_slate(index: int, n_items: int, slate_size: int) -> IntArray:
    """Slate number `index` of `itertools.permutations(range(n_items), slate_size)`."""
    slate: list[int] = []
    for position in range(1, slate_size + 1):
        item, index = divmod(index, math.perm(n_items - position, slate_size - position))
        # From a rank among the unused items to an id.
        for used in sorted(slate):
            item += used <= item
        slate.append(item)
    return np.array(slate, np.int64)


def scale_counts(counts: FeatureArray) -> FeatureArray:
    return (np.log1p(counts, dtype=np.float64) / LOG_MAX_COUNT).astype(np.float32)


def has_scaled_counts(observation_space: Any) -> bool:
    return bool(observation_space["selection_counts"].high.max() == 1)
