"""Keeping what happens in each round of an episode, for the metrics."""

import math

import numpy as np
from numpy.typing import NDArray

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._kernel import lean_kernel, prefill
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.availability import repair


class RoundLog:
    """A row for each round of a simulator's first episode, in arrays named as the simulator's.

    Attributes:
        ndcg: Of the slate as shown. An item's gain is its true quality for the user, or 0 if that
            is negative, and the ideal slate is of available items. It is NaN if none of those has
            any gain, or if quality depends on position.
    """

    def __init__(self, simulator: Simulator) -> None:
        world, size = simulator.world, simulator.world.slate_size
        self._simulator, self._has_ndcg = simulator, world.parameters == "shared"
        self.users, self.ndcg = np.zeros(world.horizon, np.int64), np.full(world.horizon, np.nan)
        self.outcomes = np.zeros((world.horizon, simulator.outcomes.shape[1]))
        self.shown = np.zeros((world.horizon, 2, size), np.int32)
        self.selected = np.zeros(self.shown.shape, np.bool_)
        live = simulator.outcomes[0], simulator.shown[0], simulator.selected[0]
        self._keep = prefill(_keep, *live, self.outcomes, self.shown, self.selected, last=0)
        discount, slate = 1 / np.log2(np.arange(size) + 2), np.empty(size, np.int64)
        fixed = simulator.available(0), discount, np.empty(size), slate
        self._ndcg = prefill(_ndcg, *fixed, last=(discount, slate))
        # A memoryview is quicker than an array to read or write one number.
        self._views = simulator.users.ids[0].data, self.users.data, self.ndcg.data

    def play(self, index: int, slate: IntArray) -> None:
        """Play round `index` with a checked slate, and keep it."""
        simulator, (ids, users, ndcg) = self._simulator, self._views
        users[index] = ids[1]
        if self._has_ndcg:
            ndcg[index] = self._ndcg((simulator.present_quality(0), slate))
        simulator.step(slate)
        self._keep(index)


@lean_kernel
def _keep(
    outcome: FloatArray,
    shown: IntArray,
    selected: FlagArray,
    all_outcomes: FloatArray,
    all_shown: NDArray[np.int32],
    all_selected: FlagArray,
    index: int,
) -> None:
    for k in range(len(outcome)):
        all_outcomes[index, k] = outcome[k]
    for side in range(2):
        for i in range(shown.shape[1]):
            all_shown[index, side, i] = shown[side, i]
            all_selected[index, side, i] = selected[side, i]


@lean_kernel
def _ndcg(
    available: FlagArray | None,
    discount: FloatArray,
    best: FloatArray,
    shown: IntArray,
    present: tuple[FloatArray, IntArray],
) -> float:
    (quality, slate), size = present, len(best)
    for i in range(size):
        best[i], shown[i] = 0.0, slate[i]
    repair(shown, len(quality), available)
    for item in range(len(quality)):
        if quality[item] > best[size - 1] and (available is None or available[item]):
            place = size - 1
            while place and quality[item] > best[place - 1]:
                best[place] = best[place - 1]
                place -= 1
            best[place] = quality[item]
    gained = ideal = 0.0
    for i in range(size):
        ideal += discount[i] * best[i]
        if shown[i] < len(quality) and quality[shown[i]] > 0:
            gained += discount[i] * quality[shown[i]]
    return gained / ideal if ideal else math.nan
