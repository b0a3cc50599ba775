"""Running rankers through `predict` alone, which is all that SB3's `evaluate_policy` calls."""

import copy
import itertools
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.envs.observation import ENTRIES, observation_shapes
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.streams import child_rng
from popbias_gym.worlds.history import History
from popbias_gym.worlds.problem import Problem

# A `Ranker`, whose own file imports this one.
_Learner = Any


def read_attribute(env: Any, name: str) -> list[Any]:
    """An attribute of an env, or of each sub-env of a vector env, under any wrappers."""
    inner = env.unwrapped if isinstance(env, gym.Env | gym.vector.VectorEnv) else env
    try:
        return list(inner.get_attr(name)) if hasattr(inner, "get_attr") else [getattr(inner, name)]
    except AttributeError as error:
        raise ValueError(f"{env!r} has no {name}; pass a PopularityBias env") from error


class LiveReader:
    """Gives an oracle an attribute of one of an env's episodes. Copies read the same env."""

    def __init__(self, env: Any, name: str, index: int) -> None:
        self._env, self._name, self._index = env, name, index

    def __call__(self) -> Any:
        values = read_attribute(self._env, self._name)
        return values[self._index % len(values)]

    def __deepcopy__(self, memo: Any) -> "LiveReader":
        return self


def follow(ranker: _Learner, env: Any, index: int = 0) -> None:
    """Let an oracle read one of an env's episodes under a dynamics, as it goes on."""
    ranker._read_truth = LiveReader(env, "_truth", index)
    ranker._read_dynamics = LiveReader(env, "dynamics", index)


class Predictor:
    """A learner for each sub-env, and the context that each last ranked for.

    Args:
        problems: Each sub-env's. In a batch of another size, all have the ranker's own.
        worlds: The env that has each episode's world, for a ranker that needs it.
        histories: The env that has each episode's history, for a ranker that learns from it.
    """

    def __init__(
        self, problems: Sequence[Problem] = (), worlds: Any = None, histories: Any = None
    ) -> None:
        self._problems, self._world_env, self._history_env = problems, worlds, histories
        self._copies: list[_Learner] = []
        self.pending: list[Context | None] = []

    def __getstate__(self) -> dict[str, Any]:
        # The env holds the truth, which must not travel with a ranker that only learns.
        return vars(self) | {"_history_env": None}

    def act(
        self, ranker: _Learner, observation: Mapping[str, Any], episode_start: ArrayLike | None
    ) -> IntArray:
        """Update on and rank for one observation or a batch. A refused one changes nothing."""
        batch = _checked_batch(observation, ranker.problem)
        size = len(batch["slate"])
        starts = batch["slate"][:, 0] == ranker.problem.n_items
        if "available" in batch and size == len(self.pending):
            starts &= ~self._follow_empty_rounds(batch["selection_counts"])
        if "item_age" in batch:  # All items are new at a reset, and leaving ones take counts along.
            starts &= ~batch["item_age"].any(1)
        if episode_start is not None:
            starts |= np.asarray(episode_start, bool)
        histories = None
        fresh = starts | (size != len(self.pending) and not ranker._underway)
        if ranker._learns_from_history and fresh.any():
            histories = self._read_histories(batch["selection_counts"], fresh)
        # Copying again at each common start passes on any change to the ranker's settings.
        if size != len(self.pending) or (size > 1 and starts.all()):
            self._copy(ranker, size)
        slates = []
        for index, learner in enumerate([ranker, *self._copies]):
            seen, pending = {key: value[index] for key, value in batch.items()}, self.pending[index]
            if starts[index] or (pending is None and not learner._underway):
                self._start(learner, index, histories)
            elif pending is not None:
                slate, shown, selected = last_round(seen, learner.problem.n_items)
                learner.update_round(pending, slate[shown], selected[shown])
            context = self.pending[index] = Context.from_observation(seen)
            shape, n_items = (learner.problem.slate_size,), learner.problem.n_items
            slates.append(_checks.item_ids("slate", learner.rank(context), shape, n_items))
        return np.array(slates) if np.ndim(observation["slate"]) == 2 else slates[0]

    def _follow_empty_rounds(self, counts: np.ndarray) -> np.ndarray:
        """Whose last user had nothing available, which leaves a slate as blank as a reset does."""
        return np.array(
            [
                context is not None
                and context.available is not None
                and not context.available.any()
                and np.array_equal(context.selection_counts, now)
                for context, now in zip(self.pending, counts, strict=True)
            ]
        )

    def _read_histories(self, counts: np.ndarray, starts: np.ndarray) -> list[History] | None:
        """Each sub-env's, once it is clear that these are the episodes that were observed."""
        way_out = "make the ranker from the env that it is to run in"
        if self._history_env is None:
            warnings.warn(
                f"the ranker starts without this world's history; {way_out}", stacklevel=4
            )
            return None
        with suppress(gym.error.ResetNeeded):
            found = read_attribute(self._history_env, "history")
            if len(found) == len(counts) and all(
                (np.bincount(history.item, history.selected, len(seen)) <= seen).all()
                for history, seen in itertools.compress(zip(found, counts, strict=True), starts)
            ):
                return found
        raise ValueError(f"the observation is not from the env whose history it reads; {way_out}")

    def _start(self, learner: _Learner, index: int, histories: list[History] | None) -> None:
        if self._world_env is not None:
            worlds = read_attribute(self._world_env, "world")
            learner.world = worlds[index % len(worlds)]
            if learner._read_truth is not None:
                follow(learner, self._world_env, index)
        learner.reset(learner.problem, learner.rng)
        if histories is not None:
            learner.warm_start(histories[index])

    def _copy(self, ranker: _Learner, size: int) -> None:
        try:
            # The memo keeps this predictor, and the env it may hold, out of the copies.
            copies = [copy.deepcopy(ranker, {id(self): None}) for _ in range(1, size)]
        except (TypeError, RuntimeError):
            # A ranker may take on what cannot be copied once it runs; its earlier copies serve.
            if size != len(self.pending):
                raise
            return
        for index, learner in enumerate(copies, start=1):
            learner.rng = child_rng(ranker.rng)
            if len(self._problems) == size:
                learner.problem = self._problems[index]
        self._copies, self.pending = copies, [None] * size


def last_round(
    observation: Mapping[str, Any], n_items: int
) -> tuple[IntArray, FlagArray, FlagArray]:
    """The slate that an observation or a batch reports, and its filled and selected positions."""
    slate = observation["slate"].astype(np.int64)
    shown = slate < n_items
    if "selected" in observation:
        return slate, shown, shown & (observation["selected"] != 0)
    return slate, shown, shown & (slate == observation["selection"].reshape(*slate.shape[:-1], 1))


def _checked_batch(observation: Any, problem: Problem) -> dict[str, np.ndarray]:
    """Copies of the arrays, as vector envs may reuse their buffers, each with a batch axis."""
    way_out = "predict needs the env's own observation, so remove wrappers that change it"
    shapes = observation_shapes(problem)
    if not isinstance(observation, Mapping) or not shapes.keys() <= observation.keys():
        raise ValueError(f"the observation is not a dict of {', '.join(shapes)}; {way_out}")
    leading, batch = np.shape(observation["slate"])[:-1][:1], {}
    for key, shape in shapes.items():
        value = np.array(observation[key])
        if value.shape != (*leading, *shape):
            raise ValueError(
                f"{key} has shape {value.shape} where this ranker's problem has "
                f"{(*leading, *shape)}; make the ranker from the env that it is to run in"
            )
        if not np.isfinite(value).all():
            raise ValueError(f"{key} holds NaN or infinity; {way_out}")
        batch[key] = value if leading else value[None]
    for key, value in observation.items():
        is_added = key not in ENTRIES and isinstance(value, np.ndarray)
        if is_added and value.shape[: len(leading)] == leading:
            batch[key] = value.copy() if leading else value[None].copy()
    counts = batch["selection_counts"]
    if (counts != np.abs(counts).round()).any():
        raise ValueError(f"selection_counts are not counts; {way_out}")
    for user in batch["user"].tolist() if "user" in batch else ():
        _checks.whole_number("user", user, 0, (problem.n_users or 0) - 1)
    return batch
