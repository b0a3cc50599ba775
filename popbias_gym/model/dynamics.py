"""One round of the model: for the ranker and for its comparator, in one episode or many."""

import numpy as np

from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import kernel
from popbias_gym.model import draws
from popbias_gym.model.choice import expected_utility, selected_position
from popbias_gym.model.draws import round_stream, uniform
from popbias_gym.model.popularity import Extras, grow, skill
from popbias_gym.model.scores import item_qualities, item_scores, score_at
from popbias_gym.model.slates import saturated_slate

# The columns of `outcomes`.
SELECTION, POSITION, UTILITY, EXPECTED_UTILITY, REGRET, REPAIRED = range(6)
N_OUTCOMES = 6

# The first axis of `counts` and `accumulated`.
RANKER, COMPARATOR = 0, 1


@kernel
def play_round(
    clocks: IntArray,
    quality_features: FeatureArray,
    popularity_features: FeatureArray,
    counts: FeatureArray,
    accumulated: FloatArray,
    outcomes: FloatArray,
    theta: FloatArray,
    phi: FloatArray,
    interaction: FloatArray | None,
    rank_bias: FloatArray,
    increment: FloatArray,
    extras: Extras,
    popularity_utility: float,
    skill_gain: float,
    skill_selections: float,
    slates: IntArray,
) -> None:
    """Show one slate in each of B episodes, and the quality ranker's beside it.

    Args:
        clocks: Each episode's key and round, shape (B, 2). The round advances.
        quality_features: The current users', shape (B, N, d_q); `popularity_features` likewise.
        counts: Selections so far, shape (2, B, N). Updated.
        accumulated: Summed increments, shape (2, B, 1 or M, N). Updated.
        outcomes: Shape (B, N_OUTCOMES). Overwritten.
        slates: Shape (B·M,), ids in range. Repeated items are repaired in place.

    The remaining arguments are the world's.
    """
    size, n_items = len(rank_bias), counts.shape[2]
    utility, disposition = np.empty(size), np.empty(size)
    for episode in range(len(clocks)):
        key, round_index = clocks[episode, 0], clocks[episode, 1]
        quality = item_qualities(quality_features[episode], theta, interaction)
        ceiling = item_scores(popularity_features[episode], phi)
        draw = uniform(round_stream(key, round_index, draws.SELECTION), 0)
        stream = round_stream(key, round_index, draws.INCREMENT)
        outcome = outcomes[episode]
        slate = slates[episode * size : (episode + 1) * size]
        outcome[REPAIRED] = repair(slate, n_items)
        for side in range(2):
            if side == COMPARATOR:
                slate = saturated_slate(quality, ceiling, rank_bias, popularity_utility, skill_gain)
            count, summed = counts[side, episode], accumulated[side, episode]
            for i in range(size):
                popularity = summed[i if len(summed) > 1 else 0, slate[i]]
                cap = score_at(ceiling, slate, i)
                popularity = popularity if popularity < cap else cap
                merit = score_at(quality, slate, i)
                merit += skill_gain * skill(count[slate[i]], skill_selections)
                utility[i] = merit + popularity_utility * popularity
                disposition[i] = merit + popularity + rank_bias[i]
            value = expected_utility(utility, disposition)
            position = selected_position(disposition, draw)
            selection, earlier = n_items, 0.0
            if position < size:
                selection = slate[position]
                earlier = float(count[selection])
                count[selection] += 1
            grow(summed, increment, extras, selection, earlier, round_index, stream)
            if side == RANKER:
                outcome[SELECTION], outcome[POSITION] = selection, position
                outcome[UTILITY] = utility[position] if position < size else 0.0
                outcome[EXPECTED_UTILITY] = value
            else:
                outcome[REGRET] = value - outcome[EXPECTED_UTILITY]
        clocks[episode, 1] += 1


@kernel
def repair(slate: IntArray, n_items: int) -> bool:
    """Replace each repeat by the next id, cyclically, that the slate does not hold; say if any."""
    repaired = False
    for i in range(1, len(slate)):
        if _holds(slate[:i], slate[i]):
            item = slate[i]
            while _holds(slate, item):
                item = item + 1 if item + 1 < n_items else 0
            slate[i], repaired = item, True
    return repaired


@kernel
def _holds(slate: IntArray, item: int) -> bool:
    # Numba's own `in` for arrays is slower to compile and to run.
    found = False
    for held in slate:
        found |= held == item
    return found
