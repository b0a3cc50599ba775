"""A trained model as a ranker."""

import copy
import inspect
import os
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from agents.sb3 import history, loading
from agents.sb3.beliefs import POPULARITY_KEY, BeliefTracker
from agents.sb3.item_layout import ItemLayout, count_users, extra_keys
from agents.sb3.learned_choice import ChoiceHead
from agents.sb3.policy import SlatePolicy
from popbias_gym import Context, Problem, Ranker
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym._files import PathLike
from popbias_gym.envs import origin, wrappers
from popbias_gym.envs.observation import observation_shapes
from popbias_gym.model.availability import repair

_KEYWORD_THAT_SHOWS = {
    **dict.fromkeys(wrappers.FEATURE_KEYS, 'observe="features" or "both"'),
    "user": 'observe="ids" or "both"',
    "recent_selections": "popularity_half_life",
    "item_age": "item_lifetime",
    "item_features": "popularity_half_life or item_lifetime",
}


class SB3Ranker(Ranker):
    """Ranks by a copy of a trained policy, which learns no further, though `Beliefs` does.

    It takes any algorithm's policy, recurrent ones too, trained on the env or on this package's
    wrappers. A policy that takes action masks is given the env's. A repeated or unavailable item
    is repaired, as it was in training, and the benchmark counts those slates as `repaired`. `note`
    and `trained_on` say what it was trained on.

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
        self._takes_masks = "action_masks" in inspect.signature(self._policy.predict).parameters
        self._scaled = wrappers.has_scaled_counts(self._space)
        # This package's policies have one. They need only its keys, and can go without ids.
        layout = getattr(self._policy, "layout", None)
        self._layout = layout if isinstance(layout, ItemLayout) else None
        self._keys = list(self._layout.widths if self._layout else self._space)
        self._extra_keys = extra_keys(self._keys)
        self._normalization = copy.deepcopy(_normalization(attributes, past, vec_normalize))
        self._tracker = BeliefTracker() if POPULARITY_KEY in self._space.spaces else None
        # Beliefs mean the same in every world.
        self.trained_on = None if self._tracker else past.fingerprint
        self.note = f"trained beforehand, for {attributes['num_timesteps']:,} steps, on {past}"
        self.note += ", behind Beliefs" if self._tracker else ""
        super().__init__(env, seed=seed)
        if env is not None:
            self.reset(self.problem, self.rng)

    @classmethod
    def from_argument(cls, argument: str) -> "SB3Ranker":
        """For `--rankers sb3:model.zip`, or `sb3:model.zip+vecnormalize.pkl`."""
        model, plus, statistics = argument.rpartition(".zip+")
        return cls(f"{model}.zip", vec_normalize=statistics) if plus else cls(argument)

    def check_problem(self, problem: Problem) -> None:
        """Refuse a world that lacks what the policy reads, or whose sizes it cannot take."""
        policy, shown = self._policy, observation_shapes(problem)
        for key in self._keys:
            if key in _KEYWORD_THAT_SHOWS and key not in shown:
                raise ValueError(
                    f"the model was trained with {key}, which this world does not show; set "
                    f"{_KEYWORD_THAT_SHOWS[key]}, or train a model in a world like this one"
                )
        if self._tracker:
            self._tracker.check_problem(problem)
        n_items = self._space["selection_counts"].shape[0]
        trained: dict[str, Any] = {
            f"n_{key}": self._space[key].shape[0] // n_items
            for key in wrappers.FEATURE_KEYS
            if key in self._keys and not self._tracker
        }
        takes_any_number = self._layout and isinstance(policy.action_space, spaces.MultiDiscrete)
        if not takes_any_number or self._normalization["moments"]:
            trained["n_items"] = n_items
        if not isinstance(policy, SlatePolicy):
            trained["slate_size"] = self._space["slate"].shape[0]
        if isinstance(users := getattr(policy, "users", None), ChoiceHead):
            trained["choice"] = users.choice
        if "user" in self._keys:
            trained["n_users"] = count_users(self._space["user"])
        for name, value in trained.items():
            if getattr(problem, name) != value:
                raise ValueError(
                    f"the model was trained with {name}={value!r} and cannot rank with "
                    f"{name}={getattr(problem, name)!r}; use an env like the one it was trained on"
                )

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        self.check_problem(problem)
        super().reset(problem, rng)
        ids = self._layout.n_users if self._layout else 0
        self._id_keys = ["user"] if ids and problem.shows_ids and ids == problem.n_users else []
        self._remember(np.empty(0, np.int64), np.empty(0, np.bool_))
        if self._tracker:
            self._tracker.reset(problem, rng)
        self._memory: Any = None
        self._round = -1
        self._repaired_rounds: list[int] = []

    def rank(self, context: Context) -> IntArray:
        if self._round < 0:
            self._check_extra(context)
        observation = self._observation(context)
        self._round += 1
        if self.deterministic:
            return self._act(observation, context.available)
        with loading.seeded(int(self.rng.integers(2**63))):
            return self._act(observation, context.available)

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        if self._tracker:
            self._tracker.update(context, slate, selection)
        self._remember(slate, np.asarray(slate) == selection)

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        super().update_round(context, slate, selected)
        self._remember(slate, selected)

    def _check_extra(self, context: Context) -> None:
        """A problem does not name the extra observations, so the first round has to."""
        if missing := [key for key in self._extra_keys if key not in context.extra]:
            raise ValueError(
                f"the model was trained with {', '.join(missing)}, which this world does not show; "
                "use the dynamics of training, or if a wrapper added that, write a Ranker that "
                "applies it"
            )
        if unread := [key for key in extra_keys(context.extra) if key not in self._extra_keys]:
            warnings.warn(
                f"the model did not learn from {', '.join(unread)}, and ignores that; train one in "
                "a world like this one",
                stacklevel=1,
            )

    def _remember(self, slate: IntArray, selected: FlagArray) -> None:
        """Keep the last round as the env would report it."""
        n_items, size = self.problem.n_items, self.problem.slate_size
        whole, flags = np.full(size, n_items), np.zeros(size, np.int8)
        whole[: len(slate)], flags[: len(slate)] = slate, selected
        selection = whole[flags.argmax()] if flags.any() else np.int64(n_items)
        self._last_round: dict[str, Any] = {
            "slate": whole,
            "selected": flags,
            "selection": selection,
        }

    def _observation(self, context: Context) -> dict[str, Any]:
        """What the policy would have seen in training."""
        observation: dict[str, Any] = {}
        beliefs = self._tracker.beliefs(context) if self._tracker else {}
        known = {**context.extra, **self._last_round, **beliefs}
        for key in self._keys + self._id_keys:
            value = known[key] if key in known else getattr(context, key)
            if key == "available":
                value = np.ones(self.problem.n_items) if value is None else value
            if self._scaled and key in wrappers.COUNT_KEYS:
                value = wrappers.scale_counts(value)
            space = self._space[key]
            value = np.asarray(value, space.dtype).reshape(
                (-1, *space.shape[1:])[: len(space.shape)]
            )
            if moments := self._normalization["moments"].get(key):
                spread = np.sqrt(moments.var + self._normalization["epsilon"])
                clip = self._normalization["clip"]
                value = np.clip((value - moments.mean) / spread, -clip, clip).astype(np.float32)
            observation[key] = value
        return observation

    def _act(self, observation: dict[str, Any], available: FlagArray | None) -> IntArray:
        policy, n_items, size = self._policy, self.problem.n_items, self.problem.slate_size
        if self._layout and available is not None:
            observation["available"] = available
        if isinstance(policy, SlatePolicy):
            policy.slate_size = size
            distribution = policy.get_distribution(policy.obs_to_tensor(observation)[0])
            return distribution.get_actions(self.deterministic)[0].numpy()
        options: dict[str, Any] = {"deterministic": self.deterministic}
        if self._takes_masks and available is not None:
            options["action_masks"] = self._action_masks(available)
        action, self._memory = policy.predict(observation, self._memory, **options)
        if isinstance(policy.action_space, spaces.Box):
            return wrappers.top_slate(action, size, available)
        if isinstance(policy.action_space, spaces.Discrete):
            action = wrappers.numbered_slate(int(action), n_items, size)
        slate = action.astype(np.int64)
        if repair(slate, n_items, available):
            self._repaired_rounds.append(self._round)
        if (spare := slate == n_items).any():
            slate[spare] = np.setdiff1d(np.arange(size), slate)[: spare.sum()]
        return slate

    def _action_masks(self, available: FlagArray) -> FlagArray:
        """What `action_masks()` gave in training."""
        if isinstance(self._policy.action_space, spaces.Discrete):
            return wrappers.slate_masks(available, self.problem.slate_size)
        return np.tile(available, self.problem.slate_size)


def _check_spaces(observation_space: Any, action_space: spaces.Space[Any]) -> None:
    keys = set(observation_space.spaces) if isinstance(observation_space, spaces.Dict) else set()
    always = set(wrappers.SELECTION_KEYS)
    known_observations = keys >= always and wrappers.is_one_frame(observation_space)
    # Of the wrappers that replace the action space, only this package's carry its origin over.
    if not known_observations or not (
        origin.read(action_space) or action_space == _slates(observation_space)
    ):
        raise ValueError(
            "the model was trained on another env, or behind wrappers that SB3Ranker cannot "
            f"reproduce; train with none but {', '.join(wrappers.__all__)}, Beliefs and "
            "VecNormalize, or write a Ranker that applies yours"
        )


def _slates(observation_space: Any) -> spaces.MultiDiscrete:
    n_items = observation_space["selection_counts"].shape[0]
    return spaces.MultiDiscrete([n_items] * observation_space["slate"].shape[0])


def _normalization(
    attributes: history.Attributes,
    past: history.TrainingHistory,
    given: VecNormalize | PathLike | None,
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
