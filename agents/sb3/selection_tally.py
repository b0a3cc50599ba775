"""Each item's selections in the episodes of a vector env, from what an SB3 callback sees."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize, unwrap_vec_wrapper

from agents.sb3.beliefs import Beliefs
from agents.sb3.vec_env import before_reset
from popbias_gym.envs.wrappers import LOG_MAX_COUNT, has_scaled_counts
from popbias_gym.model.inequality import gini


class SelectionTally:
    """Counts the selections of each env's episode, by item rather than by slot.

    Args:
        observation: The env's latest, as the model saw it.
        with_quality: Whether to follow the quality of the first env's items, for a figure.

    Attributes:
        quality: For each of `counts(0)`, or empty if unknown; `labels` likewise, or None.
    """

    def __init__(self, env: VecEnv, observation: Any, *, with_quality: bool) -> None:
        self._env, self._normalizer = env, unwrap_vec_normalize(env)
        self._with_quality, self._beliefs = with_quality, unwrap_vec_wrapper(env, Beliefs)
        self._latest = self._original(observation)
        counts = self._latest["selection_counts"].astype(np.float64)
        if has_scaled_counts(env.observation_space):
            counts = np.expm1(counts * LOG_MAX_COUNT).round()
        self._n_items = counts.shape[1]
        if env.get_attr("problem", 0)[0].history:
            counts[self._latest["slate"][:, 0] == self._n_items] = 0
        # The last column takes the rounds with no selection.
        self._counts = np.pad(counts, ((0, 0), (0, 1)))
        self._departed: list[list[float]] = [[] for _ in counts]
        self._ended = np.zeros(len(counts), np.bool_)
        self._start_first_env()

    def add(self, observation: Any, dones: np.ndarray, infos: list[dict[str, Any]]) -> None:
        """Count one step of every env."""
        # Cleared a step late, so that a point at an episode's last step describes that episode.
        for row in np.flatnonzero(self._ended):
            self._counts[row], self._departed[row] = 0, []
        if self._ended[0]:
            self._start_first_env()
        self._ended, self._latest = dones.copy(), self._original(observation)

        played = self._latest
        if dones.any():
            played = before_reset(observation, dones, infos)
            played = self._normalizer.unnormalize_obs(played) if self._normalizer else played
        if "selected" in played:
            items = np.where(played["selected"] > 0.5, played["slate"], self._n_items)
        else:
            items = played["selection"].reshape(-1, 1)
        items = items.round().clip(0, self._n_items).astype(np.int64)
        self._counts[np.arange(len(items))[:, None], items] += 1
        if "item_age" in self._latest:
            self._replace_items((self._latest["item_age"] == 0) & ~dones[:, None])

    def counts(self, row: int) -> np.ndarray:
        """One env's selections: of its present items, and then of those that have left."""
        return np.append(self._counts[row, :-1], self._departed[row])

    def mean_gini(self) -> float:
        return float(np.mean([gini(self.counts(row)) for row in range(len(self._counts))]))

    def _original(self, observation: Any) -> Any:
        return self._normalizer.get_original_obs() if self._normalizer else observation

    def _start_first_env(self) -> None:
        self.quality: list[float] = []
        self.labels: list[str] | None = None
        if not self._with_quality:
            return
        self._world = self._env.get_attr("world", 0)[0]
        if not self._world.item_lifetime:
            self.quality, self.labels = self._world.item_quality.tolist(), self._world.item_labels
        elif "item_features" in self._latest:
            self.quality = self._present_quality().tolist()

    def _present_quality(self) -> np.ndarray:
        observation = self._beliefs.original if self._beliefs else self._latest
        return self._world._quality_of(observation["item_features"][0].reshape(self._n_items, -1))

    def _replace_items(self, is_new: np.ndarray) -> None:
        for row, slot in np.argwhere(is_new).tolist():
            self._departed[row].append(self._counts[row, slot])
            self._counts[row, slot] = 0
            if row == 0 and self.quality:
                self.quality.append(self.quality[slot])
                self.quality[slot] = self._present_quality()[slot]
