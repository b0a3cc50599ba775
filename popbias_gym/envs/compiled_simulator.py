"""Playing rounds with the compiled model, in one thread or several."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import prefill
from popbias_gym.envs.simulator import Simulator, Truth, in_turn
from popbias_gym.model.arrivals import UserBatch
from popbias_gym.model.availability import WORD_BITS, Availability, set_available
from popbias_gym.model.popularity import Fading, Popularity, age_items
from popbias_gym.model.rounds import RANKER, Episodes, Valuation, play_round
from popbias_gym.model.workspace import new_workspace
from popbias_gym.parallel.threads import AdaptiveThreads
from popbias_gym.worlds.users import UserLoader
from popbias_gym.worlds.world import World


class _Shard(NamedTuple):
    """Some of a batch's episodes, with the two calls that step them."""

    rows: slice
    play: Callable[[IntArray], None]
    next_users: UserLoader
    users: UserBatch

    def prepared(self, slates: IntArray | None, features: Mapping[str, Any]) -> Callable[[], None]:
        """Its part of a step, with little left to do in Python, where threads take turns."""
        users = self.users._replace(**{key: batch[self.rows] for key, batch in features.items()})
        calls = [] if slates is None else [partial(self.play, slates[self.rows].ravel())]
        return partial(in_turn, calls, self.next_users, users)


class CompiledSimulator(Simulator):
    """The simulator of an env without `dynamics`. It runs the kernels in `popbias_gym.model`."""

    _BOUND = "_whole", "_shards", "_truths", "_qualities"

    def __init__(
        self, world: World, n_episodes: int, threads: int = 1, compares: bool = True
    ) -> None:
        super().__init__(world, n_episodes, compares)
        self._increment, self._extras = world.increments.tables(world.n_items)
        self.accumulated = self._zeros("n_items counts", (2, *self._increment.shape), np.float64)
        self.used = np.zeros(self._used_shape, np.uint64)
        edges = np.arange(threads + 1) * n_episodes // threads
        self._edges = edges.tolist() if threads > 1 else []
        self._bind()

    def _bind(self) -> None:
        self._whole, self._threads = self._shard(slice(None)), AdaptiveThreads()
        self._shards = [self._shard(slice(*ends)) for ends in pairwise(self._edges)]
        self._truths = list(map(Truth, self.counts[:, RANKER], self.accumulated[:, RANKER, 0]))
        self._qualities = list(self.users.quality[:, 0])

    def _shard(self, rows: slice) -> _Shard:
        world, clocks = self.world, self.clocks[rows]
        users = UserBatch._make(array[rows] for array in self.users)
        form = (*world.theta.shape[:-1], world.n_items)
        episodes = Episodes(
            clocks,
            users.ids,
            users.quality.reshape(-1, *form),
            users.ceiling.reshape(-1, *form),
            self.shown[rows],
            self.selected[rows],
            self.outcomes[rows],
            np.empty((2, *form)),
            new_workspace(world.n_items, world.slate_size),
        )
        skill = world.skill_gain, float(world.skill_selections)
        comparator = self.compares, world.comparator == "myopic"
        valuation = Valuation(world.popularity_utility, *skill, *comparator)
        fading = Fading(self.recent[rows], world.decay, world.increments.growth == "log")
        popularity = Popularity(
            self.counts[rows],
            self.accumulated[rows],
            self._increment,
            self._extras,
            fading if world.popularity_half_life else None,
        )
        calls, load_users = self._arrivals(rows, users)
        availability = None
        if world.limits_availability:
            order = np.empty(world.n_items, np.int64)
            availability = Availability(
                self.flags[rows], self.used[rows], world.candidates or 0, order
            )
            calls.append(prefill(set_available, clocks, users.ids, availability))
        parts = episodes, valuation, availability, world.choice_model, popularity
        play = prefill(play_round, *parts, later=[np.zeros(0, np.int64)])
        if world.item_lifetime:
            leave = prefill(age_items, clocks, popularity, self.age[rows], 1 / world.item_lifetime)
            play = partial(_play_and_replace_items, play, leave, self._new_items(rows))
        return _Shard(
            rows, play, partial(in_turn, calls, load_users) if calls else load_users, users
        )

    def step(
        self,
        slates: IntArray | None,
        features: Mapping[str, FeatureArray] | None = None,
        ended: FlagArray | None = None,
    ) -> None:
        whole = self._whole
        if features is None:
            if slates is not None:
                whole.play(slates)
            whole.next_users(whole.users)
        elif self._shards and slates is not None:
            self._threads.run(
                lambda: whole.prepared(slates, features),
                lambda: [shard.prepared(slates, features) for shard in self._shards],
            )
        else:
            whole.prepared(slates, features)()

    def _start(self, episode: int, counts: FloatArray, popularity: FloatArray) -> None:
        self.used[episode] = 0
        if (history := self.history(episode)) is not None:
            users, items = history.user[history.selected], history.item[history.selected]
            counts = counts + np.bincount(items, minlength=len(counts))
            bits = np.uint64(1) << (items % WORD_BITS).astype(np.uint64)
            for used in self.used[episode]:
                np.bitwise_or.at(used, (users, items // WORD_BITS), bits)
        self.counts[episode] = counts
        self.accumulated[episode] = self.world.increments.earned(counts) + popularity
        if self.world.popularity_half_life:
            self.recent[episode] = counts

    def present_quality(self, episode: int) -> FloatArray:
        world, quality = self.world, self._qualities[episode]
        if not world.skill_gain:
            return quality
        counts = self.counts[episode, RANKER].astype(float)
        return quality + world.skill_gain * np.minimum(counts / world.skill_selections, 1)

    def truth(self, episode: int) -> Truth:
        return self._truths[episode]


def _play_and_replace_items(
    play: Callable[[IntArray], None],
    leave: Callable[[], bool],
    enter: Callable[[], None],
    slates: IntArray,
) -> None:
    play(slates)
    if leave():
        enter()
