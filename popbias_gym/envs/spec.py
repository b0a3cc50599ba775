"""The env's `spec`, from which other libraries read an episode's length and rebuild the env."""

import dataclasses
import os
import sys
from collections.abc import Mapping
from enum import Enum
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
        caller = sys._getframe(1).f_globals.get("__name__")
        if caller in (EnvSpec.__module__, dataclasses.__name__):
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
        vars(env)["spec"] = spec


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
    if name == "dynamics":
        raise TypeError(
            "a spec's JSON can hold dynamics only as text; give a built-in one's name, "
            '"file.py:Class" or "module:Class"'
        )
    raise TypeError(
        f"{name} is a {type(value).__name__}, which a spec's JSON cannot hold; save the world "
        'with env.unwrapped.world.save("world.npz") and make the env with world="world.npz"'
    )
