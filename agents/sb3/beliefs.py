"""Observations that mean the same in every world: what a learner believes of each item.

Saved models depend on the meaning and order of these numbers. A change needs keys of its own.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from agents.dynamic import DynamicQPRanker
from agents.learning.estimates import mean_and_sd
from agents.learning.linear_model import increment
from agents.sb3.vec_env import before_reset
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray
from popbias_gym.envs.wrappers import FEATURE_KEYS, SELECTION_KEYS, has_scaled_counts
from popbias_gym.ranking.predictor import last_round

# The key that only `Beliefs` adds, by which a saved model shows that it was trained behind it.
POPULARITY_KEY = "popularity"
# For each key: its numbers for an item, and the log odds at which they are clipped.
_LAYOUT = {
    "quality_features": (2, 4.0),
    "item_features": (2, 4.0),
    "popularity_features": (2, 10.0),
    POPULARITY_KEY: (1, 10.0),
}


class BeliefTracker(DynamicQPRanker):
    """`dynamic-qp`'s posterior, learned from the slates that a policy shows."""

    def check_problem(self, problem: Problem) -> None:
        if not problem.shows_features or problem.parameters != "shared":
            raise ValueError(
                "Beliefs learns one quality for each item from its features; use "
                'observe="features" or "both", and parameters="shared"'
            )

    def beliefs(self, context: Context) -> dict[str, FeatureArray]:
        """The keys that `Beliefs` replaces or adds, each flat."""
        inputs, estimator = self._read_for_ranking(context), self._estimator
        posterior, theta = (estimator.mean, estimator.covariance), slice(self._n_quality)
        ceiling = mean_and_sd(inputs.popularity, *posterior, slice(self._n_quality, self._width))
        earned = increment(estimator.mean[-1]) * inputs.counts
        columns: dict[str, Any] = {
            "quality_features": mean_and_sd(inputs.quality, *posterior, theta),
            "popularity_features": ceiling,
            POPULARITY_KEY: [np.minimum(earned, ceiling[0])],
        }
        if context.item_features is not None:
            average = self._average_user(context)
            columns["item_features"] = mean_and_sd(average, *posterior, theta)
        flat = {key: np.array(rows, np.float32).T.ravel() for key, rows in columns.items()}
        return {key: np.clip(row, -_LAYOUT[key][1], _LAYOUT[key][1]) for key, row in flat.items()}


class Beliefs(VecEnvWrapper):
    """Replaces the items' features by what a learner believes of them, from selections alone.

    Each env has a learner with `dynamic-qp`'s model, which starts each episode knowing nothing.
    For each item, "quality_features" becomes the posterior mean and standard deviation of its
    quality for this user, "popularity_features" the same for its ceiling, and "item_features" the
    same for the average user's quality. The new key "popularity" is its estimated popularity now.

    Args:
        venv: An SB3 vector env whose observations no wrapper has changed.
        bonus: Adds to the reward this many standard deviations of each selected item's quality,
            so that a policy learns to explore. A `VecMonitor` outside this wrapper counts it.

    Attributes:
        original: The latest observation, as the env gave it.
    """

    def __init__(self, venv: VecEnv, *, bonus: float = 0.0) -> None:
        self.bonus = _checks.number("bonus", bonus, 0)
        if not isinstance(venv, VecEnv) or not venv.has_attr("problem"):
            raise ValueError(
                f"Beliefs needs an SB3 vector env of PopularityBias, not {venv!r}; use "
                "PopularityBiasVecEnv or make_vec_env"
            )
        self._trackers = [BeliefTracker(problem) for problem in venv.get_attr("problem")]
        _check_unchanged(venv)
        super().__init__(venv, _space(venv.observation_space))
        self._contexts: list[Context] = []
        self._normalizer = unwrap_vec_normalize(venv)

    def reset(self) -> dict[str, np.ndarray]:
        observation: Any = self.venv.reset()
        self._start(range(self.num_envs))
        return self._observe(observation)

    def step_wait(self) -> VecEnvStepReturn:
        observation: Any
        observation, rewards, dones, infos = self.venv.step_wait()
        played = before_reset(observation, dones, infos)
        rounds = zip(*last_round(played, self._trackers[0].problem.n_items), strict=True)
        bonuses = np.zeros_like(rewards)
        for index, (slate, shown, selected) in enumerate(rounds):
            tracker = self._trackers[index]
            tracker.update_round(self._contexts[index], slate[shown], selected[shown])
            bonuses[index] = self.bonus * self._quality_sd[index, slate[selected]].sum()
            if dones[index]:
                last = infos[index]["terminal_observation"]
                beliefs = tracker.beliefs(Context.from_observation(last))
                infos[index]["terminal_observation"] = {**last, **beliefs}
        self._start(np.flatnonzero(dones).tolist())
        if self._normalizer:
            self._normalizer.old_reward = self._normalizer.old_reward + bonuses
        return self._observe(observation), rewards + bonuses, dones, infos

    def _start(self, indices: Any) -> None:
        """Start these envs' learners afresh. A resampled world has bounds of its own."""
        for index in indices:
            [problem] = self.venv.get_attr("problem", index)
            self._trackers[index].reset(problem, self._trackers[index].rng)

    def _observe(self, observation: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        # Copies, as an env may reuse its buffers.
        self.original = {key: value.copy() for key, value in observation.items()}
        self._contexts = [
            Context.from_observation({key: value[index] for key, value in self.original.items()})
            for index in range(self.num_envs)
        ]
        rows = list(map(BeliefTracker.beliefs, self._trackers, self._contexts))
        beliefs = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        self._quality_sd = beliefs["quality_features"][:, 1::2].copy()
        believed = {**observation, **beliefs}
        if self._normalizer:
            # Off-policy algorithms store what a VecNormalize last received, wherever it stands.
            self._normalizer.old_obs = believed
        return believed


def _check_unchanged(venv: VecEnv) -> None:
    parts = getattr(venv.observation_space, "spaces", {})
    normalizer = unwrap_vec_normalize(venv)
    if (
        not {*SELECTION_KEYS, *FEATURE_KEYS} <= parts.keys()
        or POPULARITY_KEY in parts
        or parts["selection"].shape
        or has_scaled_counts(parts)
        or (normalizer and normalizer.norm_obs)
    ):
        raise ValueError(
            "Beliefs needs the env's own observations; apply it once, and before any wrapper that "
            "changes them"
        )


def _space(original: Any) -> spaces.Dict:
    n_items = original["selection_counts"].shape[0]
    boxes = {
        key: spaces.Box(-bound, bound, (n_items * width,), np.float32)
        for key, (width, bound) in _LAYOUT.items()
        if key in original.spaces or key == POPULARITY_KEY
    }
    return spaces.Dict({**original.spaces, **boxes})
