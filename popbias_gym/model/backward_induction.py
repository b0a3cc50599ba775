"""The optimal ranker's values and slates, by backward induction (paper, Section 3.3).

A state is each item's further selections, counted up to a last level past which they change
nothing. The S states are numbered as `np.ravel_multi_index` does, so 0 is the start.
"""

from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import kernel
from popbias_gym.model.choice import expected_utility
from popbias_gym.model.popularity import Extras, grow, skill
from popbias_gym.model.scores import score_at


class Process(NamedTuple):
    """The Markov process of selections.

    Attributes:
        successor: The state after each item is selected, shape (S, N).
        summed: The increments that selections have earned, shape (S, 1 or M, N).
        skill: The quality that each item has gained, shape (S, N).
        outside: What each item gains in every round, shape (N,).
        rank_bias: κ, shape (M,).
        popularity_utility: c.
    """

    successor: IntArray
    summed: FloatArray
    skill: FloatArray
    outside: FloatArray
    rank_bias: FloatArray
    popularity_utility: float


@kernel
def tabulate_states(
    levels: IntArray,
    counts: FloatArray,
    summed: FloatArray,
    increment: FloatArray,
    extras: Extras | None,
    skill_selections: float,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each state's successors, summed increments and share of full skill.

    Args:
        levels: How many counts each item has, shape (N,).
        counts: The selections at the start, shape (N,); `summed` is its increments, (1 or M, N).
        extras: Without noise or outside increments, and with one factor for all rounds.
    """
    n_items, n_states = len(levels), 1
    for level in levels:
        n_states *= level
    successor = np.empty((n_states, n_items), np.int64)
    sums, skills = np.empty((n_states, len(summed), n_items)), np.empty((n_states, n_items))
    _copy(summed, sums[0])
    for state in range(n_states):
        stride = n_states
        for item in range(n_items):
            stride //= levels[item]
            further = state // stride % levels[item]
            count = counts[item] + further
            skills[state, item] = skill(count, skill_selections)
            successor[state, item] = state
            if further + 1 < levels[item]:
                successor[state, item] = state + stride
                _copy(sums[state], sums[state + stride])
                grow(sums[state + stride], increment, extras, item, count, 0, np.uint64(0), True)
    return successor, sums, skills


@kernel
def _copy(source: FloatArray, target: FloatArray) -> None:
    # Assigning to a slice takes Numba seconds to compile.
    for row in range(len(source)):
        for item in range(source.shape[1]):
            target[row, item] = source[row, item]


@kernel
def backward_values(
    process: Process, quality: FloatArray, ceiling: FloatArray, slates: IntArray, horizon: int
) -> FloatArray:
    """The expected utility still to come from each state and round, shape (S, T + 1).

    No selection leads to a lower state, so states are solved from the last, each for all rounds.
    A state's selection probabilities are then worked out once, unless they drift with time.

    Args:
        quality: The scores of U equally likely users, stacked; `ceiling` likewise.
        slates: The K slates allowed for each user, shape (U, K, M). With K = 1 the result is the
            value of that fixed ranker.
    """
    n_states, n_items = process.successor.shape
    values = np.zeros((n_states, horizon + 1))
    chance, utility = np.empty(slates.shape), np.empty(slates.shape[:2])
    change, best = np.empty(n_items), np.empty(len(slates), np.int64)
    drifts = False
    for increment in process.outside:
        drifts |= increment > 0
    for state in range(n_states - 1, -1, -1):
        for t in range(horizon - 1, -1, -1):
            if drifts or t == horizon - 1:
                evaluate_slates(process, quality, ceiling, slates, state, t, chance, utility)
            for item in range(n_items):
                change[item] = values[process.successor[state, item], t + 1] - values[state, t + 1]
            values[state, t] = values[state, t + 1] + choose(slates, chance, utility, change, best)
    return values


@kernel
def evaluate_slates(
    process: Process,
    quality: FloatArray,
    ceiling: FloatArray,
    slates: IntArray,
    state: int,
    round_index: int,
    chance: FloatArray,
    utility: FloatArray,
) -> None:
    """Fill in each slate's selection probabilities (U, K, M) and expected utility now (U, K)."""
    _, summed, skills, outside, rank_bias, popularity_utility = process
    worth = np.empty(len(rank_bias))
    for user in range(len(slates)):
        for index in range(slates.shape[1]):
            slate, disposition = slates[user, index], chance[user, index]
            for i, item in enumerate(slate):
                earned = summed[state, i if summed.shape[1] > 1 else 0, item]
                earned += round_index * outside[item]
                popularity = min(earned, score_at(ceiling[user], slate, i))
                merit = score_at(quality[user], slate, i) + skills[state, item]
                worth[i] = merit + popularity_utility * popularity
                disposition[i] = merit + popularity + rank_bias[i]
            utility[user, index] = expected_utility(worth, disposition)


@kernel
def choose(
    slates: IntArray, chance: FloatArray, utility: FloatArray, change: FloatArray, best: IntArray
) -> float:
    """Fill `best` (U,) with the number of each user's optimal slate; return their mean worth.

    A slate is worth its expected utility now, plus the expected `change` (N,) that a selection
    makes to the value of the later rounds.
    """
    n_users, n_slates, size = slates.shape
    total = 0.0
    for user in range(n_users):
        highest = -np.inf
        for index in range(n_slates):
            worth = utility[user, index]
            for i in range(size):
                worth += chance[user, index, i] * change[slates[user, index, i]]
            if worth > highest:
                highest, best[user] = worth, index
        total += highest
    return total / n_users
