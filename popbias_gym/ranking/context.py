"""What a ranker sees in a round."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FlagArray
from popbias_gym.envs.observation import ENTRIES, Kind, row_reader
from popbias_gym.envs.simulator import Simulator

_OPTIONAL = ("user", "available", "recent_selections", "item_features", "item_age")


class _Arrays(NamedTuple):
    quality_features: FeatureArray
    popularity_features: FeatureArray
    selection_counts: FeatureArray


class Context(_Arrays):
    """The current user and the counts: a tuple of three arrays, and more where a world has it.

    Attributes:
        quality_features: The current user's, shape (N, d_q). With `observe="ids"`, d_q is 0.
        popularity_features: The current user's, shape (N, d_p).
        selection_counts: Each item's selections so far, shape (N,).
        user: The user's id, where ids are observed. Otherwise None, as are those below.
        available: Which items may be shown, shape (N,), where some may not.
        recent_selections: The faded counts, shape (N,), where popularity fades.
        item_features: The average user's quality features, shape (N, d_q), where popularity fades
            or items leave.
        item_age: The rounds since each item arrived, shape (N,), where items leave.
        extra: What a dynamics' `extra_observations` shows, by key; usually empty.
    """

    user: int | None = None
    available: FlagArray | None = None
    recent_selections: FeatureArray | None = None
    item_features: FeatureArray | None = None
    item_age: FeatureArray | None = None
    extra: Mapping[str, Any] = MappingProxyType({})

    def __new__(
        cls,
        quality_features: FeatureArray,
        popularity_features: FeatureArray,
        selection_counts: FeatureArray,
        **optional: Any,
    ) -> "Context":
        context = tuple.__new__(cls, (quality_features, popularity_features, selection_counts))
        for name, value in optional.items():
            if name not in (*_OPTIONAL, "extra"):
                raise TypeError(f"Context() got an unexpected keyword argument {name!r}")
            setattr(context, name, value)
        return context

    def _replace(self, /, **changes: Any) -> "Context":
        return type(self)(**{**self._asdict(), **vars(self), **changes})

    @classmethod
    def from_observation(cls, observation: Mapping[str, Any]) -> "Context":
        """Views of one env's observation, with a row for each item."""
        counts = observation["selection_counts"]
        n_items = len(counts)
        if "user" in observation and "quality_features" not in observation:
            quality = popularity = np.empty((n_items, 0), np.float32)
        else:
            quality = observation["quality_features"].reshape(n_items, -1)
            popularity = observation["popularity_features"].reshape(n_items, -1)
        context = tuple.__new__(cls, (quality, popularity, counts))
        for name in _OPTIONAL:
            if name in observation:
                setattr(context, name, _in_context(name, observation[name], n_items))
        if not observation.keys() <= ENTRIES.keys():
            added = (key for key in observation if key not in ENTRIES)
            context.extra = {key: _as_given(observation[key], n_items) for key in added}
        return context


def _as_given(value: Any, n_items: int) -> Any:
    """An extra observation as the dynamics gave it. A space holds a single number in an array."""
    return value[0] if getattr(value, "shape", None) == (1,) and n_items > 1 else value


def _warning_when_read(index: int) -> Any:
    def read(context: Context) -> Any:
        warnings.warn(
            f"the ranker reads context.{Context._fields[index]}, which is empty, as this world "
            'shows only ids; set observe="both", or rank by context.user',
            stacklevel=2,
        )
        return context[index]

    return property(read)


class _IdsOnly(Context):
    """A ranker that scored these empty features would silently give every item the same score."""

    quality_features, popularity_features = _warning_when_read(0), _warning_when_read(1)


def _in_context(name: str, value: Any, n_items: int) -> Any:
    match ENTRIES[name].kind:
        case Kind.USER:
            return int(value)
        case Kind.ITEM_FLAGS:
            return np.asarray(value, np.bool_)
        case Kind.QUALITY_FEATURES:
            return value.reshape(n_items, -1)
    return value


def context_reader(simulator: Simulator, example: Context) -> Callable[[], Context]:
    """A quick function that gives the first episode's context, in fresh arrays like `example`'s."""

    fields, n_items = example._asdict() | vars(example), simulator.world.n_items
    kind = Context if simulator.world.shows_features else _IdsOnly

    def read_extra() -> dict[str, Any]:
        return {key: _as_given(rows[0].copy(), n_items) for key, rows in simulator.extra.items()}

    def reader(name: str) -> Callable[[], Any]:
        if name == "extra":
            return read_extra
        rows, like = ENTRIES[name].source(simulator), fields[name]
        if isinstance(like, int):
            return partial(rows.item, 0)
        return row_reader(rows, like.dtype) if like.size else np.empty_like(like).copy

    quality, popularity, counts = map(reader, Context._fields)
    optional = [(name, reader(name)) for name in vars(example)]
    new = tuple.__new__

    def read() -> Context:
        context = new(kind, (quality(), popularity(), counts()))
        for name, copy in optional:
            setattr(context, name, copy())
        return context

    return read
