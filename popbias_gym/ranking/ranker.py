"""The interface that every ranker has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.dynamics.base import Dynamics
from popbias_gym.dynamics.factory import Overrides
from popbias_gym.envs.simulator import Truth
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.predictor import Predictor, follow, read_attribute
from popbias_gym.ranking.streams import ranker_rng
from popbias_gym.worlds.history import History
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.world import World


class _LiveDynamics:
    """`Ranker.dynamics`. Unlike a property, it gives way to a ranker's own attribute."""

    def __get__(self, ranker: "Ranker | None", owner: type | None = None) -> Any:
        if ranker is not None and not ranker.needs_world:
            raise AttributeError(
                "self.dynamics holds the truth, so it needs the class attribute needs_world = "
                "True; a learner reads context.extra"
            )
        return ranker._read_dynamics() if ranker is not None and ranker._read_dynamics else None


class Ranker(ABC):
    """Chooses a slate for each user, and may learn from what is selected.

    A subclass defines `rank`, and `reset` and `update` if it learns. `self.problem` and `self.rng`
    are set before `reset` is called.

    Args:
        env: An env, a vector env of Gymnasium or SB3, or a `Problem`. Only its public problem is
            taken, and any history. `predict` needs it; the benchmark supplies both itself.
        seed: Seeds `self.rng`, outside the benchmark.

    Attributes:
        needs_world: If true, the ranker is given the truth as `self.world`, and results say so.
            `self.dynamics` is then the live copy of the dynamics that it meets, or None.
        needs_features: If true, it is refused where no features are observed.
        needs_ids: If true, it is refused where users' ids are not observed.
        note: A remark to stand beside the ranker's results, such as how it was trained.
        trained_on: The fingerprint of the world it was trained on beforehand, if any. The
            benchmark warns when it meets another.
    """

    needs_world: ClassVar[bool] = False
    needs_features: ClassVar[bool] = False
    needs_ids: ClassVar[bool] = False
    note: str = ""
    trained_on: str | None = None

    problem: Problem
    rng: np.random.Generator
    world: World
    dynamics: Any = _LiveDynamics()
    # Whether `predict` may join an episode part-way without a reset, as a loaded ranker does.
    _underway = False
    # The rounds of this episode, from 0, in which the ranker has itself repaired a model's slate.
    _repaired_rounds: Sequence[int] = ()
    # For a ranker that needs the world: the present round, in `run_episode` or under a `Dynamics`.
    _read_truth: Callable[[], Truth] | None = None
    _read_dynamics: Callable[[], Dynamics | None] | None = None
    # What limits it in this episode, as the end of a sentence that starts with its name.
    _caveat = ""
    # It is refused under a subclass of `Dynamics` that overrides one of these methods.
    _cannot_follow: ClassVar[tuple[str, ...]] = ()

    def __init__(self, env: Any = None, *, seed: int | None = 0) -> None:
        self.rng = ranker_rng(seed)
        if env is not None:
            problems = [env] if isinstance(env, Problem) else read_attribute(env, "problem")
            self.check_problem(problems[0])
            self.problem = problems[0]
            tells = self._learns_from_history and env is not self.problem
            self._predictor = Predictor(
                problems, env if self.needs_world else None, env if tells else None
            )
            if self.needs_world:
                self.world = read_attribute(env, "world")[0]
                if overrides := _overrides_of(env):
                    check_dynamics(self, overrides)
                    follow(self, env)

    @property
    def _learns_from_history(self) -> bool:
        return self.problem._tells_history and type(self).warm_start is not Ranker.warm_start

    def check_problem(self, problem: Problem) -> None:
        """Raise a `ValueError`, with the way out, if this ranker cannot run on `problem`."""
        name = type(self).__name__
        if self.needs_features and not problem.shows_features:
            raise ValueError(
                f'{name} needs features, and observe="ids" shows none; set observe="both" if the '
                "world has features, or use a recommender, such as mf"
            )
        if self.needs_ids and not problem.shows_ids:
            users = "" if problem.n_users else " and n_users"
            way_out = f'set observe="ids" (or "both"){users}, or use scenario="returning"'
            if problem.item_lifetime:
                way_out = 'for new items use scenario="returning" with dynamics="releases"'
            raise ValueError(
                f"{name} needs to know who the user is, and this world shows only features; "
                + way_out
            )

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything, before an episode. Draw random numbers from `rng` alone."""
        self.problem, self.rng = problem, rng

    def warm_start(self, history: History) -> None:  # noqa: B027
        """Learn what users did before round 1. It follows `reset`, given ids and a history."""

    @abstractmethod
    def rank(self, context: Context) -> ArrayLike:
        """Return `slate_size` distinct item ids, the first position's first.

        Where `context.available` is set, keep to those items. If they are too few, put them first
        and add any others, as `top_available` does.
        """

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:  # noqa: B027
        """Learn that the user of `context`, shown `slate`, selected this item or none."""

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        """Learn from a whole round. By default, `update` for each selected item, or with None.

        Args:
            slate: The items shown: fewer than `slate_size` if too few were available.
            selected: A flag for each of them.
        """
        for selection in slate[selected].tolist() or [None]:
            self.update(context, slate, selection)

    def predict(
        self,
        observation: Mapping[str, Any],
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[IntArray, Any]:
        """Stable-Baselines3's `predict`, which here also learns. Call it once for each step.

        It updates on the selection that `observation` reports, then ranks for the new user, and
        resets when an episode starts. In a batch the first env's learner is this ranker and the
        others' are copies. `state` is passed through, and `deterministic` changes nothing, as
        exploring is part of a ranker.
        """
        if not hasattr(self, "problem"):
            raise ValueError(
                f"predict needs the problem; make {type(self).__name__}(env), and if it has an "
                "__init__ of its own, call super().__init__(env) there"
            )
        if not hasattr(self, "_predictor"):
            self._predictor = Predictor()
        return self._predictor.act(self, observation, episode_start), state


def _overrides_of(env: Any) -> Overrides | None:
    with suppress(ValueError):  # A stand-in for an env may have only a problem and a world.
        return read_attribute(env, "_overrides")[0]
    return None


def check_dynamics(ranker: Ranker | type[Ranker], overrides: Overrides | None) -> None:
    """Refuse a ranker that would plan by a part of the model that a subclass has replaced."""
    if overrides and (replaced := sorted(overrides.methods.intersection(ranker._cannot_follow))):
        name = getattr(ranker, "__name__", type(ranker).__name__)
        raise ValueError(
            f"{name} plans ahead by the world's own model, and cannot foresee "
            f"{overrides.name}.{replaced[0]}; use the ranker myopic"
        )


def start_episode(
    ranker: Ranker, world: World, rng: np.random.Generator, history: History | None = None
) -> None:
    """Hand a ranker what it may know of `world`, and reset it."""
    ranker.check_problem(world.problem)
    ranker.problem, ranker.rng = world.problem, rng
    if ranker.needs_world:
        ranker.world = world
    ranker.reset(ranker.problem, rng)
    if history is not None and world.shows_ids:
        ranker.warm_start(history)
