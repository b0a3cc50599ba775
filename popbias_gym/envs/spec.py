"""The env's `spec`, from which other libraries read an episode's length and rebuild the env."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Mapping
from enum import Enum
from types import FrameType
from typing import Any

from gymnasium.envs.registration import EnvSpec

from popbias_gym.worlds.build import spelt_out


class HorizonSpec(EnvSpec):
    """A spec whose `max_episode_steps` is an episode's true length, and that JSON can hold.

    Gymnasium reads the same field as a time limit to impose, which would outlast a change of
    horizon. So its `make` and `make_vec`, `dataclasses` and JSON see only `time_limit`.
    """

    horizon: int | None = None
    time_limit: int | None

    @property
    def max_episode_steps(self) -> int | None:
        """The horizon, or the time limit if that is shorter."""
        if _module_of(sys._getframe(1)) in (EnvSpec.__module__, dataclasses.__name__):
            return self.time_limit
        # `gym.make_vec` gives Gymnasium's own vector envs a copy of a spec, with new keywords.
        horizon = self.kwargs.get("horizon") or self.horizon
        lengths = horizon, self.time_limit, self.kwargs.get("max_episode_steps")
        return min((int(length) for length in lengths if length and length > 0), default=None)

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        self.time_limit = None if limit is None or limit == -1 else int(limit)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _fields(self) == _fields(other)

    def to_json(self) -> str:
        """Gymnasium's JSON, with paths as text and NumPy's arrays and numbers as Python's."""
        keywords = {name: _plain(name, value) for name, value in spelt_out(self.kwargs).items()}
        return EnvSpec(**{**_fields(self), "kwargs": keywords}).to_json()


class SpecAttribute:
    """An env's `spec`. It turns what `gym.make` or `gym.make_vec` assigns into a `HorizonSpec`."""

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: Any, given: EnvSpec | None) -> None:
        spec = None
        if given is not None:
            spec = HorizonSpec(**_fields(given))
            spec.horizon = env.problem.horizon
            spec.max_episode_steps = given.kwargs.get("max_episode_steps", spec.time_limit)
            # `gym.make` keeps its time limit from the env, so it is read from that call's frame.
            if _module_of(caller := sys._getframe(1)) == EnvSpec.__module__:
                _warn_of_longer_limit(caller.f_locals, env.problem.horizon)
        vars(env)["spec"] = spec


def _module_of(frame: FrameType) -> str | None:
    return frame.f_globals.get("__name__")


def _warn_of_longer_limit(call: Mapping[str, Any], horizon: int) -> None:
    limit = call.get("max_episode_steps") or call.get("kwargs", {}).get("max_episode_steps")
    if limit is not None and limit > horizon:
        warnings.warn(
            f"max_episode_steps={limit} exceeds horizon={horizon}, so episodes end after "
            f"{horizon} rounds; give horizon={limit} for longer ones",
            stacklevel=4,
        )


def _fields(spec: EnvSpec) -> dict[str, Any]:
    fields = {f.name: getattr(spec, f.name) for f in dataclasses.fields(EnvSpec) if f.init}
    return {**fields, "max_episode_steps": getattr(spec, "time_limit", spec.max_episode_steps)}


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: _plain(name, part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(name, part) for part in value]
    if hasattr(value, "tolist"):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(
        f"{name} is a {type(value).__name__}, which a spec's JSON cannot hold; save the world "
        'with env.unwrapped.world.save("world.npz") and make the env with world="world.npz"'
    )
