"""Running rankers through `predict` alone, which is all that SB3's `evaluate_policy` calls."""

import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import IntArray
from popbias_gym.evaluation.context import Context

if TYPE_CHECKING:
    from popbias_gym.evaluation.ranker import Ranker

_KEYS = ("selection", "slate", "selection_counts", "quality_features", "popularity_features")


def read_attribute(env: Any, name: str, index: int) -> Any:
    """An attribute of an env, or of sub-env `index` of a vector env, under any wrappers."""
    inner = env.unwrapped if isinstance(env, gym.Env | gym.vector.VectorEnv) else env
    try:
        return inner.get_attr(name)[index] if hasattr(inner, "get_attr") else getattr(inner, name)
    except AttributeError as error:
        raise ValueError(f"{env!r} has no {name}; pass a PopularityBias env") from error


class Predictor:
    """A learner for each sub-env, and the context that each last ranked for.

    Args:
        env: Where a ranker that needs the world finds each episode's; None for all others.
    """

    def __init__(self, env: Any, seed: int) -> None:
        self._env, self._seed = env, seed
        self._copies: list[Ranker] = []
        self.pending: list[Context | None] = []

    def act(
        self,
        ranker: "Ranker",
        observation: Mapping[str, Any],
        episode_start: ArrayLike | None,
    ) -> IntArray:
        """Update on and rank for one observation or a batch."""
        if not isinstance(observation, Mapping) or not all(key in observation for key in _KEYS):
            raise ValueError(
                f"predict needs the env's own observation, a dict of {', '.join(_KEYS)}; "
                "remove wrappers that change it"
            )
        batched = np.ndim(observation["selection_counts"]) == 2
        # Copies, as vector envs may reuse their buffers before the next call.
        batch = {key: np.array(observation[key]) for key in _KEYS}
        if not batched:
            batch = {key: value[None] for key, value in batch.items()}
        size = len(batch["slate"])
        if size != len(self.pending):
            self._copies = [self._copy(ranker, index) for index in range(1, size)]
            self.pending = [None] * size
        starts = np.broadcast_to(False if episode_start is None else episode_start, size)
        slates = []
        for index, learner in enumerate([ranker, *self._copies]):
            seen = {key: value[index] for key, value in batch.items()}
            self._catch_up(learner, index, seen, bool(starts[index]))
            context = self.pending[index] = Context.from_observation(seen)
            shape, n_items = (learner.problem.slate_size,), learner.problem.n_items
            slates.append(_checks.item_ids("slate", learner.rank(context), shape, n_items))
        return np.array(slates) if batched else slates[0]

    def _catch_up(self, learner: "Ranker", index: int, seen: dict[str, Any], starts: bool) -> None:
        n_items, pending = learner.problem.n_items, self.pending[index]
        if starts or seen["slate"][0] == n_items:
            if self._env is not None:
                learner.world = read_attribute(self._env, "world", index)
            learner.reset(learner.problem, learner.rng)
        elif pending is not None:
            selection = int(seen["selection"])
            learner.update(pending, seen["slate"], selection if selection < n_items else None)
        elif not learner._underway:
            learner.reset(learner.problem, learner.rng)

    def _copy(self, ranker: "Ranker", index: int) -> "Ranker":
        # The memo keeps this predictor, and the env it may hold, out of the copy.
        learner = copy.deepcopy(ranker, {id(self): None})
        learner.rng = np.random.default_rng([self._seed, index])
        return learner
