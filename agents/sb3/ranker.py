"""A trained model as a ranker."""

import copy
import os
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3 import history, loading
from agents.sb3.policy import SlatePolicy
from popbias_gym import Context, Problem, Ranker
from popbias_gym._checks import IntArray
from popbias_gym._files import PathLike
from popbias_gym.envs import origin, wrappers
from popbias_gym.model.dynamics import repair


class SB3Ranker(Ranker):
    """Ranks by a copy of a trained policy, which learns no further.

    It takes any algorithm's policy, recurrent ones too, trained on the env or on this package's
    wrappers. A repeated item is repaired, as it was in training. `note` and `trained_on` say what
    it was trained on.

    Args:
        model: A model, or the path of a saved one. SB3's files hold pickles, which run code when
            opened, so give only files that you trust.
        env: As for any ranker; only `predict` needs it.
        deterministic: Show the most likely slate. Otherwise sample, from the ranker's `rng`.
        vec_normalize: The `VecNormalize` of training, or the path it was saved to. Needed only
            for a saved model that was trained behind one without `WelfareCallback`.
    """

    def __init__(
        self,
        model: BaseAlgorithm | PathLike,
        env: Any = None,
        *,
        deterministic: bool = True,
        vec_normalize: VecNormalize | PathLike | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(env, seed=seed)
        if isinstance(model, BaseAlgorithm):
            attributes: history.Attributes = vars(model)
            weights: Any = model.policy.state_dict()
        elif isinstance(model, str | os.PathLike):
            attributes, weights = loading.read_model(model)
        else:
            raise ValueError(f"model must be an SB3 model or the path of one, not {type(model)}")
        self._space: Any = attributes["observation_space"]
        _check_spaces(self._space, attributes["action_space"])
        live = isinstance(model, BaseAlgorithm)
        past = history.including_env(model) if live else history.read(attributes)

        self.deterministic = deterministic
        self._policy = loading.build_policy(attributes, weights)
        self._scaled = wrappers.has_scaled_counts(self._space)
        self._normalization = copy.deepcopy(_normalization(attributes, past, vec_normalize))
        self.trained_on = past.fingerprint
        self.note = f"trained beforehand, for {attributes['num_timesteps']:,} steps, on {past}"
        if env is not None:
            self.reset(self.problem, self.rng)

    @classmethod
    def from_argument(cls, argument: str) -> "SB3Ranker":
        """For `--rankers sb3:model.zip`, or `sb3:model.zip+vecnormalize.pkl`."""
        model, plus, statistics = argument.rpartition(".zip+")
        return cls(f"{model}.zip", vec_normalize=statistics) if plus else cls(argument)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        self._check_sizes(problem)
        super().reset(problem, rng)
        self._slate = np.full(problem.slate_size, problem.n_items, np.int64)
        self._selection = problem.n_items
        self._memory: Any = None

    def rank(self, context: Context) -> IntArray:
        observation = self._observation(context)
        if self.deterministic:
            return self._act(observation)
        with loading.seeded(int(self.rng.integers(2**63))):
            return self._act(observation)

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        self._slate = np.array(slate, np.int64)
        self._selection = self.problem.n_items if selection is None else selection

    def _observation(self, context: Context) -> dict[str, Any]:
        """What the policy would have seen in training."""
        counts = np.asarray(context.selection_counts, np.float32)
        whole = {
            "selection": np.int64(self._selection),
            "slate": self._slate,
            "selection_counts": wrappers.scale_counts(counts) if self._scaled else counts,
            "quality_features": context.quality_features.ravel(),
            "popularity_features": context.popularity_features.ravel(),
        }
        observation: dict[str, Any] = {key: whole[key] for key in self._space}
        for key, moments in self._normalization["moments"].items():
            spread = np.sqrt(moments.var + self._normalization["epsilon"])
            clip = self._normalization["clip"]
            standard = np.clip((observation[key] - moments.mean) / spread, -clip, clip)
            observation[key] = standard.astype(np.float32)
        return observation

    def _act(self, observation: dict[str, Any]) -> IntArray:
        policy, n_items, size = self._policy, self.problem.n_items, self.problem.slate_size
        if isinstance(policy, SlatePolicy):
            policy.slate_size = size
            distribution = policy.get_distribution(policy.obs_to_tensor(observation)[0])
            return distribution.get_actions(self.deterministic)[0].numpy()
        action, self._memory = policy.predict(
            observation, self._memory, deterministic=self.deterministic
        )
        if isinstance(policy.action_space, spaces.Box):
            return wrappers.top_slate(action, size)
        if isinstance(policy.action_space, spaces.Discrete):
            return wrappers.numbered_slate(int(action), n_items, size)
        slate = action.astype(np.int64)
        repair(slate, n_items)
        return slate

    def _check_sizes(self, problem: Problem) -> None:
        n_items = self._space["selection_counts"].shape[0]
        sizes = {
            f"n_{key}": self._space[key].shape[0] // n_items
            for key in wrappers.FEATURE_KEYS
            if key in self._space.spaces
        }
        if not isinstance(self._policy, SlatePolicy):
            sizes.update(n_items=n_items, slate_size=self._space["slate"].shape[0])
        elif self._normalization["moments"]:
            sizes.update(n_items=n_items)
        for name, size in sizes.items():
            if getattr(problem, name) != size:
                raise ValueError(
                    f"the model was trained with {name}={size} and cannot rank with "
                    f"{name}={getattr(problem, name)}; use an env of the size it was trained on"
                )


def _check_spaces(observation_space: Any, action_space: spaces.Space[Any]) -> None:
    keys = set(observation_space.spaces) if isinstance(observation_space, spaces.Dict) else set()
    known_observations = keys - set(wrappers.FEATURE_KEYS) == set(wrappers.SELECTION_KEYS)
    # Of the wrappers that replace the action space, only this package's carry its origin over.
    if not known_observations or not (
        origin.read(action_space) or action_space == _slates(observation_space)
    ):
        raise ValueError(
            "the model was trained on another env, or behind wrappers that SB3Ranker cannot "
            f"reproduce; train with none but {', '.join(wrappers.__all__)} and VecNormalize, "
            "or write a Ranker that applies yours"
        )


def _slates(observation_space: Any) -> spaces.MultiDiscrete:
    n_items = observation_space["selection_counts"].shape[0]
    return spaces.MultiDiscrete([n_items] * observation_space["slate"].shape[0])


def _normalization(
    attributes: history.Attributes, past: history.History, given: VecNormalize | PathLike | None
) -> dict[str, Any]:
    if given is not None:
        normalizer = loading.read_normalizer(given)
        if normalizer.observation_space != attributes["observation_space"]:
            raise ValueError(
                "vec_normalize is from an env with other observations than the model's; "
                "give the one that it was trained behind"
            )
        return history.statistics(normalizer)
    if past.normalization is not None:
        return past.normalization
    if loading.saw_normalized_observations(attributes):
        raise ValueError(
            "the model was trained behind VecNormalize, whose statistics are not in its file; "
            'give vec_normalize="vecnormalize.pkl" (on the command line, '
            "sb3:model.zip+vecnormalize.pkl), or train with WelfareCallback, which stores them"
        )
    return history.statistics(None)
