"""The state of a batch of episodes, which the single env and the vector env both run on."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._limits import MAX_INITIAL_COUNT
from popbias_gym._numba.kernel import prefill
from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.factory import Overrides
from popbias_gym.model import arrivals
from popbias_gym.model.arrivals import Mixture, UserBatch
from popbias_gym.model.availability import WORD_BITS, repair
from popbias_gym.model.rounds import N_OUTCOMES, POSITION, RANKER, SELECTION
from popbias_gym.worlds.history import History, history_of
from popbias_gym.worlds.users import SyntheticUsers, UserLoader
from popbias_gym.worlds.world import World

# The selections that items start with, and popularity beyond what those earn. Both are (N,).
Start = tuple[FloatArray, FloatArray]


class Truth(NamedTuple):
    """What an oracle may know of the present round, beyond the world. The arrays are (N,).

    Attributes:
        scores: Under a subclass of `Dynamics`, the present user's quality and popularity.
    """

    selection_counts: FeatureArray
    summed_increments: FloatArray
    scores: tuple[FloatArray, FloatArray] | None = None
    overrides: Overrides | None = None
    user: User | None = None


class Simulator(ABC):
    """B independent episodes in one world, with the comparator alongside if `compares`.

    Its arrays are those of the named tuples in `model`, and are updated in place. Those of a part
    that the world does not use are empty. A subclass plays the rounds.

    Attributes:
        extra: A dynamics' extra observations, by key, each with a row for each episode.
    """

    # What `_bind` makes. These hold views, which do not survive copying.
    _BOUND: ClassVar[tuple[str, ...]]

    def __init__(self, world: World, n_episodes: int, compares: bool) -> None:
        self.world, n_items, size, zeros = world, world.n_items, world.slate_size, self._zeros
        self.compares = compares
        self.extra: dict[str, FeatureArray] = {}
        # A bit for each item that a user has used up. The NumPy model keeps to the same limit.
        words = (2, world.n_users or 0, -(-n_items // WORD_BITS))
        self._used_shape = (n_episodes, *((0, 0, 0) if world.repeats else words))
        _checks.fits_in_memory("envs × n_users × n_items / 32", math.prod(self._used_shape))
        self.clocks = np.zeros((n_episodes, 2), np.int64)
        self.counts = zeros("n_items counts", (2, n_items), np.float32)
        self.users = world.users.new_batch(n_episodes, world._weights, world.shows_features)
        if world.n_users is None:
            self.users = self.users._replace(ids=self.clocks)
        self.shown = np.full((n_episodes, 2, size), n_items)
        self.selected = np.zeros((n_episodes, 2, size), np.bool_)
        self.outcomes = np.zeros((n_episodes, N_OUTCOMES))
        self.flags = zeros("n_items", (2, n_items), np.bool_, world.limits_availability)
        self.recent = zeros("n_items", (2, n_items), np.float64, world.popularity_half_life)
        self.age = zeros("n_items", (n_items,), np.float32, world.item_lifetime)
        width = max(world.users.sizes[1:])
        self.traits = zeros("n_items", (2, n_items * width), np.float32, world.item_lifetime)
        shape = (n_items, world.users.sizes[1])
        self.item_features = zeros("n_items", shape, np.float32, world._shows_item_features)
        if world._shows_item_features:
            self._first_item_features = world.users.mean_quality_features()

    @abstractmethod
    def step(
        self,
        slates: IntArray | None,
        features: Mapping[str, FeatureArray] | None = None,
        ended: FlagArray | None = None,
    ) -> None:
        """Play a round in each episode, then settle who comes next and what is available.

        Args:
            slates: From `_checks.item_ids`: shape (M,), or (B, M) with `features`. With None,
                nothing is played, and only episodes that have just been reset change.
            features: Arrays for the next users' `Users.PER_USER` features, in place of `users`'.
            ended: Episodes that are about to be reset, and so need not be played.
        """

    @abstractmethod
    def present_quality(self, episode: int) -> FloatArray:
        """What the present user would gain from each of the ranker's items, shape (N,)."""

    @abstractmethod
    def truth(self, episode: int) -> Truth:
        """The ranker's side of the present round."""

    @abstractmethod
    def _start(self, episode: int, counts: FloatArray, popularity: FloatArray) -> None:
        """The subclass's part of `reset`."""

    @abstractmethod
    def _bind(self) -> None:
        """Look up once what every step needs."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(self._BOUND)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_checks.writable(state))
        users = UserBatch(**_checks.writable(self.users._asdict()))
        self.users = users if self.world.n_users else users._replace(ids=self.clocks)
        self._bind()

    def _zeros(self, what: str, shape: tuple[int, ...], dtype: Any, used: Any = True) -> Any:
        _checks.fits_in_memory(
            f"envs × {what}", len(self.clocks) * int(np.prod(shape)) * bool(used)
        )
        return np.zeros((len(self.clocks), *(shape if used else (0,) * len(shape))), dtype)

    def _arrivals(
        self, rows: slice, users: UserBatch
    ) -> tuple[list[Callable[[], None]], UserLoader]:
        """The calls that draw some episodes' next users, and the one that then fills in `users`."""
        world, weights = self.world, self.world._weights
        if world.item_lifetime:
            return [], prefill(arrivals.load_synthetic, self._mixture(rows), weights, later=[users])
        load_users = world.users.loader(weights, users)
        if world.n_users is None:
            return [], load_users
        return [
            prefill(arrivals.pick_users, self.clocks[rows], world.n_users, users.ids)
        ], load_users

    def _new_items(self, rows: slice) -> Callable[[], None]:
        """A call that draws the items of age 0 in some episodes."""
        arrays = self.clocks[rows], self._mixture(rows), self.age[rows], self.item_features[rows]
        return prefill(arrivals.draw_new_items, *arrays)

    def _mixture(self, rows: slice) -> Mixture:
        assert isinstance(self.world.users, SyntheticUsers)
        return self.world.users.mixture._replace(traits=self.traits[rows])

    def start_from(self, options: Mapping[str, Any] | None) -> Start:
        """Check `reset`'s options."""
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"options={options!r} is not a dict")
        given = dict.fromkeys(("selection_counts", "popularity"), np.zeros(self.world.n_items))
        for name, value in (options or {}).items():
            _checks.one_of("reset option", name, given)
            given[name] = _checks.array(name, value, 1, 0)
            if len(given[name]) != self.world.n_items:
                raise ValueError(
                    f"{name} has {len(given[name])} values but n_items={self.world.n_items}; "
                    "give one for each item"
                )
        counts = given["selection_counts"]
        if (counts % 1).any() or counts.max() > MAX_INITIAL_COUNT:
            raise ValueError(f"selection_counts must be whole numbers up to {MAX_INITIAL_COUNT:,}")
        return counts, given["popularity"]

    def reset(self, episode: int, rng: np.random.Generator, start: Start) -> None:
        """Begin one episode anew; `step(None)` must follow. It takes one number from `rng`."""
        world = self.world
        self.clocks[episode] = rng.integers(2**63), 0
        self.shown[episode], self.selected[episode] = world.n_items, False
        self.outcomes[episode] = 0.0
        self.outcomes[episode, [SELECTION, POSITION]] = world.n_items, world.slate_size
        self._start(episode, *start)
        if world._shows_item_features:
            self.item_features[episode] = self._first_item_features
        if isinstance(world.users, SyntheticUsers) and world.item_lifetime:
            self.traits[episode], self.age[episode] = world.users.mixture.traits[0], 0

    def history(self, episode: int) -> History | None:
        """What happened before round 1 of an episode, worked out again from its key."""
        return history_of(self.world, int(self.clocks[episode, 0]))

    def dynamics(self, episode: int) -> Dynamics | None:
        """The live copy that the ranker meets, if there is a dynamics."""
        return None

    def measurements(self, episode: int, taken: Collection[str] = ()) -> dict[str, float]:
        """What that copy measures after the round just played. No name may be among `taken`."""
        return {}

    def available(self, episode: int) -> FlagArray | None:
        """What the ranker may show an episode's current user, or None for everything."""
        return self.flags[episode, RANKER] if self.world.limits_availability else None

    def action_masks(self) -> FlagArray:
        """Shape (B, M·N): each episode's available items, once for each position."""
        world = self.world
        flags = self.flags[:, RANKER] if world.limits_availability else self.counts[:, RANKER] >= 0
        return np.tile(flags, world.slate_size)

    def refuse_repairs(self, episode: int, slate: IntArray) -> None:
        """Raise if a slate would have to be repaired."""
        if repair(slate.copy(), self.world.n_items, self.available(episode)):
            way_out = 'or make the env with on_duplicate="repair"'
            if len(set(slate.tolist())) < len(slate):
                raise ValueError(
                    f"action {slate.tolist()} repeats an item; show distinct items, {way_out}"
                )
            raise ValueError(
                f"action {slate.tolist()} shows an item that is not available; keep to "
                f'observation["available"], {way_out}'
            )


def in_turn(calls: Sequence[Callable[[], None]], load_users: UserLoader, users: UserBatch) -> None:
    """Make `calls`, and then fill in `users`."""
    for call in calls:
        call()
    load_users(users)
