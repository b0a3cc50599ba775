"""From the text that names a training algorithm to the function that runs it."""

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from popbias_gym import _checks
from popbias_gym._user_code.loading import load_module

GROUP = "popbias_gym.trainers"
# What a registered trainer writes in the folder that it is given as `out`.
MODEL_FILE = "model.zip"

# `train(env_keywords, steps, seed)` returns an SB3 model, or anything that `benchmark` takes.
TrainFunction = Callable[..., Any]


def trainer_names() -> list[str]:
    """The names of the installed trainers. None of them is imported."""
    return sorted(entry_points(group=GROUP).names)


def load_trainer(text: str) -> TrainFunction:
    """Find `name`, `file.py:function` or `module:function`."""
    if ":" in text or text.endswith(".py"):
        return _own_function(text)
    if not (names := trainer_names()):
        raise ValueError(f"agent {text!r} is unknown, as popbias-gym is not installed; use pip")
    entry = entry_points(group=GROUP)[_checks.one_of("agent", text, names)]
    try:
        return entry.load()
    except (ImportError, AttributeError) as error:
        raise ValueError(f"agent {text!r} cannot be loaded: {error}") from error


def _own_function(text: str) -> TrainFunction:
    place, _, name = (text, "", "") if text.endswith(".py") else text.rpartition(":")
    if not name:
        raise ValueError(f"{place} needs the name of a function after it, as in {place}:train")
    train = getattr(load_module(place), name, None)
    if not callable(train):
        raise ValueError(
            f"{place} has no function {name!r}; define {name}(env_keywords, steps, seed) there"
        )
    return train
