"""The `trainers` of a suite: their labels, and a checksum that tells when one has changed."""

import hashlib
import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

from popbias_gym._labels import label_of
from popbias_gym.benchmarking.folder.manifest import package_versions
from popbias_gym.benchmarking.ranker_factories import labelled
from popbias_gym.ranking.trainers import TrainFunction, load_trainer
from popbias_gym.suites.protocol import VERSION

TrainerLike = str | TrainFunction
Trainers = TrainerLike | Iterable[TrainerLike] | Mapping[str, TrainerLike]


def train_functions(trainers: Trainers) -> dict[str, TrainFunction]:
    """Resolve and check the `trainers` argument of `suite`."""
    found: dict[str, TrainFunction] = {}
    for label, given in labelled(trainers):
        is_named = isinstance(given, str)
        train = load_trainer(given.strip()) if is_named else given
        label = label or (given.rpartition(":")[2].strip() if is_named else label_of(given))
        try:
            inspect.signature(train).bind({}, 0, 0)
        except TypeError:
            raise ValueError(
                f"trainer {label!r} cannot be called as train(env_keywords, steps, seed); give "
                "such a function, or the name of a built-in agent"
            ) from None
        if label in found:
            raise ValueError(f"two trainers are labelled {label!r}; drop one, or label them")
        found[label] = train
    if not found:
        raise ValueError("trainers is empty; name at least one, such as 'slateq'")
    return found


def checksum(train: TrainFunction) -> str:
    """Of a trainer's file and arguments, and the packages' versions; not of what the file imports.

    A training cannot be replayed cheaply, as a run can. Where the source cannot be read, the
    checksum is new each time, so that nothing stale is taken for the trainer's work.
    """
    text = repr([VERSION, package_versions(), _described(train)])
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]


def _described(value: Any, seen: tuple[Any, ...] = ()) -> Any:
    if any(value is other for other in seen):
        return None
    inner = partial(_described, seen=(*seen, value))
    if isinstance(value, partial):
        return [inner(part) for part in (value.func, value.args, value.keywords)]
    if isinstance(value, Mapping):
        return [(repr(key), inner(one)) for key, one in value.items()]
    if isinstance(value, list | tuple):
        return list(map(inner, value))
    if inspect.ismethod(value):
        return [inner(value.__func__), inner(value.__self__)]
    if inspect.isfunction(value):
        # A list in a closure is more often a log that grows than a setting.
        held = [one for one in _closure(value) if not isinstance(one, list)]
        place = value.__qualname__, value.__code__.co_firstlineno
        return [*place, _source(value), inner(held), inner(value.__defaults__)]
    if callable(value) and not isinstance(value, type) and hasattr(value, "__dict__"):
        return [_source(type(value)), inner(vars(value))]
    return repr(value)


def _closure(function: Any) -> list[Any]:
    return list(inspect.getclosurevars(function).nonlocals.values())


def _source(definition: Any) -> str:
    with suppress(OSError, TypeError):
        return Path(inspect.getfile(definition)).read_text("utf-8", "replace")
    return uuid4().hex
