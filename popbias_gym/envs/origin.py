"""Which world and reward an env has, written where a saved model will keep it.

Stable-Baselines3 saves a model's spaces and nothing else of its env, so the action space carries
this record. It is plain data, and takes no part in comparing spaces.
"""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from gymnasium import Space

from popbias_gym.worlds.world import World

VERSION = 1
ATTRIBUTE = "popbias_origin"


def record(
    space: Space[Any], world: World, reward: str, resampled: bool, keywords: Mapping[str, Any]
) -> None:
    """Record on `space` the world that `keywords` made, and the reward."""
    given = {name: value for name, value in keywords.items() if value is not None}
    given.pop("horizon", None)
    if "world" not in given:
        given.setdefault("world_seed", 0)
    if resampled:
        given["resample_world"] = True
    settings = ", ".join(f"{name}={_brief(value)}" for name, value in sorted(given.items()))
    vars(space)[ATTRIBUTE] = {
        "version": VERSION,
        "world": f"{world.name} ({settings})",
        "fingerprint": None if resampled else world.fingerprint,
        "reward": reward,
    }


def carry_over(source: Space[Any], target: Space[Any]) -> None:
    """Keep the record when a wrapper replaces the space."""
    vars(target)[ATTRIBUTE] = read(source)


def read(space: Space[Any]) -> dict[str, Any] | None:
    """The record on a space, if it has one."""
    return vars(space).get(ATTRIBUTE)


def _brief(value: Any) -> str:
    # Only a file's name, as models are shared and folders are private.
    if isinstance(value, str | os.PathLike):
        return Path(value).name
    return str(value) if isinstance(value, Real) else "…"
