"""The state of a batch of episodes, which the single env and the vector env both run on."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._kernel import prefill
from popbias_gym._limits import MAX_INITIAL_COUNT
from popbias_gym.model import arrivals
from popbias_gym.model.availability import WORD_BITS, Availability, repair, set_available
from popbias_gym.model.dynamics import (
    N_OUTCOMES,
    POSITION,
    RANKER,
    SELECTION,
    Episodes,
    Valuation,
    play_round,
)
from popbias_gym.model.popularity import Fading, Popularity, age_items
from popbias_gym.model.workspace import new_workspace
from popbias_gym.parallel.threads import side_by_side
from popbias_gym.worlds.history import History, history_of
from popbias_gym.worlds.users import SyntheticUsers, UserLoader
from popbias_gym.worlds.world import World

# The selections that items start with, and popularity beyond what those earn. Both are (N,).
Start = tuple[FloatArray, FloatArray]


class Share(NamedTuple):
    """Some of a batch's episodes, with the two calls that step them. Shares may run side by side.

    Attributes:
        play: Plays a round, on slates from `_checks.item_ids`, flattened.
        next_users: Settles who comes next and what is available. A second call does no harm.
            It takes `batch`, or a copy with other arrays for `Users.PER_USER`.
    """

    rows: slice
    play: Callable[[IntArray], None]
    next_users: UserLoader
    batch: arrivals.UserBatch

    def step(self, slates: IntArray | None, features: dict[str, Any]) -> Callable[[], None]:
        """A call that plays any `slates` of the batch, and then fills in its rows of `features`.

        Little is left for it to do in Python, where threads would wait for one another.
        """
        rows = self.rows
        batch = self.batch._replace(**{key: batch[rows] for key, batch in features.items()})
        calls = [] if slates is None else [partial(self.play, slates[rows].ravel())]
        return partial(_in_turn, calls, self.next_users, batch)


class Simulator:
    """B independent episodes in one world, each with the comparator running alongside.

    Its arrays are those of the named tuples in `model`, and are updated in place. Those of a part
    that the world does not use are empty.

    Attributes:
        shares: The episodes, in as many parts as there are threads to play them.
        observed: Views of the arrays that observations copy, by key, with a row for an episode.
    """

    def __init__(self, world: World, n_episodes: int, n_shares: int = 1) -> None:
        self._edges = (np.arange(n_shares + 1) * n_episodes // n_shares).tolist()
        self.world, n_items, size = world, world.n_items, world.slate_size
        self._increment, self._extras = world.increments.tables(n_items)

        def zeros(what: str, shape: tuple[int, ...], dtype: Any, used: Any = True) -> Any:
            _checks.fits_in_memory(f"envs × {what}", n_episodes * int(np.prod(shape)) * bool(used))
            return np.zeros((n_episodes, *(shape if used else (0,) * len(shape))), dtype)

        self.accumulated = zeros("n_items counts", (2, *self._increment.shape), np.float64)
        self.counts = zeros("n_items counts", (2, n_items), np.float32)
        self.clocks = np.zeros((n_episodes, 2), np.int64)
        self.batch = world.users.new_batch(n_episodes, world._weights, world.shows_features)
        if world.n_users is None:
            self.batch = self.batch._replace(ids=self.clocks)
        self.shown = np.full((n_episodes, 2, size), n_items)
        self.selected = np.zeros((n_episodes, 2, size), np.bool_)
        self.outcomes = np.zeros((n_episodes, N_OUTCOMES))
        self.flags = zeros("n_items", (2, n_items), np.bool_, world.limits_availability)
        words = (2, world.n_users or 0, -(-n_items // WORD_BITS))
        self.used = zeros("n_users × n_items / 32", words, np.uint64, not world.repeats)
        self.recent = zeros("n_items", (2, n_items), np.float64, world.popularity_half_life)
        self._recent_seen = zeros("n_items", (n_items,), np.float32, world.popularity_half_life)
        self.age = zeros("n_items", (n_items,), np.float32, world.item_lifetime)
        width = max(world.users.sizes[1:])
        self.traits = zeros("n_items", (2, n_items * width), np.float32, world.item_lifetime)
        shape = (n_items, world.users.sizes[1])
        self.item_features = zeros("n_items", shape, np.float32, world._shows_item_features)
        if world._shows_item_features:
            self._first_item_features = world.users.mean_quality_features()
        self._bind()

    def _bind(self) -> None:
        """Look up once what every step needs. A copy must do so again, as views do not survive."""
        self.shares = [self._share(slice(*ends)) for ends in pairwise(self._edges)]
        world, batch = self.world, self.batch
        parts = {
            "available": (world.limits_availability, lambda: self.flags[:, RANKER].view(np.int8)),
            "item_age": (world.item_lifetime, lambda: self.age),
            "item_features": (world._shows_item_features, lambda: self.item_features),
            "popularity_features": (world.shows_features, lambda: batch.popularity_features),
            "quality_features": (world.shows_features, lambda: batch.quality_features),
            "recent_selections": (world.popularity_half_life, lambda: self._recent_seen),
            "selected": (
                world.choice_model.selects_several,
                lambda: self.selected[:, RANKER].view(np.int8),
            ),
            "selection_counts": (True, lambda: self.counts[:, RANKER]),
            "slate": (True, lambda: self.shown[:, RANKER]),
        }
        self.observed = {
            key: view().reshape(len(self.clocks), -1) for key, (used, view) in parts.items() if used
        }

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("observed", "shares"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_checks.writable(state))
        batch = arrivals.UserBatch(**_checks.writable(self.batch._asdict()))
        self.batch = batch if self.world.n_users else batch._replace(ids=self.clocks)
        self._bind()

    def _share(self, rows: slice) -> Share:
        world, clocks = self.world, self.clocks[rows]
        batch = arrivals.UserBatch._make(array[rows] for array in self.batch)
        form = (*world.theta.shape[:-1], world.n_items)
        episodes = Episodes(
            clocks,
            batch.ids,
            batch.quality.reshape(-1, *form),
            batch.ceiling.reshape(-1, *form),
            self.shown[rows],
            self.selected[rows],
            self.outcomes[rows],
            np.empty((2, *form)),
            new_workspace(world.n_items, world.slate_size),
        )
        skill = world.skill_gain, float(world.skill_selections)
        valuation = Valuation(world.popularity_utility, *skill, world.comparator == "myopic")
        fading = Fading(self.recent[rows], world.decay, world.increments.growth == "log")
        popularity = Popularity(
            self.counts[rows],
            self.accumulated[rows],
            self._increment,
            self._extras,
            fading if world.popularity_half_life else None,
        )
        availability = None
        if world.limits_availability:
            order = np.empty(world.n_items, np.int64)
            availability = Availability(
                self.flags[rows], self.used[rows], world.candidates or 0, order
            )
        parts = episodes, valuation, availability, world.choice_model, popularity
        play = prefill(play_round, *parts, last=np.zeros(0, np.int64))

        calls: list[Callable[[], None]] = []
        if world.n_users:
            calls.append(prefill(arrivals.pick_users, clocks, world.n_users, batch.ids))
        if world.item_lifetime:
            assert isinstance(world.users, SyntheticUsers)
            mixture, age = world.users.mixture._replace(traits=self.traits[rows]), self.age[rows]
            leave = prefill(age_items, clocks, popularity, age, 1 / world.item_lifetime)
            enter = prefill(arrivals.draw_new_items, clocks, mixture, age, self.item_features[rows])
            play = partial(_play_and_replace_items, play, leave, enter)
            load_users: UserLoader = prefill(
                arrivals.load_synthetic, mixture, world._weights, last=batch
            )
        else:
            load_users = world.users.loader(world._weights, batch)
        if world.popularity_half_life:
            calls.append(partial(np.copyto, self._recent_seen[rows], self.recent[rows, RANKER]))
        if availability is not None:
            calls.append(prefill(set_available, clocks, batch.ids, availability))
        return Share(
            rows, play, partial(_in_turn, calls, load_users) if calls else load_users, batch
        )

    def observe(self, after: IntArray | None = None) -> dict[str, Any]:
        """Bring on the next users, and return the batch's observation in fresh arrays.

        Args:
            after: Slates, shape (B, M), to play first.
        """
        world, batch = self.world, self.batch
        # Most of an observation is features, so these are written straight into it.
        personal = world.users.PER_USER if world.shows_features else ()
        fresh = {key: np.empty_like(getattr(batch, key)) for key in personal}
        side_by_side([share.step(after, fresh) for share in self.shares])
        observation = {
            key: fresh[key].reshape(rows.shape) if key in fresh else rows.copy()
            for key, rows in self.observed.items()
        }
        observation["selection"] = self.outcomes[:, SELECTION].astype(np.int64)
        if world.shows_ids:
            observation["user"] = batch.ids[:, 1].copy()
        return dict(sorted(observation.items()))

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
        """Begin one episode anew; `next_users` must follow. It takes one number from `rng`."""
        world, (counts, popularity) = self.world, start
        self.clocks[episode] = rng.integers(2**63), 0
        self.shown[episode], self.selected[episode] = world.n_items, False
        self.outcomes[episode] = 0.0
        self.outcomes[episode, [SELECTION, POSITION]] = world.n_items, world.slate_size
        self.used[episode] = 0
        if (history := self.history(episode)) is not None:
            users, items = history.user[history.selected], history.item[history.selected]
            counts = counts + np.bincount(items, minlength=world.n_items)
            bits = np.uint64(1) << (items % WORD_BITS).astype(np.uint64)
            for used in self.used[episode]:
                np.bitwise_or.at(used, (users, items // WORD_BITS), bits)
        self.counts[episode] = counts
        self.accumulated[episode] = world.increments.earned(counts) + popularity
        if world.popularity_half_life:
            self.recent[episode] = counts
        if world._shows_item_features:
            self.item_features[episode] = self._first_item_features
        if isinstance(world.users, SyntheticUsers) and world.item_lifetime:
            self.traits[episode], self.age[episode] = world.users.mixture.traits[0], 0

    def history(self, episode: int) -> History | None:
        """What happened before round 1 of an episode, worked out again from its key."""
        return history_of(self.world, int(self.clocks[episode, 0]))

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


def _in_turn(
    calls: Sequence[Callable[[], None]], load_users: UserLoader, batch: arrivals.UserBatch
) -> None:
    for call in calls:
        call()
    load_users(batch)


def _play_and_replace_items(
    play: Callable[[IntArray], None],
    leave: Callable[[], bool],
    enter: Callable[[], None],
    slates: IntArray,
) -> None:
    play(slates)
    if leave():
        enter()
