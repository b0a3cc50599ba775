"""Telling whether a trainer has changed, since a training is too costly to replay as a run is.

Whatever cannot be compared counts as changed, so that nothing stale is taken for its work.
"""

import hashlib
import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from popbias_gym.benchmarking.folder.manifest import package_versions
from popbias_gym.parallel.pickling import is_users_module
from popbias_gym.ranking.trainers import TrainFunction
from popbias_gym.suites.protocol import VERSION


def checksum(train: TrainFunction) -> str:
    """Of a trainer's file, the values that it names or holds, and the main packages' versions."""
    versions = package_versions()
    for package in ("stable-baselines3", "torch"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    text = repr([VERSION, versions, _described(train)])
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def _described(value: Any, seen: tuple[Any, ...] = ()) -> Any:
    if any(value is other for other in seen):
        return None
    inner = partial(_described, seen=(*seen, value))
    if isinstance(value, partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return [(repr(key), inner(one)) for key, one in value.items()]
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, hashlib.sha256(value.tobytes()).digest()
    if inspect.ismethod(value):
        return inner([value.__func__, value.__self__])
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__, _source(value)
    if inspect.isfunction(value):
        place = value.__qualname__, value.__code__.co_firstlineno, _source(value)
        return place, inner(_held_by(value))
    is_settings = callable(value) or is_users_module(type(value).__module__)
    if is_settings and hasattr(value, "__dict__"):
        return inner([type(value), vars(value)])
    return repr(value)


def _held_by(function: Any) -> list[Any]:
    """Its defaults, its closure and, unless it is a library's, the globals that it names."""
    names = inspect.getclosurevars(function)
    own = names.globals if is_users_module(function.__module__ or "") else {}
    return [function.__defaults__, function.__kwdefaults__, names.nonlocals, sorted(own.items())]


def _source(definition: Any) -> str:
    """The text of the file that defines it, if that is the user's own."""
    module = getattr(definition, "__module__", definition.__name__) or "__main__"
    if not is_users_module(module):
        return ""
    with suppress(OSError, TypeError):
        return Path(inspect.getfile(definition)).read_text("utf-8", "replace")
    return uuid4().hex
