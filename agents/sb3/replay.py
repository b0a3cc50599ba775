"""A replay buffer in which each round knows its successor."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from popbias_gym._checks import IntArray
from popbias_gym.ranking.predictor import last_round

_MAX_BYTES = 800 * 10**6
_UNKNOWN = -1


def rounds_that_fit(*stored: Any) -> int:
    """How many rounds a buffer can hold in 800 MB, if each has a value from these spaces."""
    parts = [part for one in stored for part in getattr(one, "spaces", {"": one}).values()]
    return _MAX_BYTES // sum(math.prod(part.shape) * part.dtype.itemsize for part in parts)


class Transitions(NamedTuple):
    """B rounds, and what followed each.

    Attributes:
        slates: As shown, shape (B, M); `shown` and `selected` flag their positions.
        log_propensities: What the agent noted of each item when it chose it, shape (B, M).
        returns: The discounted rewards of the round and of up to `n_steps` − 1 successors, (B,);
            or (B, N), if they are divided among the items.
        later_observations: Those of the round after these, whose value counts `discounts` times.
        complete: Whether there is such a round, or none is needed. Otherwise the return is unknown.
    """

    observations: dict[str, Tensor]
    slates: Tensor
    shown: Tensor
    selected: Tensor
    log_propensities: Tensor
    returns: Tensor
    later_observations: dict[str, Tensor]
    discounts: Tensor
    complete: Tensor


class SuccessorBuffer(ReplayBuffer):
    """Stores each observation once, with the place of the round that follows it.

    Args:
        follow_users: Whether a round's successor is that user's next visit, or the next round.
    """

    observations: Any

    def __init__(
        self,
        buffer_size: int,
        observation_space: spaces.Dict,
        action_space: spaces.MultiDiscrete,
        device: torch.device | str = "auto",
        n_envs: int = 1,
        optimize_memory_usage: bool = False,
        *,
        follow_users: bool,
    ) -> None:
        # `ReplayBuffer` itself would allocate one array, for observations that are no dict.
        super(ReplayBuffer, self).__init__(
            buffer_size, observation_space, action_space, device, n_envs
        )
        size = min(buffer_size, rounds_that_fit(observation_space))
        self.buffer_size = max(size // n_envs, 2)
        self.follow_users, self.handle_timeout_termination = follow_users, False
        self._n_items, rows = int(action_space.nvec[0]), self.buffer_size * n_envs
        self.observations = {
            key: np.zeros((rows, *(part.shape or ())), part.dtype)
            for key, part in observation_space.items()
        }
        by_position = rows, len(action_space.nvec)
        self.slates = np.zeros(by_position, np.int64)
        self.shown, self.selected = np.zeros(by_position, np.bool_), np.zeros(by_position, np.bool_)
        self.log_propensities = np.zeros(by_position, np.float32)
        self.rewards = np.zeros(rows, np.float32)
        self.successors = np.full(rows, _UNKNOWN)
        # Rounds are numbered as they are added, and round n is in row n % rows.
        self._added = 0
        self.start_episodes()

    def start_episodes(self) -> None:
        """Link no later round to an earlier one, as the envs have been reset."""
        self._latest: list[dict[int, int]] = [{} for _ in range(self.n_envs)]

    def add(  # type: ignore[override]
        self,
        obs: dict[str, np.ndarray],
        next_obs: dict[str, np.ndarray],
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: list[dict[str, Any]],
    ) -> None:
        """Add a round of each env. `next_obs` has the slate, and `action` its log-propensities."""
        first, capacity = self.pos * self.n_envs, len(self.rewards)
        rows = slice(first, first + self.n_envs)
        for key, stored in self.observations.items():
            stored[rows] = obs[key]
        slates, self.shown[rows], self.selected[rows] = last_round(next_obs, self._n_items)
        self.slates[rows] = slates % self._n_items
        self.log_propensities[rows], self.rewards[rows] = action, reward
        self.successors[rows] = _UNKNOWN

        users = obs["user"].ravel().tolist() if self.follow_users else [0] * self.n_envs
        for env, (user, latest) in enumerate(zip(users, self._latest, strict=True)):
            previous = latest.get(user)
            if previous is not None and previous >= self._added + self.n_envs - capacity:
                self.successors[previous % capacity] = first + env
            latest[user] = self._added + env
            if done[env]:
                latest.clear()
        self._added += self.n_envs
        self.pos = (self.pos + 1) % self.buffer_size
        self.full |= self.pos == 0

    def transitions(
        self,
        batch_size: int,
        gamma: float,
        n_steps: int,
        env: VecNormalize | None = None,
        *,
        baseline: float | None = None,
    ) -> Transitions:
        """A uniform sample of the rounds, with their returns.

        Args:
            baseline: Gives each item a return of its own. This much of a selection's reward is
                shared among all items, and the rest goes to the one selected.
        """
        count = self.size() * self.n_envs
        rows = np.random.randint(count, size=batch_size)  # noqa: NPY002 (SB3 seeds this one.)
        later, discounts, paths, weights = rows, np.ones(batch_size), [], []
        for _ in range(n_steps if gamma else 1):
            # The last round of a chain counts only through its value.
            goes_on = (self.successors[later] != _UNKNOWN) | (not gamma)
            paths.append(later)
            weights.append(goes_on * discounts)
            discounts = np.where(goes_on, gamma * discounts, discounts)
            later = np.where(goes_on, self.successors[later], later)
        path, weight = np.stack(paths, axis=1), np.stack(weights, axis=1)
        rewards = self._normalize_reward(self.rewards[path], env)
        if baseline is None:
            returns = (weight * rewards).sum(1)
        else:
            returns = self._item_returns(path, weight, rewards, baseline)
        played = self.slates, self.shown, self.selected, self.log_propensities
        slates, shown, selected, log_propensities = (self._tensor(each[rows]) for each in played)
        return Transitions(
            self._observe(rows, env),
            slates,
            shown,
            selected,
            log_propensities,
            returns=self._tensor(returns).float(),
            later_observations=self._observe(later, env) if gamma else {},
            discounts=self._tensor(discounts).float(),
            complete=self._tensor((later != rows) | (not gamma)),
        )

    def _item_returns(
        self, path: IntArray, weight: np.ndarray, rewards: np.ndarray, baseline: float
    ) -> np.ndarray:
        """From B paths of rounds to each item's weighted sum of rewards, shape (B, N)."""
        selected, size = self.selected[path], len(path) * self._n_items
        count = selected.sum(2)
        excess = weight * (rewards / count.clip(1) - baseline)
        cells = self.slates[path] + np.arange(0, size, self._n_items)[:, None, None]
        own = np.bincount(cells.ravel(), (selected * excess[..., None]).ravel(), size)
        shared = (weight * count).sum(1, keepdims=True) * baseline / self._n_items
        return own.reshape(len(path), -1) + shared

    def _observe(self, rows: IntArray, env: VecNormalize | None) -> dict[str, Tensor]:
        batch: Any = self._normalize_obs({k: v[rows] for k, v in self.observations.items()}, env)
        return {key: self._tensor(value) for key, value in batch.items()}

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)
