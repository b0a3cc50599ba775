"""Playing rounds with a `Dynamics`: in each episode a copy for the ranker and the comparator."""

from collections.abc import Collection, Mapping
from functools import partial

import gymnasium as gym
import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import prefill
from popbias_gym._user_code.unshared import class_snapshot, unshared
from popbias_gym.dynamics import base, checks
from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.factory import DynamicsFactory
from popbias_gym.dynamics.watching import Shapes, Watcher
from popbias_gym.envs.observation import ENTRIES
from popbias_gym.envs.simulator import Simulator, Truth, in_turn
from popbias_gym.model import draws
from popbias_gym.model.availability import fill_candidate_order, repair
from popbias_gym.model.rounds import RANKER
from popbias_gym.worlds.history import History
from popbias_gym.worlds.world import World

# Keeps `Dynamics.rng` apart from the generators of worlds and rankers.
_STREAM = 0x64796E61


class _Episode:
    """The ranker's copy, any comparator's, and the present round.

    Attributes:
        user: None until the round's user has arrived.
        scores: Each copy's quality and popularity, once they have been asked for.
    """

    def __init__(self, models: list[Dynamics], history: History | None) -> None:
        self.models, self.history, self.watcher = models, history, Watcher(models[RANKER])
        self.updates = checks.overrides(models[RANKER], "after_round")
        self.class_state = class_snapshot(type(models[RANKER]))
        self.user: User | None = None
        self.scores: dict[int, tuple[FloatArray, FloatArray]] = {}


class _Rows:
    """One episode's part of a simulator's arrays. Looking each up would take a tenth of a round."""

    def __init__(self, simulator: Simulator, index: int) -> None:
        users = simulator.users
        self.clock, self.outcome = simulator.clocks[index], simulator.outcomes[index]
        self.x_q, self.x_p = users.quality_features[index], users.popularity_features[index]
        self.counts = simulator.counts[index, RANKER]
        self.shown, self.selected = list(simulator.shown[index]), list(simulator.selected[index])
        self.extra = {key: rows[index] for key, rows in simulator.extra.items()}


class NumpySimulator(Simulator):
    """The simulator of an env with `dynamics`. Each method of a copy is called once in a round.

    Args:
        extra: The shapes of the extra observations, from `extra_shapes`.
    """

    _BOUND = "_next_users", "_draw_new_items", "_fill_uniform", "_repair", "_rows"

    def __init__(
        self,
        world: World,
        n_episodes: int,
        dynamics: DynamicsFactory,
        extra: Shapes | None,
        compares: bool = True,
    ) -> None:
        super().__init__(world, n_episodes, compares)
        # Each episode keeps its history, and a subclass may keep something of each user.
        per_user = world.slate_size if world.history else 1
        what = "envs × n_users" + " × slate_size" * bool(world.history)
        _checks.fits_in_memory(what, n_episodes * (world.n_users or 0) * per_user)
        for key, shape in (extra or {}).items():
            self.extra[key] = self._zeros(f"the extra observation {key!r}", shape, np.float32)
        self._observes = extra is not None
        self._make, self._overrides = dynamics.make, dynamics.overrides
        self._episodes: dict[int, _Episode] = {}
        self._as_flags = partial(checks.flags, world.n_items)
        # The base class's own scores are fresh and sound, so they need no check.
        own = self._overrides.methods if self._overrides else ()
        self._as_quality, self._as_popularity = (
            partial(checks.scores, world.n_items) if name in own else None
            for name in ("quality", "popularity")
        )
        self._bind()

    def _bind(self) -> None:
        noisy = self.world.n_items if self.world.increments.noise else 0
        self._draws = base.Draws(np.empty(self.world.slate_size), np.empty(noisy))
        self._fill_uniform = prefill(draws.fill_uniform, later=[0, 0, 0, self._draws.selection])
        self._repair = prefill(repair, later=[self.shown[0, RANKER], 0, self.available(0)])
        self._rows = [_Rows(self, index) for index in range(len(self.clocks))]
        self._next_users = partial(in_turn, *self._arrivals(slice(None), self.users), self.users)
        self._draw_new_items = self._new_items(slice(None)) if self.world.item_lifetime else None

    def step(
        self,
        slates: IntArray | None,
        features: Mapping[str, FeatureArray] | None = None,
        ended: FlagArray | None = None,
    ) -> None:
        indices = range(len(self.clocks))
        try:
            if slates is not None:
                for index in indices:
                    if ended is None or not ended[index]:
                        self._play(index, slates if slates.ndim == 1 else slates[index])
                if self._draw_new_items and not self.age.all():
                    self._draw_new_items()
            self._next_users()
            for index in indices:
                if self._episode(index).user is None:
                    self._admit(index)
        except BaseException:
            self._episodes.clear()
            raise
        for key, batch in (features or {}).items():
            batch[:] = getattr(self.users, key)

    def _episode(self, index: int) -> _Episode:
        if index not in self._episodes:
            raise gym.error.ResetNeeded("an error has cut a round short; call reset()")
        return self._episodes[index]

    def _start(self, episode: int, counts: FloatArray, popularity: FloatArray) -> None:
        self._episodes.pop(episode, None)
        models = [unshared(self._make) for _ in range(1 + self.compares)]
        whole, seed = super().history(episode), (self.clocks.item(episode, 0), _STREAM)
        for model in reversed(models):  # The ranker's is last, so `history` ends as its own.
            model.world, model.round, model._seed, history = self.world, 0, seed, whole
            model.rng = np.random.default_rng(seed)
            _start_from(model, history, counts, popularity)
            checks.reset(model)
            if history is not None:
                as_flags = partial(checks.flags, len(history.user))
                ids = history.user.copy(), history.item.copy()
                kept = checks.call(model, "in_history", 0, *ids, check=as_flags)
                if not kept.all():
                    history = History._make(column[kept] for column in history)
                    _start_from(model, history, counts, popularity)
                if checks.overrides(model, "after_history"):
                    checks.call(model, "after_history", 0, _copied(history))
        self._episodes[episode] = _Episode(models, history)

    def history(self, episode: int) -> History | None:
        history = self._episode(episode).history if self.world.history else None
        return history and _copied(history)

    def dynamics(self, episode: int) -> Dynamics:
        return self._episode(episode).models[RANKER]

    def measurements(self, episode: int, taken: Collection[str] = ()) -> dict[str, float]:
        return self._episode(episode).watcher.measure(taken)

    def _admit(self, index: int) -> None:
        """Hand the user who has arrived to each copy, and fill in what is observed."""
        world, episode, users = self.world, self._episodes[index], self.users
        key, round_index = (rows := self._rows[index]).clock.tolist()
        if world.shows_features:
            x_q, x_p = rows.x_q.copy(), rows.x_p.copy()
            arrays = x_q, x_p, *base.linear_scores(world, x_q, x_p)
        else:
            none = np.empty((world.n_items, 0), np.float32)
            arrays = none, none, users.quality[index, 0].copy(), users.ceiling[index, 0].copy()
        for array in arrays:
            # Read-only. By keyword, this takes three times as long.
            array.setflags(False)  # type: ignore[call-arg]
        user = episode.user = User(users.ids.item(index, 1) if world.n_users else None, *arrays)
        episode.scores = {}

        order = None
        if world.candidates and world.candidates < world.n_items:
            fill_candidate_order(key, round_index, order := np.empty(world.n_items, np.int64))
        for side, model in enumerate(episode.models):
            model.round = round_index
            if world.limits_availability:
                flags = checks.call(model, "available", round_index + 1, user, check=self._as_flags)
                if order is not None:
                    flags[order[flags[order]][world.candidates :]] = False
                self.flags[index, side] = flags
        model = episode.models[RANKER]
        rows.counts[...] = model.selection_counts
        if world.popularity_half_life:
            self.recent[index, RANKER] = model.recent_selections
        if self._observes and episode.watcher.observes:
            episode.watcher.observe(user, rows.extra)
        # Often at first and ever more rarely, as it takes longer than a round.
        if not round_index & (round_index - 1) or round_index == world.horizon:
            checks.warn_of_class_state(type(model), episode.class_state)

    def _scores(self, index: int, side: int) -> tuple[FloatArray, FloatArray]:
        """They are asked for late, so that the round after the last needs none."""
        episode = self._episode(index)
        if side not in episode.scores:
            model, user, number = episode.models[side], episode.user, self.clocks.item(index, 1) + 1
            episode.scores[side] = (
                checks.call(model, "quality", number, user, check=self._as_quality),
                checks.call(model, "popularity", number, user, check=self._as_popularity),
            )
        return episode.scores[side]

    def _play(self, index: int, action: IntArray) -> None:
        world, episode, n_items = self.world, self._episode(index), self.world.n_items
        rows, user, outcomes = self._rows[index], episode.user, []
        key, round_index = rows.clock.tolist()
        assert user is not None
        self._fill_uniform(key, round_index, draws.SELECTION, self._draws.selection)
        if world.increments.noise:
            self._fill_uniform(key, round_index, draws.INCREMENT, self._draws.increment)
        for side, model in enumerate(episode.models):
            scores, available = self._scores(index, side), None
            if world.limits_availability:
                available = self.flags[index, side]
            if side == RANKER:
                repaired = self._repair(slate := action.copy(), n_items, available)
            else:
                slate = base.comparator_slate(world, user, *scores, available)
            if available is not None:
                slate = slate[: np.count_nonzero(available)]
            outcomes.append(outcome := base.play_round(model, user, *scores, slate, self._draws))
            _fill(rows.shown[side], slate, n_items)
            _fill(rows.selected[side], outcome.selected, False)
            if episode.updates:
                selected = outcome.selected.copy()
                checks.call(model, "after_round", round_index + 1, user, slate, selected)
        self._record(rows, outcomes, repaired)
        rows.clock[1], episode.user = round_index + 1, None
        if world.item_lifetime:
            self._fill_uniform(key, round_index + 1, draws.DEPARTURES, leave := np.empty(n_items))
            for model in episode.models:
                base.replace_items(model, leave)
            self.age[index] = episode.models[RANKER].item_age

    def _record(self, rows: _Rows, outcomes: list[base.Outcome], repaired: bool) -> None:
        own, best = outcomes[RANKER], outcomes[-1]
        positions = own.selected.nonzero()[0].tolist()
        position = positions[0] if positions else self.world.slate_size
        selection = rows.shown[RANKER].item(position) if positions else self.world.n_items
        utility = sum(map(own.utility.item, positions))
        value, regret = own.expected_utility, best.expected_utility - own.expected_utility
        rows.outcome[...] = selection, position, len(positions), utility, value, regret, repaired

    def present_quality(self, episode: int) -> FloatArray:
        return self._scores(episode, RANKER)[0]

    def truth(self, episode: int) -> Truth:
        present, counts = self._episode(episode), self.counts[episode, RANKER]
        scores = self._scores(episode, RANKER) if self._overrides else None
        summed = present.models[RANKER]._summed_increments
        return Truth(counts, summed, scores, self._overrides, present.user)


def extra_shapes(world: World, dynamics: DynamicsFactory) -> Shapes | None:
    """The shapes of a dynamics' extra observations, from the start of a trial episode."""
    if dynamics.kind.extra_observations is Dynamics.extra_observations:
        return None
    trial = NumpySimulator(world, 1, dynamics, None, compares=False)
    trial.reset(0, np.random.default_rng(0), trial.start_from(None))
    trial.step(None)
    episode = trial._episode(0)
    assert episode.user is not None
    return episode.watcher.shapes(episode.user, taken=ENTRIES)


def _fill(row: np.ndarray, values: np.ndarray, padding: int) -> None:
    if len(values) < len(row):
        row[: len(values)], row[len(values) :] = values, padding
    else:
        row[...] = values


def _copied(history: History) -> History:
    return History._make(column.copy() for column in history)


def _start_from(
    model: Dynamics, history: History | None, counts: FloatArray, popularity: FloatArray
) -> None:
    if history is None:
        return base.start(model, counts, popularity)
    users, items = history.user[history.selected], history.item[history.selected]
    base.start(model, counts + np.bincount(items, minlength=len(counts)), popularity)
    if not model.world.repeats:
        for user, item in zip(users.tolist(), items.tolist(), strict=True):
            model._used_up[user].append(item)
