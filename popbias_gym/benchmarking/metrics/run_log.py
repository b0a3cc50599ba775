"""All that happened in one run, as metrics see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.benchmarking.metrics.over_items import item_totals
from popbias_gym.ranking.episode import Episode
from popbias_gym.worlds.history import History
from popbias_gym.worlds.world import World

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class RunLog:
    """What a function in `benchmark(metrics=...)` is given: one ranker's episode, and the truth.

    The run has T rounds, M positions and I items. I is the world's `n_items` unless items are
    replaced: each new item then takes the next number, whichever slot it fills. The arrays are
    read-only, and none but `history` and `history_selections` covers the history.

    Attributes:
        world: The world that was played.
        seed: The run's seed.
        user: Each round's user, shape (T,), or None if users are endless.
        slate: The items shown, shape (T, M), with −1 in a position that had no item to show.
        selected: Whether each position was selected, shape (T, M).
        comparator_selected: The items that the same users selected from the comparator's slates,
            shape (T, M), with −1 in the other positions.
        expected_utility: Of each round's slate, shape (T,). `regret`, `reward` and `repaired` are
            likewise those of the env's step.
        ndcg: Of each round's slate, on the user's true qualities; NaN if none is above 0.
        item_quality: Each item's quality for the average user, shape (I,).
        item_arrival: The index of the first round in which each item was there, shape (I,).
        item_departure: The index of the first round without it, or T if it stayed, shape (I,).
        history: What was shown before round 1, as arrays `user`, `item`, `position` and
            `selected`; None if the world has no history.
        dynamics: The ranker's copy of the dynamics, as the last round left it; None without one.
    """

    world: World
    seed: int
    user: IntArray | None
    slate: IntArray
    selected: FlagArray
    comparator_selected: IntArray
    expected_utility: FloatArray
    regret: FloatArray
    reward: FloatArray
    repaired: FlagArray
    item_quality: FloatArray
    item_arrival: IntArray
    item_departure: IntArray
    history: History | None
    ndcg: FloatArray | None = None
    dynamics: Any = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = _read_only(value)

    @classmethod
    def from_episode(cls, episode: Episode, world: World, seed: int) -> "RunLog":
        """The log of what `run_episode` returned."""
        # An item leaves when the next one in its slot arrives.
        by_slot = np.argsort(episode.item_slot, kind="stable")
        is_replaced = np.diff(episode.item_slot[by_slot]) == 0
        departure = np.full(len(by_slot), len(episode.slate))
        departure[by_slot[:-1][is_replaced]] = episode.item_arrival[by_slot[1:][is_replaced]]
        return cls(
            world=world,
            seed=seed,
            user=episode.user,
            slate=episode.slate.astype(np.int64),
            selected=episode.selected,
            comparator_selected=episode.comparator_selected.astype(np.int64),
            expected_utility=episode.expected_utility,
            regret=episode.regret,
            reward=episode.reward,
            repaired=episode.repaired,
            ndcg=episode.ndcg,
            item_quality=episode.item_quality,
            item_arrival=episode.item_arrival,
            item_departure=departure,
            history=episode.history and History(*map(_read_only, episode.history)),
            dynamics=episode.dynamics,
        )

    @property
    def n_items(self) -> int:
        """I, the number of items that were ever there."""
        return len(self.item_quality)

    @cached_property
    def selections(self) -> IntArray:
        """Each item's selections, shape (I,)."""
        return _read_only(item_totals(self.slate[self.selected], self.n_items))

    @cached_property
    def history_selections(self) -> IntArray:
        """Each item's selections in the history, shape (I,)."""
        past = self.history
        items = np.zeros(0, np.int64) if past is None else past.item[past.selected]
        return _read_only(item_totals(items, self.n_items))

    @cached_property
    def examination(self) -> FloatArray:
        """The weight of each showing, shape (T, M).

        Under position-based choice it is the chance that the position is looked at. In a cascade
        it is 1 down to the selected item and 0 below. Under softmax it is always 1.
        """
        return _read_only(self.world.choice_model.examined(self.selected))

    @cached_property
    def exposure(self) -> FloatArray:
        """Each item's showings, weighted by `examination`, shape (I,)."""
        return _read_only(item_totals(self.slate, self.n_items, self.examination))

    @property
    def frame(self) -> "pd.DataFrame":
        """A row for each item shown: `round` (from 1), `user`, `position`, `item`, `selected`.

        Positions count from 0. There is no `user` if users are endless.
        """
        import pandas as pd

        rounds, positions = shown = np.nonzero(self.slate >= 0)
        users = {} if self.user is None else {"user": self.user[rounds]}
        showings = {"position": positions, "item": self.slate[shown]}
        return pd.DataFrame(
            {"round": rounds + 1, **users, **showings, "selected": self.selected[shown]}
        )

    def __repr__(self) -> str:
        return f"RunLog(world={self.world.name!r}, seed={self.seed}, rounds={len(self.slate)})"


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
