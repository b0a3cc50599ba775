"""The optimal ranker's values and slates, by backward induction (paper, Section 3.3).

A state is each item's further selections, counted up to a last level past which they change
nothing. The S states are numbered as `np.ravel_multi_index` does, so 0 is the start.
"""

from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._kernel import kernel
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
    extras: Extras,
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
                grow(sums[state + stride], increment, extras, item, count, 0, np.uint64(0))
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
    """The expected utility still to come from each round and state, shape (T + 1, S).

    Args:
        quality: The scores of U equally likely users, stacked; `ceiling` likewise.
        slates: The K slates allowed for each user, shape (U, K, M). With K = 1 the result is the
            value of that fixed ranker.
    """
    values = np.zeros((horizon + 1, len(process.successor)))
    scratch = np.empty((2, slates.shape[2]))
    for t in range(horizon - 1, -1, -1):
        for state in range(values.shape[1]):
            total = 0.0
            for user in range(len(slates)):
                total += best_now(
                    process, quality[user], ceiling[user], slates[user], t, state, values, scratch
                )[1]
            values[t, state] = total / len(slates)
    return values


@kernel
def best_now(
    process: Process,
    quality: FloatArray,
    ceiling: FloatArray,
    slates: IntArray,
    round_index: int,
    state: int,
    values: FloatArray,
    scratch: FloatArray,
) -> tuple[int, float]:
    """Which of `slates` (K, M) is best for one user in the long run, and its value.

    A selection is worth its utility plus the change it makes to the value of later rounds.

    Args:
        values: As `backward_values` returns them; only the next round's are read.
        scratch: Shape (2, M). Overwritten.
    """
    successor, summed, skills, outside, rank_bias, popularity_utility = process
    worth, disposition, later = scratch[0], scratch[1], values[round_index + 1]
    best, best_value = 0, -np.inf
    for index in range(len(slates)):
        slate = slates[index]
        for i in range(len(slate)):
            item = slate[i]
            earned = summed[state, i if summed.shape[1] > 1 else 0, item]
            popularity = min(earned + round_index * outside[item], score_at(ceiling, slate, i))
            merit = score_at(quality, slate, i) + skills[state, item]
            change = later[successor[state, item]] - later[state]
            worth[i] = merit + popularity_utility * popularity + change
            disposition[i] = merit + popularity + rank_bias[i]
        value = expected_utility(worth, disposition)
        if value > best_value:
            best, best_value = index, value
    return best, later[state] + best_value
