"""Playing rounds with a `Dynamics`: in each episode a copy for the ranker and the comparator."""

from collections.abc import Mapping
from functools import partial

import gymnasium as gym
import numpy as np

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym.dynamics import base, checks
from popbias_gym.dynamics.base import Dynamics, User
from popbias_gym.dynamics.factory import DynamicsFactory
from popbias_gym.envs.simulator import Simulator, Truth, in_turn
from popbias_gym.model import draws
from popbias_gym.model.availability import fill_candidate_order, repair
from popbias_gym.model.dynamics import COMPARATOR, RANKER
from popbias_gym.worlds.history import History
from popbias_gym.worlds.world import World

# Keeps `Dynamics.rng` apart from the generators of worlds and rankers.
_STREAM = 0x64796E61


class _Episode:
    """The two copies, and the present round.

    Attributes:
        user: None until the round's user has arrived.
        scores: Each copy's quality and popularity, once they have been asked for.
    """

    def __init__(self, models: list[Dynamics], history: History | None) -> None:
        self.models, self.history = models, history
        self.user: User | None = None
        self.scores: dict[int, tuple[FloatArray, FloatArray]] = {}


class NumpySimulator(Simulator):
    """The simulator of an env with `dynamics`. Each method of a copy is called once in a round."""

    _BOUND = "_next_users", "_draw_new_items"

    def __init__(self, world: World, n_episodes: int, dynamics: DynamicsFactory) -> None:
        super().__init__(world, n_episodes)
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
                for index, slate in zip(indices, slates.reshape(len(indices), -1), strict=True):
                    if ended is None or not ended[index]:
                        self._play(index, slate)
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
        models, whole = [self._make(), self._make()], super().history(episode)
        for side in (COMPARATOR, RANKER):
            model, history = models[side], whole
            model.world, model.round = self.world, 0
            model.rng = np.random.default_rng([self.clocks.item(episode, 0), _STREAM])
            _start_from(model, history, counts, popularity)
            checks.reset(model)
            if history is not None:
                as_flags = partial(checks.flags, len(history.user))
                ids = history.user.copy(), history.item.copy()
                kept = checks.call(model, "in_history", 0, *ids, check=as_flags)
                if not kept.all():
                    history = History._make(column[kept] for column in history)
                    _start_from(model, history, counts, popularity)
        self._episodes[episode] = _Episode(models, history)

    def history(self, episode: int) -> History | None:
        history = self._episode(episode).history if self.world.history else None
        return history and History._make(column.copy() for column in history)

    def _admit(self, index: int) -> None:
        """Hand the user who has arrived to both copies, and fill in what is observed."""
        world, episode, users = self.world, self._episodes[index], self.users
        key, round_index = self.clocks[index].tolist()
        if world.shows_features:
            x_q, x_p = users.quality_features[index].copy(), users.popularity_features[index].copy()
            arrays = x_q, x_p, *base.linear_scores(world, x_q, x_p)
        else:
            none = np.empty((world.n_items, 0), np.float32)
            arrays = none, none, users.quality[index, 0].copy(), users.ceiling[index, 0].copy()
        for array in arrays:
            array.setflags(write=False)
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
        self.counts[index, RANKER] = model.selection_counts
        if world.popularity_half_life:
            self.recent[index, RANKER] = model.recent_selections

    def _scores(self, index: int, side: int) -> tuple[FloatArray, FloatArray]:
        """They are asked for late, so that the round after the last needs none."""
        episode, number = self._episode(index), self.clocks.item(index, 1) + 1
        if side not in episode.scores:
            model, user = episode.models[side], episode.user
            episode.scores[side] = (
                checks.call(model, "quality", number, user, check=self._as_quality),
                checks.call(model, "popularity", number, user, check=self._as_popularity),
            )
        return episode.scores[side]

    def _play(self, index: int, action: IntArray) -> None:
        world, episode, n_items = self.world, self._episode(index), self.world.n_items
        (key, round_index), user, outcomes = self.clocks[index].tolist(), episode.user, []
        assert user is not None
        draws.fill_uniform(key, round_index, draws.SELECTION, self._draws.selection)
        if world.increments.noise:
            draws.fill_uniform(key, round_index, draws.INCREMENT, self._draws.increment)
        for side, model in enumerate(episode.models):
            scores, available = self._scores(index, side), None
            if world.limits_availability:
                available = self.flags[index, side]
            if side == RANKER:
                repaired = repair(slate := action.copy(), n_items, available)
            else:
                slate = base.comparator_slate(world, user, *scores, available)
            if available is not None:
                slate = slate[: np.count_nonzero(available)]
                self.shown[index, side], self.selected[index, side] = n_items, False
            outcome = base.play_round(model, user, *scores, slate, self._draws)
            self.shown[index, side, : len(slate)] = slate
            self.selected[index, side, : len(slate)] = outcome.selected
            outcomes.append(outcome)
            checks.call(model, "after_round", round_index + 1, user, slate, outcome.selected.copy())
        self._record(index, *outcomes, repaired=repaired)
        self.clocks[index, 1], episode.user = round_index + 1, None
        if world.item_lifetime:
            draws.fill_uniform(key, round_index + 1, draws.DEPARTURES, leave := np.empty(n_items))
            for model in episode.models:
                base.replace_items(model, leave)
            self.age[index] = episode.models[RANKER].item_age

    def _record(self, index: int, own: base.Outcome, best: base.Outcome, *, repaired: bool) -> None:
        positions = own.selected.nonzero()[0].tolist()
        position = positions[0] if positions else self.world.slate_size
        selection = self.shown.item(index, RANKER, position) if positions else self.world.n_items
        utility = sum(map(own.utility.item, positions))
        value, regret = own.expected_utility, best.expected_utility - own.expected_utility
        self.outcomes[index] = selection, position, len(positions), utility, value, regret, repaired

    def present_quality(self, episode: int) -> FloatArray:
        return self._scores(episode, RANKER)[0]

    def truth(self, episode: int) -> Truth:
        model = self._episode(episode).models[RANKER]
        scores = self._scores(episode, RANKER) if self._overrides else None
        return Truth(
            self.counts[episode, RANKER], model._summed_increments, scores, self._overrides
        )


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
