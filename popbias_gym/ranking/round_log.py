"""Keeping what happens in each round of an episode, for the metrics."""

import math

import numpy as np
from numpy.typing import NDArray

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, prefill
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.assignment import top_items
from popbias_gym.model.rounds import RANKER
from popbias_gym.model.workspace import rule_out


class RoundLog:
    """A row for each round of a simulator's first episode, in arrays named as the simulator's.

    Attributes:
        keep: Call it before each step with the user's true qualities (N,), and again after the
            last. It keeps the round just played, and what the next one's NDCG will need.
        ndcg: Of the slate as shown. An item's gain is its true quality for the user, or 0 if that
            is negative, and the ideal slate is of available items. It is NaN if none has any gain.
    """

    def __init__(self, simulator: Simulator) -> None:
        world, size = simulator.world, simulator.world.slate_size
        self.users, self.ndcg = np.zeros(world.horizon, np.int64), np.zeros(world.horizon)
        self.outcomes = np.zeros((world.horizon, simulator.outcomes.shape[1]))
        self.shown = np.zeros((world.horizon, 2, size), np.int32)
        self.selected = np.zeros(self.shown.shape, np.bool_)
        live = simulator.clocks[0], simulator.users.ids[0], simulator.available(0)
        played = simulator.outcomes[0], simulator.shown[0], simulator.selected[0]
        kept = self.users, self.outcomes, self.shown, self.selected, self.ndcg
        # Rows: the gains, those of available items, and the positions' discounts. The last gain
        # stays 0, for a position that holds no item.
        work, ideal_slate = np.zeros((3, world.n_items + 1)), np.zeros(size, np.int64)
        work[2, :size] = 1 / np.log2(np.arange(size) + 2)
        self.keep = prefill(_keep, *live, *played, *kept, work, ideal_slate, later=[work[0]])


@lean_kernel
def _keep(
    clock: IntArray,
    ids: IntArray,
    available: FlagArray | None,
    outcome: FloatArray,
    shown: IntArray,
    selected: FlagArray,
    users: IntArray,
    all_outcomes: FloatArray,
    all_shown: NDArray[np.int32],
    all_selected: FlagArray,
    ndcg: FloatArray,
    work: FloatArray,
    ideal_slate: IntArray,
    quality: FloatArray,
) -> None:
    played, size = clock[1] - 1, len(ideal_slate)
    gains, offered, discount = work[0], work[1, :-1], work[2]
    if played >= 0:
        for k in range(len(outcome)):
            all_outcomes[played, k] = outcome[k]
        gained = ideal = 0.0
        for i in range(size):
            for side in range(2):
                all_shown[played, side, i] = shown[side, i]
                all_selected[played, side, i] = selected[side, i]
            gained += discount[i] * gains[shown[RANKER, i]]
            ideal += discount[i] * gains[ideal_slate[i]]
        ndcg[played] = gained / ideal if ideal else math.nan
    if played + 1 < len(users):
        users[played + 1] = ids[1]
        for item in range(len(quality)):
            gains[item] = offered[item] = quality[item] if quality[item] > 0 else 0.0
        rule_out(available, offered)
        for i in range(top_items(offered, 0.0, ideal_slate), size):
            ideal_slate[i] = len(quality)
