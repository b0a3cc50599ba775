"""`PopularityBias-v0`."""

from collections.abc import Mapping
from typing import Any, Unpack, get_args

import gymnasium as gym

from popbias_gym import _checks
from popbias_gym._checks import FlagArray
from popbias_gym._keywords import declared, lists_keywords
from popbias_gym.dynamics.base import Dynamics
from popbias_gym.dynamics.factory import Overrides, dynamics_of
from popbias_gym.envs import origin, rendering
from popbias_gym.envs.compiled_simulator import CompiledSimulator
from popbias_gym.envs.keywords import (
    DuplicateRule,
    EnvWorldKeywords,
    GivenDynamics,
    OnDuplicate,
    RenderMode,
    RenderModeName,
    ResampleWorld,
    Reward,
    ScenarioOrConfig,
)
from popbias_gym.envs.numpy_simulator import NumpySimulator, extra_shapes
from popbias_gym.envs.observation import Observation, Observer, observation_space
from popbias_gym.envs.simulator import Simulator, Truth
from popbias_gym.envs.spec import SpecAttribute
from popbias_gym.model.rounds import CLICKS, EXPECTED_UTILITY, UTILITY
from popbias_gym.worlds.build import MAX_SEED, make_world
from popbias_gym.worlds.history import History
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.world import World

# Each reward, with its column among a round's outcomes.
REWARDS = {"utility": UTILITY, "expected_utility": EXPECTED_UTILITY, "click": CLICKS}


class UnknownKeywordError(TypeError, ValueError):
    """A keyword that the env does not take. TorchRL retries without it, if worded as Python's."""


@lists_keywords()
class PopularityBiasEnv(gym.Env[Observation, Any]):
    """Users arrive one by one and select from a slate by quality, popularity and position.

    An action is a slate of item ids. An observation holds the last slate and selection, each
    item's selections so far, and the next user's features. `info["regret"]` is the expected
    utility lost against the comparator, which meets the same users with counts of its own.

    One of `scenario`, `ratings` and `world` is the source of the world, and other keywords change
    that. None counts as not given, and a keyword that cannot take effect is an error. As RLlib
    requires, a dict of all the keywords may stand in the place of `scenario`.
    """

    metadata = {"render_modes": list(get_args(RenderModeName)), "render_fps": 10}  # noqa: RUF012
    spec: Any = SpecAttribute()

    def __init__(
        self,
        scenario: ScenarioOrConfig = None,
        *,
        reward: Reward = None,
        on_duplicate: OnDuplicate = "repair",
        resample_world: ResampleWorld = False,
        render_mode: RenderMode = None,
        dynamics: GivenDynamics = None,
        **keywords: Unpack[EnvWorldKeywords],
    ) -> None:
        world_keywords: dict[str, Any] = dict(keywords)
        if isinstance(scenario, Mapping):
            named = {"reward": reward, "on_duplicate": on_duplicate, "render_mode": render_mode}
            config = {**named, "resample_world": resample_world, "dynamics": dynamics, **scenario}
            PopularityBiasEnv.__init__(self, **config, **world_keywords)
            return
        for name in world_keywords:
            _check_keyword(name)
        self.on_duplicate = _checks.one_of("on_duplicate", on_duplicate, get_args(DuplicateRule))
        if render_mode is not None:
            _checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self.resample_world = _checks.flag("resample_world", resample_world)
        if resample_world and world_keywords.get("world") is not None:
            raise ValueError("resample_world cannot take effect, as world= is fixed; drop it")

        comparator = world_keywords.get("comparator")
        self._compares = not (isinstance(comparator, str) and comparator == "none")
        if not self._compares:  # The world stays the same, and so do models trained in it.
            del world_keywords["comparator"]
        world = make_world(scenario, **world_keywords)
        self.reward = reward_of(world, reward)
        self._dynamics = dynamics_of(world, dynamics)
        world = self._adapted(world, world_keywords)
        self._extra = extra_shapes(world, self._dynamics) if self._dynamics else None
        # With `tastes` spelt out, any warning about it is not repeated at each reset.
        recipe = {"scenario": scenario, **world_keywords, "tastes": world.notes.get("tastes")}
        self._recipe = recipe if resample_world else {}
        self.action_space = gym.spaces.MultiDiscrete([world.n_items] * world.slate_size)
        label = self._dynamics.label if self._dynamics and dynamics is not None else None
        labelled = {**world_keywords, "dynamics": label}
        origin.record(self.action_space, world, self.reward, self.resample_world, labelled)
        self._simulator = self._new_simulator(world, 1)
        self.observation_space: gym.spaces.Dict = observation_space(self._simulator)
        self._observer = Observer(self._simulator, self.observation_space)
        self._n_items, self._slate_size = world.n_items, world.slate_size
        self._horizon, self._round = world.horizon, -1

    def _adapted(self, world: World, keywords: Mapping[str, Any]) -> World:
        return self._dynamics.adapt(world, keywords.get("comparator")) if self._dynamics else world

    def _new_simulator(self, world: World, n_episodes: int, threads: int = 1) -> Simulator:
        if self._dynamics is None:
            return CompiledSimulator(world, n_episodes, threads, self._compares)
        return NumpySimulator(world, n_episodes, self._dynamics, self._extra, self._compares)

    @property
    def world(self) -> World:
        """The truth behind the current episode. Not for learning rankers."""
        return self._simulator.world

    @property
    def problem(self) -> Problem:
        """What a ranker may know."""
        return self.world.problem

    @property
    def history(self) -> History | None:
        """What users did before round 1 of this episode; None if the world has no history."""
        if self._round < 0 and self.world.history:
            raise gym.error.ResetNeeded("each episode has its own history; call reset() first")
        return self._simulator.history(0)

    @property
    def dynamics(self) -> Dynamics | None:
        """The live copy that the agent meets in this episode; None without `dynamics=`."""
        if self._round < 0 and self._dynamics:
            raise gym.error.ResetNeeded("each episode has its own dynamics; call reset() first")
        return self._simulator.dynamics(0)

    @property
    def _measurements(self) -> dict[str, float]:
        return self._simulator.measurements(0)

    @property
    def _overrides(self) -> Overrides | None:
        return self._dynamics.overrides if self._dynamics else None

    @property
    def _truth(self) -> Truth:
        return self._simulator.truth(0)

    def action_masks(self) -> FlagArray:
        """The available items, once for each position: shape (M·N,), as MaskablePPO takes them."""
        if self._round < 0:
            raise gym.error.ResetNeeded("call reset() before action_masks()")
        return self._simulator.action_masks()[0]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode. `seed` fixes its users and draws, whatever the actions.

        Args:
            options: "selection_counts" starts items with that many selections and the popularity
                they earn; "popularity" adds some that no observation shows. Each has shape (N,).
        """
        start = self._simulator.start_from(options)
        super().reset(seed=seed)
        if self.resample_world:
            self._simulator = self._new_simulator(self._next_world(), 1)
            self._observer = Observer(self._simulator, self.observation_space)
        self._simulator.reset(0, self.np_random, start)
        self._simulator.step(None)
        self._round = 0
        info = {"regret": 0.0} if self._compares else {}
        info |= {"expected_utility": 0.0, "position": self._slate_size, "repaired": False}
        return self._observer.first(), info

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Show a slate to the current user. A refused action leaves the episode as it was."""
        if self._round < 0:
            raise gym.error.ResetNeeded("call reset() before step()")
        slate = _checks.item_ids("action", action, (self._slate_size,), self._n_items)
        if self.on_duplicate == "raise":
            self._simulator.refuse_repairs(0, slate)
        self._simulator.step(slate)
        self._round += 1
        [[_, position, clicks, reward, value, regret, repaired]] = self._simulator.outcomes.tolist()
        if self.reward != "utility":
            reward = clicks if self.reward == "click" else value
        info = {
            "regret": regret,
            "expected_utility": value,
            "position": int(position),
            "repaired": repaired > 0.0,
        }
        if not self._compares:
            del info["regret"]
        return self._observer.first(), reward, False, self._round >= self._horizon, info

    def render(self) -> Any:
        """The last slate, its selection, and the selections so far by item quality."""
        if self.render_mode is None:
            return None
        scene = rendering.scene_of(self._simulator, 0)
        return rendering.as_text(scene) if self.render_mode == "ansi" else rendering.as_image(scene)

    def _next_world(self) -> World:
        offset = int(self._recipe.get("world_seed") or 0)
        seed = (offset + int(self.np_random.integers(2**63))) & MAX_SEED
        return self._adapted(make_world(**{**self._recipe, "world_seed": seed}), self._recipe)


ENV_KEYWORDS = tuple(declared(PopularityBiasEnv.__init__))


def reward_of(world: World, given: Any) -> str:
    """The reward that the keyword gives, or else the one that the world's scenario has."""
    reward = world.notes.get("reward", "utility") if given is None else given
    return _checks.one_of("reward", reward, REWARDS)


def _check_keyword(name: str) -> None:
    try:
        _checks.one_of("keyword", name, ENV_KEYWORDS)
    except ValueError as error:
        raise UnknownKeywordError(
            f"PopularityBiasEnv() got an unexpected keyword argument {name!r}: {error}"
        ) from None
