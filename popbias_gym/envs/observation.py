"""The observation: its keys, their spaces, and reading them from a simulator."""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from popbias_gym._checks import FlagArray, IntArray
from popbias_gym._limits import MAX_COUNT, MAX_MAGNITUDE
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.rounds import RANKER, SELECTION
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.world import World

Observation = dict[str, Any]


class Kind(Enum):
    """What an entry holds."""

    SELECTION = auto()
    USER = auto()
    SLATE = auto()
    ITEM_FLAGS = auto()
    POSITION_FLAGS = auto()
    COUNTS = auto()
    QUALITY_FEATURES = auto()
    POPULARITY_FEATURES = auto()


class ObservationKey(NamedTuple):
    """One key of the observation.

    Attributes:
        source: The simulator's own array, with a row for each episode.
        is_present: Whether a problem has it; None if all have.
    """

    kind: Kind
    source: Callable[[Simulator], np.ndarray]
    is_present: Callable[[Problem], Any] | None = None


ENTRIES = {
    "selection": ObservationKey(Kind.SELECTION, lambda s: s.outcomes[:, SELECTION]),
    "slate": ObservationKey(Kind.SLATE, lambda s: s.shown[:, RANKER]),
    "selection_counts": ObservationKey(Kind.COUNTS, lambda s: s.counts[:, RANKER]),
    "quality_features": ObservationKey(
        Kind.QUALITY_FEATURES, lambda s: s.users.quality_features, lambda p: p.shows_features
    ),
    "popularity_features": ObservationKey(
        Kind.POPULARITY_FEATURES, lambda s: s.users.popularity_features, lambda p: p.shows_features
    ),
    "user": ObservationKey(Kind.USER, lambda s: s.users.ids[:, 1], lambda p: p.shows_ids),
    "available": ObservationKey(
        Kind.ITEM_FLAGS, lambda s: s.flags[:, RANKER], lambda p: p.limits_availability
    ),
    "selected": ObservationKey(
        Kind.POSITION_FLAGS,
        lambda s: s.selected[:, RANKER],
        lambda p: p.choice_model.selects_several,
    ),
    "recent_selections": ObservationKey(
        Kind.COUNTS, lambda s: s.recent[:, RANKER], lambda p: p.popularity_half_life
    ),
    "item_features": ObservationKey(
        Kind.QUALITY_FEATURES, lambda s: s.item_features, lambda p: p._shows_item_features
    ),
    "item_age": ObservationKey(Kind.COUNTS, lambda s: s.age, lambda p: p.item_lifetime),
}
FEATURE_KINDS = Kind.QUALITY_FEATURES, Kind.POPULARITY_FEATURES


def keys_of(*kinds: Kind) -> tuple[str, ...]:
    """The keys that hold these kinds of entry, in any world."""
    return tuple(key for key, entry in ENTRIES.items() if entry.kind in kinds)


def observation_shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    """The keys of one env's observation, with their shapes."""
    shapes = {
        Kind.SELECTION: (),
        Kind.USER: (),
        Kind.SLATE: (problem.slate_size,),
        Kind.ITEM_FLAGS: (problem.n_items,),
        Kind.POSITION_FLAGS: (problem.slate_size,),
        Kind.COUNTS: (problem.n_items,),
        Kind.QUALITY_FEATURES: (problem.n_items * problem.n_quality_features,),
        Kind.POPULARITY_FEATURES: (problem.n_items * problem.n_popularity_features,),
    }
    return {
        key: shapes[entry.kind]
        for key, entry in ENTRIES.items()
        if entry.is_present is None or entry.is_present(problem)
    }


def observation_space(simulator: Simulator) -> spaces.Dict:
    """SB3 compares bounds on loading, so none depends on the horizon or a seed."""
    shapes = observation_shapes(simulator.world.problem)
    parts = {key: _space(ENTRIES[key].kind, shapes[key], simulator.world) for key in shapes}
    for key, rows in simulator.extra.items():
        parts[key] = spaces.Box(-MAX_MAGNITUDE, MAX_MAGNITUDE, rows.shape[1:], np.float32)
    return spaces.Dict(parts)


def _space(kind: Kind, shape: tuple[int, ...], world: World) -> spaces.Space[Any]:
    match kind:
        case Kind.SELECTION:
            return spaces.Discrete(world.n_items + 1)
        case Kind.USER:
            return spaces.Discrete(world.n_users or 0)
        case Kind.SLATE:
            # Not MultiDiscrete, whose size SB3 hands RecurrentPPO in a type that torch rejects.
            return spaces.Box(0, world.n_items, shape, np.int64)
        case Kind.ITEM_FLAGS | Kind.POSITION_FLAGS:
            return spaces.MultiBinary(*shape)
        case Kind.COUNTS:
            # Floats, as SB3 would round normalised counts to the dtype of their space.
            return spaces.Box(0, MAX_COUNT, shape, np.float32)
        case Kind.QUALITY_FEATURES | Kind.POPULARITY_FEATURES:
            bound = world.users.bounds[FEATURE_KINDS.index(kind)]
            return spaces.Box(-bound, bound, shape, np.float32)


class Observer:
    """Reads observations from a simulator, always into fresh arrays."""

    def __init__(self, simulator: Simulator, space: spaces.Dict) -> None:
        self.simulator, self._space, world = simulator, space, simulator.world
        self._rows, self._readers = {}, []
        for key, part in space.items():
            assert part.shape is not None
            rows = ENTRIES[key].source(simulator) if key in ENTRIES else simulator.extra[key]
            rows = rows.reshape(len(simulator.clocks), *part.shape)
            self._rows[key] = rows, part.dtype
            self._readers.append((key, row_reader(rows, part.dtype)))
        self._per_user = world.users.PER_USER if world.shows_features else ()

    def __reduce__(self) -> tuple[Any, ...]:
        # Views do not survive copying.
        return Observer, (self.simulator, self._space)

    def first(self) -> Observation:
        """The observation of the first episode."""
        observation = {}
        for key, read in self._readers:
            observation[key] = read()
        return observation

    def batch(self, slates: IntArray | None = None, ended: FlagArray | None = None) -> Observation:
        """Call the simulator's `step`, and return the observation of every episode."""
        # Most of an observation is features, so the simulator writes those straight into it.
        sources = {key: getattr(self.simulator.users, key) for key in self._per_user}
        block, fresh = np.empty(sum(rows.size for rows in sources.values()), np.float32), {}
        for key, rows in sources.items():
            fresh[key], block = block[: rows.size].reshape(rows.shape), block[rows.size :]
        self.simulator.step(slates, fresh, ended)
        return {
            key: fresh[key].reshape(rows.shape) if key in fresh else rows.astype(dtype)
            for key, (rows, dtype) in self._rows.items()
        }


def row_reader(rows: np.ndarray, dtype: Any) -> Callable[[], Any]:
    """A quick function that copies the first row."""
    if rows.ndim == 1:
        values, zero = rows.data, dtype.type(0)
        return lambda: zero + int(values[0])  # Thrice as quick as `dtype.type(...)`.
    return rows[0].copy if rows.dtype == dtype else partial(rows[0].astype, dtype)
