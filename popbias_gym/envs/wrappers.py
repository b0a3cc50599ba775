"""Other forms of action and observation. Each wrapper can be rebuilt from the env's spec."""

import itertools
import math
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from numpy.typing import NDArray

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_COUNT, MAX_SLATES
from popbias_gym.envs import origin
from popbias_gym.envs.observation import ENTRIES, FEATURE_KINDS, Kind, Observation, keys_of
from popbias_gym.worlds.users import Users

__all__ = ["DiscreteSlates", "FloatBoxes", "ScaledCounts", "ScoreActions", "SelectionsOnly"]

LOG_MAX_COUNT = math.log1p(MAX_COUNT)
FEATURE_KEYS = Users.PER_USER
# The keys that every world has, and those of the others that hold no features.
SELECTION_KEYS = tuple(sorted(key for key, entry in ENTRIES.items() if entry.is_present is None))
STATE_KEYS = tuple(key for key in ENTRIES if key not in (*SELECTION_KEYS, *keys_of(*FEATURE_KINDS)))
COUNT_KEYS = keys_of(Kind.COUNTS)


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


class ScoreActions(_SlateWrapper):
    """An action is a score for each item, and the highest are shown first. For SAC and TD3.

    The space is `Box(-1, 1, (N,))`, though only the order matters: −inf ranks an item last. Ties
    go to the lower id, and items that are not available are passed over.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.action_space = score_space(env.action_space)
        self._restricted = "available" in getattr(env.unwrapped.observation_space, "spaces", {})

    def action(self, action: Any) -> IntArray:
        scores = np.asarray(action)
        if scores.dtype.kind not in "biuf" or np.isnan(scores).any():
            raise ValueError("action holds NaN or text; use finite scores, or -inf to rank last")
        if scores.shape != (self._n_items,):
            raise ValueError(
                f"action has shape {scores.shape} but n_items={self._n_items}; "
                "give one for each item"
            )
        available = _available(self.env, self._n_items) if self._restricted else None
        return top_slate(scores.astype(np.float64), self._slate_size, available)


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
        self.action_space = spaces.Discrete(self._n_slates)
        origin.carry_over(env.action_space, self.action_space)

    def action(self, action: Any) -> IntArray:
        is_array = isinstance(action, np.ndarray | np.generic) and action.size == 1
        number = action.item() if is_array else action
        index = _checks.whole_number("action", number, 0, self._n_slates - 1)
        return numbered_slate(index, self._n_items, self._slate_size)

    def action_masks(self) -> NDArray[np.bool_]:
        """A flag for each slate that shows only available items, or all of them first."""
        return slate_masks(_available(self.env, self._n_items), self._slate_size)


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
    """`selection_counts` become log(1 + count) / log(1 + 2²⁴), within [0, 1] at any horizon.

    So do `recent_selections` and `item_age`, in a world that has them.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        if has_scaled_counts(env.observation_space):
            raise ValueError("the counts are already scaled; apply ScaledCounts once")
        self._keys = [key for key in COUNT_KEYS if key in self._parts]
        scaled = {k: spaces.Box(0.0, 1.0, self._parts[k].shape, np.float32) for k in self._keys}
        self.observation_space = spaces.Dict({**self._parts, **scaled})

    def observation(self, observation: Observation) -> Observation:
        return {**observation, **{key: scale_counts(observation[key]) for key in self._keys}}


class SelectionsOnly(_DictWrapper):
    """Hides the features. The slate, selections, ids, flags, ages and extra observations stay."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        own = getattr(env.unwrapped.observation_space, "spaces", {})
        kept = *SELECTION_KEYS, *STATE_KEYS, *(key for key in own if key not in ENTRIES)
        self._keys = [key for key in kept if key in self._parts]
        self.observation_space = spaces.Dict({key: self._parts[key] for key in self._keys})

    def observation(self, observation: Observation) -> Observation:
        return {key: observation[key] for key in self._keys}


class FloatBoxes(_DictWrapper):
    """Every observation entry becomes a flat float32 Box, and every info value an `np.float32`.

    Ids and flags keep their values. `VecNormalize`, `VecFrameStack` and TorchRL's info readers
    then need no settings.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = spaces.Dict({k: _float_box(s) for k, s in self._parts.items()})

    def observation(self, observation: Observation) -> Observation:
        return {key: np.array(value, np.float32).ravel() for key, value in observation.items()}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        observation, info = super().reset(seed=seed, options=options)
        return observation, _numpy_scalars(info)

    def step(self, action: Any) -> Any:
        *outcome, info = super().step(action)
        return *outcome, _numpy_scalars(info)


def _float_box(space: spaces.Space[Any]) -> spaces.Box:
    low: Any
    high: Any
    if isinstance(space, spaces.Box):
        low, high = space.low, space.high
    elif isinstance(space, spaces.Discrete):
        low, high = space.start, space.start + space.n - 1
    elif isinstance(space, spaces.MultiDiscrete):
        low, high = space.start, space.start + space.nvec - 1
    elif isinstance(space, spaces.MultiBinary):
        low, high = np.zeros(space.shape), np.ones(space.shape)
    else:
        raise ValueError(f"FloatBoxes cannot convert {space}; apply it before the wrapper of that")
    return spaces.Box(np.float32(low).ravel(), np.float32(high).ravel(), dtype=np.float32)


def _numpy_scalars(info: dict[str, Any]) -> dict[str, Any]:
    """Another wrapper's entries, such as the dict of an episode's statistics, stay as they are."""
    return {k: np.float32(v) if isinstance(v, int | float) else v for k, v in info.items()}


def _available(env: gym.Env, n_items: int) -> NDArray[np.bool_]:
    return env.get_wrapper_attr("action_masks")()[:n_items]


def score_space(slates: Any) -> spaces.Box:
    """The space of `ScoreActions`, from the env's own."""
    space = spaces.Box(-1.0, 1.0, (int(slates.nvec[0]),), np.float32)
    origin.carry_over(slates, space)
    return space


def top_slate(scores: FloatArray, slate_size: int, available: Any = None) -> IntArray:
    """The ids of the highest scores, highest first, with available items before all others."""
    keys = [-scores] if available is None else [-scores, ~available]
    return np.lexsort(keys)[..., :slate_size]


def slate_masks(available: NDArray[np.bool_], slate_size: int) -> NDArray[np.bool_]:
    """`DiscreteSlates.action_masks` for these available items."""
    slates = _all_slates(len(available), slate_size)
    return np.asarray(available[slates[:, : available.sum()]].all(1))


@lru_cache(1)
def _all_slates(n_items: int, slate_size: int) -> IntArray:
    return np.array(list(itertools.permutations(range(n_items), slate_size)))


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


def is_one_frame(observation_space: Any) -> bool:
    """False behind a wrapper that stacks observations."""
    return math.prod(observation_space["selection"].shape) == 1
