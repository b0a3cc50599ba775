"""One ranker for one episode: the loop that the benchmark and the studies run."""

import copy
from collections.abc import Collection, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.dynamics.base import Dynamics
from popbias_gym.dynamics.checks import DynamicsError
from popbias_gym.envs.env import REWARDS, PopularityBiasEnv
from popbias_gym.envs.keywords import Reward
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model import rounds
from popbias_gym.model.rounds import COMPARATOR, RANKER, REPAIRED
from popbias_gym.ranking.context import Context, context_reader
from popbias_gym.ranking.ranker import Ranker, check_dynamics, start_episode
from popbias_gym.ranking.round_log import RoundLog
from popbias_gym.ranking.streams import ranker_rng
from popbias_gym.worlds.history import History
from popbias_gym.worlds.world import World

# Items shown in a run, each of which takes 14 bytes to keep.
_MAX_SHOWN = 10**9
CURVE_POINTS = 200


class Episode(NamedTuple):
    """What happened in each of T rounds, as the env reports it, and to each of I items.

    An item's number is its id, unless items leave: then each newcomer takes the next number from N.

    Attributes:
        regret: Shape (T,), as are the next six.
        selection: The id of the highest placed selection, or N for none.
        position: Its position, or M for none.
        ndcg: Of the slate as shown, on the user's true qualities; see `RoundLog`. It is NaN if
            quality depends on position.
        user: Each round's user, shape (T,), whether or not ids were observed. None if endless.
        slate: The numbers of the items shown, shape (T, M); -1 in a position that held none.
        selected: Flags of the same shape.
        comparator_selected: The numbers of the items selected from the comparator's slates, shape
            (T, M); -1 in the other positions.
        item_quality: For the average user, shape (I,).
        item_arrival: The round, from 0, in which an item could first be shown; shape (I,).
        item_slot: The id that it had, shape (I,).
        history: What happened before round 1, which none of the above includes.
        dynamics: The ranker's copy of any dynamics, as the last round left it.
        measurements: What that measured, by name, after each of the `curve_rounds`.
    """

    regret: FloatArray
    expected_utility: FloatArray
    reward: FloatArray
    selection: IntArray
    position: IntArray
    repaired: FlagArray
    ndcg: FloatArray
    user: IntArray | None
    slate: NDArray[np.int32]
    selected: FlagArray
    comparator_selected: NDArray[np.int32]
    item_quality: FloatArray
    item_arrival: IntArray
    item_slot: IntArray
    history: History | None
    dynamics: Dynamics | None = None
    measurements: Mapping[str, FloatArray] = MappingProxyType({})


def curve_rounds(horizon: int) -> IntArray:
    """The evenly spaced rounds, from 1, after which a curve has a point. The last is among them."""
    points = min(horizon, CURVE_POINTS)
    return np.arange(1, points + 1) * horizon // points


class RankerError(Exception):
    """A ranker raised, or returned a bad slate, in `round`: from 1, and 0 before the first."""

    def __init__(self, round: int, cause: str) -> None:
        super().__init__(round, cause)
        self.round, self.cause = round, cause

    def __str__(self) -> str:
        return f"round {self.round}: {self.cause}"

    @classmethod
    def from_exception(cls, round: int, error: BaseException) -> "RankerError":
        """Describe what a ranker raised, unless Ctrl-C lies behind it."""
        # Numba turns an interrupt that arrives within a kernel call into a SystemError.
        origin = error
        while isinstance(origin, SystemError) and origin.__cause__:
            origin = origin.__cause__
        if isinstance(origin, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        return cls(round, f"{type(error).__name__}: {error}".removesuffix(": "))


def run_episode(
    ranker: Ranker,
    world: World,
    seed: int,
    *,
    reward: Reward = None,
    on_duplicate: str = "raise",
    options: dict[str, Any] | None = None,
    dynamics: Any = None,
    taken: Collection[str] = (),
) -> Episode:
    """Start `ranker` in `world` and play to the horizon.

    Args:
        seed: Fixes the users, their draws and the ranker's `rng`.
        options: Those of the env's `reset`.
        dynamics: As the env takes it.
        taken: Names that its measurements may not have.

    Raises:
        RankerError: The ranker raised or returned a bad slate.
        DynamicsError: A method of the dynamics raised or returned a bad value.
    """
    env = PopularityBiasEnv(world=world, reward=reward, dynamics=dynamics)
    observation, _ = env.reset(seed=seed, options=options)
    world, simulator, history, horizon = env.world, env._simulator, env.history, world.horizon
    _checks.whole_number("horizon × slate_size", horizon * world.slate_size, 1, _MAX_SHOWN)
    log, items, index = RoundLog(simulator), _Catalogue(world), -1
    read_context = context_reader(simulator, Context.from_observation(observation))
    # The simulator's own arrays, which each step overwrites.
    last_shown, last_selected = simulator.shown[0, RANKER], simulator.selected[0, RANKER]
    outcome = simulator.outcomes[0].data
    may_be_short, items_leave = world.limits_availability, world.item_lifetime
    shape, n_items = (world.slate_size,), world.n_items
    own_readers = ranker._read_truth, ranker._read_dynamics
    due, measured = set(curve_rounds(horizon).tolist() if env._dynamics else ()), []
    try:
        check_dynamics(ranker, env._overrides)
        if ranker.needs_world:
            ranker._read_truth = partial(simulator.truth, 0)
            ranker._read_dynamics = partial(simulator.dynamics, 0)
        # A copy, as the ranker may change what it is given.
        told = copy.deepcopy(history) if world.shows_ids else None
        start_episode(ranker, world, ranker_rng(seed), told)
        for index in range(horizon):
            context = read_context()
            action = ranker.rank(context)
            try:
                slate = _checks.item_ids("slate", action, shape, n_items)
            except ValueError as error:
                fault = str(error).removeprefix("slate ")
                raise RankerError(index + 1, f"bad slate: {fault}") from None
            log.keep(quality := simulator.present_quality(0))
            simulator.step(slate)
            if may_be_short or outcome[REPAIRED]:
                if outcome[REPAIRED] and on_duplicate == "raise":
                    raise RankerError(index + 1, f"bad slate: {_fault(slate.tolist())}")
                slate = last_shown[last_shown < n_items]
            if items_leave:
                items.note_arrivals(index + 1, simulator)
            if due and index + 1 in due:
                measured.append(simulator.measurements(0, taken))
            selected = last_selected[: len(slate)] if may_be_short else last_selected
            ranker.update_round(context, slate, selected.copy())
    except (RankerError, DynamicsError):
        raise
    except (Exception, SystemExit) as error:
        raise RankerError.from_exception(index + 1, error) from error
    finally:
        if ranker.needs_world:
            ranker._read_truth, ranker._read_dynamics = own_readers

    log.keep(quality)
    outcomes, shown, selected = log.outcomes, log.shown, log.selected
    items.renumber(shown)
    outcomes[list(ranker._repaired_rounds), REPAIRED] = True
    return Episode(
        regret=outcomes[:, rounds.REGRET].copy(),
        expected_utility=outcomes[:, rounds.EXPECTED_UTILITY].copy(),
        reward=outcomes[:, REWARDS[env.reward]].copy(),
        selection=outcomes[:, rounds.SELECTION].astype(np.int64),
        position=outcomes[:, rounds.POSITION].astype(np.int64),
        repaired=outcomes[:, REPAIRED] > 0,
        ndcg=log.ndcg if world.parameters == "shared" else np.full(horizon, np.nan),
        user=log.users if world.n_users else None,
        slate=shown[:, RANKER],
        selected=selected[:, RANKER],
        comparator_selected=np.where(selected[:, COMPARATOR], shown[:, COMPARATOR], -1),
        item_quality=np.concatenate(items.quality),
        item_arrival=np.repeat(items.rounds, [len(slots) for slots in items.slots]),
        item_slot=np.concatenate(items.slots),
        history=history,
        dynamics=env.dynamics,
        measurements={
            name: np.array([point[name] for point in measured])
            for name in (measured[0] if measured else ())
        },
    )


def _fault(slate: list[int]) -> str:
    if len(set(slate)) < len(slate):
        return f"{slate} repeats an item"
    return (
        f"{slate} shows an item that is not available; keep to context.available, as "
        'popbias_gym.top_available does, or set on_duplicate="repair"'
    )


class _Catalogue:
    """Every item of an episode, in batches by the round of arrival."""

    def __init__(self, world: World) -> None:
        self._world = world
        self.rounds, self.slots, self.quality = (
            [0],
            [np.arange(world.n_items)],
            [world.item_quality],
        )

    def note_arrivals(self, round_index: int, simulator: Simulator) -> None:
        ages = simulator.age[0]
        if round_index < self._world.horizon and not ages.all():
            slots = np.flatnonzero(ages == 0)
            features = simulator.item_features[0, slots]
            self.rounds.append(round_index)
            self.slots.append(slots)
            self.quality.append(self._world._quality_of(features))

    def renumber(self, shown: NDArray[np.int32]) -> None:
        """Turn the ids in `shown` (T, ...) into numbers, and N into -1."""
        numbers, count = np.full(self._world.n_items + 1, -1, np.int32), 0
        ends = [*self.rounds[1:], len(shown)]
        for first, end, slots in zip(self.rounds, ends, self.slots, strict=True):
            numbers[slots] = np.arange(count, count := count + len(slots))
            shown[first:end] = numbers[shown[first:end]]
