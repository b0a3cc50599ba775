"""Many episodes in one compiled call: what `gym.make_vec("PopularityBias-v0")` makes."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from popbias_gym import _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._limits import MAX_ENVS, MAX_HORIZON, MAX_THREADS
from popbias_gym.dynamics.base import Dynamics
from popbias_gym.envs import rendering
from popbias_gym.envs.env import REWARDS, PopularityBiasEnv
from popbias_gym.envs.observation import Observation, Observer
from popbias_gym.envs.simulator import Simulator, Start
from popbias_gym.envs.spec import SpecAttribute
from popbias_gym.model import rounds
from popbias_gym.worlds.build import MAX_SEED
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.world import World

Mask = NDArray[np.bool_]
Info = dict[str, Any]


def make_vector_env(
    num_envs: int = 1,
    *,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    threads: int = 1,
    **keywords: Any,
) -> VectorEnv:
    """`num_envs` copies of the env that `keywords` describe.

    Args:
        autoreset_mode: An `AutoresetMode`, or its value: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: Ends episodes before the horizon, as in `gym.make`; -1 sets no limit.
        threads: Share the envs among so many threads, while that is measured to be quicker.
            Trajectories do not depend on it.
    """
    num_envs = _checks.whole_number("num_envs", num_envs, 1, MAX_ENVS)
    threads = _checks.whole_number("threads", threads, 1, MAX_THREADS)
    name = getattr(autoreset_mode, "value", autoreset_mode)
    mode = AutoresetMode(_checks.one_of("autoreset_mode", name, [m.value for m in AutoresetMode]))
    single = PopularityBiasEnv(**keywords)
    n_items, *widths = single.world.users.sizes
    widths *= single.world.shows_features
    _checks.fits_in_memory("num_envs × n_items × features", num_envs * n_items * (sum(widths) + 1))
    length = single.world.horizon
    if max_episode_steps not in (None, -1):
        limit = _checks.whole_number("max_episode_steps", max_episode_steps, 1, MAX_HORIZON)
        if limit > length:
            warnings.warn(
                f"max_episode_steps={limit} exceeds horizon={length}, so episodes end after "
                f"{length} rounds; give horizon={limit} for longer ones",
                stacklevel=3,
            )
        length = min(length, limit)
    if threads > 1 and single._dynamics:
        raise ValueError(
            "threads cannot take effect with dynamics, whose methods run in Python; drop it, and "
            'use vectorization_mode="async" for several cores'
        )
    if single.resample_world:
        if threads > 1:
            raise ValueError(
                "threads cannot take effect with resample_world, whose envs step in turn; drop it"
            )
        return _WorldPerEnv(single, num_envs, mode, length)
    return PopularityBiasVectorEnv(single, num_envs, mode, length, threads)


class PopularityBiasVectorEnv(VectorEnv):
    """Episodes in one world, identical to those of `SyncVectorEnv` at the same seeds.

    Make it with `gym.make_vec`. `single` supplies its world, spaces and settings, and is never run.
    """

    spec: Any = SpecAttribute()

    def __init__(
        self,
        single: PopularityBiasEnv,
        num_envs: int,
        mode: AutoresetMode,
        length: int,
        threads: int = 1,
    ) -> None:
        self._single, self._length = single, length
        self._simulator = single._new_simulator(single.world, num_envs, min(threads, num_envs))
        self._observer = Observer(self._simulator, single.observation_space)
        self.num_envs, self.autoreset_mode = num_envs, mode
        self.metadata = {**single.metadata, "autoreset_mode": mode}
        self.render_mode = single.render_mode
        self.single_action_space = single.action_space
        self.single_observation_space = single.observation_space
        self.action_space = batch_space(single.action_space, num_envs)
        self.observation_space = batch_space(single.observation_space, num_envs)

        self._from_nothing = self._simulator.start_from(None)
        self._generators: dict[int, np.random.Generator] = {}
        self._generator_seeds: dict[int, int] = {}
        self._info_columns = {
            key: column
            for key, column in _INFO_COLUMNS.items()
            if key != "regret" or single._compares
        }
        # The usual masks are known by identity, as NumPy's calls are a large part of a step.
        self._every_env, self._no_env = np.ones(num_envs, np.bool_), np.zeros(num_envs, np.bool_)
        self._furthest_env = 0

    @property
    def world(self) -> World:
        """The truth behind every episode. Not for learning rankers."""
        return self._single.world

    @property
    def problem(self) -> Problem:
        """What a ranker may know."""
        return self._single.problem

    @property
    def dynamics(self) -> tuple[Dynamics | None, ...]:
        """Each env's live copy of its dynamics, or None without `dynamics=`."""
        return self.get_attr("dynamics")

    def action_masks(self) -> Mask:
        """Each env's available items, once for each position: shape (num_envs, M·N)."""
        if not self._generators:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        return self._simulator.action_masks()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        """Start episodes, with a seed for each, or with `seed`, `seed + 1` and so on.

        Args:
            options: The single env's, for every episode started. "reset_mask", a boolean array of
                shape (num_envs,), restricts the reset to some envs.
        """
        seeds = self._seeds(seed)
        mask = np.ones(self.num_envs, np.bool_)
        if isinstance(options, Mapping) and "reset_mask" in options:
            options = dict(options)
            mask = self._checked_mask(options.pop("reset_mask"))
        start = self._simulator.start_from(options)
        super().reset(seed=seeds[0] if mask[0] else None)
        for index in np.flatnonzero(mask).tolist():
            if seeds[index] is not None or index not in self._generators:
                seeded = seeding.np_random(seeds[index])
                self._generators[index], self._generator_seeds[index] = seeded
        return self._restart(mask, start), self._info(mask)

    def step(self, actions: Any) -> tuple[Observation, FloatArray, Mask, Mask, Info]:
        """Show a slate in every env. If one is refused, every episode stays as it was."""
        if not self._generators:
            raise gym.error.ResetNeeded("call reset() before step()")
        ended = self._ended()
        if ended is not self._no_env and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(
                f"env {ended.argmax()} has ended and autoreset is disabled; "
                'call reset(options={"reset_mask": truncated})'
            )
        simulator = self._simulator
        slates = _checked_slates(self._single, actions, ended, lambda index: (simulator, index))
        observation = self._observer.batch(slates, ended)
        if ended is not self._no_env:
            observation = self._restart(ended, self._from_nothing)

        rewards = simulator.outcomes[:, REWARDS[self._single.reward]].copy()
        truncated, final = self._ended(), {}
        if truncated is not self._no_env and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._final_info(observation, truncated)
            observation = self._restart(truncated, self._from_nothing)
        info = self._info(self._every_env) | final
        return observation, rewards, self._no_env.copy(), truncated.copy(), info

    def render(self) -> tuple[Any, ...]:
        """A frame for each env."""
        if self.render_mode is None:
            return (None,) * self.num_envs
        draw = rendering.as_text if self.render_mode == "ansi" else rendering.as_image
        return tuple(draw(rendering.scene_of(self._simulator, i)) for i in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Each env's setting, such as "world" or "reward", or its "history" or "dynamics"."""
        of_episode: dict[str, Callable[[int], Any]] = {
            "history": self._simulator.history,
            "dynamics": self._simulator.dynamics,
            "np_random": self._generators.__getitem__,
            "np_random_seed": self._generator_seeds.__getitem__,
            "_measurements": self._simulator.measurements,
            "_truth": self._simulator.truth,
        }
        if name in of_episode and self._generators:
            return tuple(map(of_episode[name], range(self.num_envs)))
        if name in ("np_random", "np_random_seed"):
            raise gym.error.ResetNeeded(f"each episode has its own {name}; call reset() first")
        if name not in (*_SETTINGS, *of_episode):
            raise AttributeError(
                f"this vector env holds episodes, not envs, and they have no {name!r}; for whole "
                'envs, make it with vectorization_mode="sync"'
            )
        return (getattr(self._single, name),) * self.num_envs

    def _seeds(self, seed: Any) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if np.ndim(seed) == 0:
            first = _checks.whole_number("seed", seed, 0, MAX_SEED)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(
                f"seed has {len(seed)} values but num_envs={self.num_envs}; give one for each env"
            )
        return [s if s is None else _checks.whole_number("seed", s, 0, MAX_SEED) for s in seed]

    def _checked_mask(self, value: Any) -> Mask:
        mask = np.asarray(value)
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,):
            raise ValueError(
                f"reset_mask has shape {mask.shape} and type {mask.dtype}; "
                f"give True or False for each of num_envs={self.num_envs}"
            )
        if not self._generators and not mask.all():
            raise gym.error.ResetNeeded("reset every env once before using reset_mask")
        return mask

    def _restart(self, mask: Mask, start: Start) -> Observation:
        """Begin some episodes anew, and observe all."""
        for index in np.flatnonzero(mask).tolist():
            self._simulator.reset(index, self._generators[index], start)
        self._furthest_env = int(self._simulator.clocks[:, 1].argmax())
        return self._observer.batch()

    def _ended(self) -> Mask:
        clocks = self._simulator.clocks
        if clocks.item(self._furthest_env, 1) < self._length:
            return self._no_env
        return clocks[:, 1] >= self._length

    def _info(self, mask: Mask) -> Info:
        """Gymnasium's batched info: beside each key, `_key` says which envs have a value."""
        outcomes = self._simulator.outcomes
        if mask is not self._every_env:
            outcomes = outcomes * mask[:, None]
        info: Info = {}
        for key, (column, dtype) in self._info_columns.items():
            info[key], info["_" + key] = outcomes[:, column].astype(dtype), mask.copy()
        return info

    def _final_info(self, batch: Observation, mask: Mask) -> Info:
        last = np.full(self.num_envs, None)
        for index in np.flatnonzero(mask):
            last[index] = {key: value[index].copy() for key, value in batch.items()}
        return {
            "final_obs": last,
            "_final_obs": mask.copy(),
            "final_info": self._info(mask),
            "_final_info": mask.copy(),
        }


# What all episodes share, and so may be read from the env that is never run.
_SETTINGS = (
    *("world", "problem", "reward", "on_duplicate", "resample_world", "render_mode", "metadata"),
    *("action_space", "observation_space", "spec", "_overrides", "_dynamics"),
)
_INFO_COLUMNS = {
    "regret": (rounds.REGRET, np.float64),
    "expected_utility": (rounds.EXPECTED_UTILITY, np.float64),
    "position": (rounds.POSITION, np.int64),
    "repaired": (rounds.REPAIRED, np.bool_),
}


class _WorldPerEnv(SyncVectorEnv):
    """For `resample_world`: one compiled call serves one world, so these envs step in turn."""

    spec: Any = SpecAttribute()

    def __init__(
        self, single: PopularityBiasEnv, num_envs: int, mode: AutoresetMode, length: int
    ) -> None:
        self._single = single
        make = partial(copy.deepcopy, gym.wrappers.TimeLimit(single, length))
        super().__init__([make] * num_envs, autoreset_mode=mode)

    @property
    def problem(self) -> Problem:
        """What a ranker may know of the first world."""
        return self._single.problem

    @property
    def dynamics(self) -> tuple[Dynamics | None, ...]:
        """Each env's live copy of its dynamics, or None without `dynamics=`."""
        return self.get_attr("dynamics")

    def step(self, actions: Any) -> Any:
        resetting = self._autoreset_envs & (self.autoreset_mode is AutoresetMode.NEXT_STEP)
        slates = _checked_slates(
            self._single, actions, resetting, lambda index: (self._bare[index]._simulator, 0)
        )
        return super().step(slates)

    def action_masks(self) -> Mask:
        """Each env's available items, once for each position: shape (num_envs, M·N)."""
        return np.array([env.action_masks() for env in self._bare])

    @property
    def _bare(self) -> list[Any]:
        return [env.unwrapped for env in self.envs]


def _checked_slates(
    single: PopularityBiasEnv,
    actions: Any,
    ended: Mask,
    episode_of: Callable[[int], tuple[Simulator, int]],
) -> IntArray:
    world = single.world
    slates = _checks.item_ids("actions", actions, (len(ended), world.slate_size), world.n_items)
    if single.on_duplicate == "raise":
        for index in np.flatnonzero(~ended).tolist():
            simulator, episode = episode_of(index)
            simulator.refuse_repairs(episode, slates[index])
    return slates
