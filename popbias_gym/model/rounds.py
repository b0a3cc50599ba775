"""One round of the model, compiled: for the ranker and its comparator, in one episode or many.

Read `popbias_gym/dynamics/base.py` first, which is the same model in plain NumPy.

A round has four parts, each with a file of its own: who arrives (`arrivals`), what is available
(`availability`), how they choose (`choice`) and what changes (`popularity`). The first two are
settled before the ranker is asked for a slate. `play_round` does the rest.
"""

from typing import NamedTuple

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, subroutine, threaded_kernel
from popbias_gym.model import draws
from popbias_gym.model.availability import Availability, available_items, repair, use_up
from popbias_gym.model.choice import ChoiceModel, choose
from popbias_gym.model.draws import round_stream
from popbias_gym.model.popularity import Popularity, advance, skill
from popbias_gym.model.scores import score_at
from popbias_gym.model.slates import fill_best_slate, saturate
from popbias_gym.model.workspace import Workspace

# The columns of `Episodes.outcomes`.
SELECTION, POSITION, CLICKS, UTILITY, EXPECTED_UTILITY, REGRET, REPAIRED = range(7)
N_OUTCOMES = 7

# The two sides of an episode, on the second axis of its arrays.
RANKER, COMPARATOR = 0, 1


class Episodes(NamedTuple):
    """The present round of B episodes.

    Attributes:
        clocks: Each episode's key and round, shape (B, 2).
        ids: Shape (B, 2), with the users' ids in the second column.
        quality: The users' true scores, shape (B, ..., N), in the world's form; `ceiling` likewise.
        shown: Each side's slate, shape (B, 2, M), with N in positions that hold no item.
        selected: Shape (B, 2, M).
        outcomes: The ranker's, shape (B, N_OUTCOMES).
        scratch: Shape (2, ..., N).
    """

    clocks: IntArray
    ids: IntArray
    quality: FloatArray
    ceiling: FloatArray
    shown: IntArray
    selected: FlagArray
    outcomes: FloatArray
    scratch: FloatArray
    work: Workspace


class Valuation(NamedTuple):
    """What an item is worth; whether a comparator plays, and goes by its present popularity."""

    popularity_utility: float
    skill_gain: float
    skill_selections: float
    compares: bool
    myopic: bool


@threaded_kernel
def play_round(
    episodes: Episodes,
    valuation: Valuation,
    availability: Availability | None,
    choice: ChoiceModel,
    popularity: Popularity,
    slates: IntArray,
) -> None:
    """Show a slate in each episode and the comparator's beside it, and advance the clocks.

    Args:
        slates: The ranker's, shape (B·M,), with ids in range.
    """
    clocks, work = episodes.clocks, episodes.work
    size, n_items = episodes.shown.shape[2], popularity.counts.shape[2]
    for episode in range(len(clocks)):
        key, round_index, user = clocks[episode, 0], clocks[episode, 1], episodes.ids[episode, 1]
        quality, ceiling = episodes.quality[episode], episodes.ceiling[episode]
        outcome = episodes.outcomes[episode]
        for side in range(2):
            if side == COMPARATOR and not valuation.compares:
                break
            padded, selected = episodes.shown[episode, side], episodes.selected[episode, side]
            counts, summed = popularity.counts[episode, side], popularity.accumulated[episode, side]
            available, count = available_items(availability, episode, side, size)
            slate = padded[:count]
            for i in range(size):
                padded[i] = slates[episode * size + i] if side == RANKER else n_items
                selected[i] = False
            if side == RANKER:
                outcome[REPAIRED] = repair(padded, n_items, available)
            else:
                utility, disposition = episodes.scratch[0], episodes.scratch[1]
                _comparator_scores(
                    valuation, quality, ceiling, counts, summed, utility, disposition
                )
                fill_best_slate(choice, utility, disposition, available, work, slate)

            utilities, dispositions = work.items[0, : len(slate)], work.items[1, : len(slate)]
            for i, item in enumerate(slate):
                utilities[i], dispositions[i] = _present_scores(
                    valuation,
                    score_at(quality, slate, i),
                    score_at(ceiling, slate, i),
                    counts[item],
                    summed[i if len(summed) > 1 else 0, item],
                )
            stream = round_stream(key, round_index, draws.SELECTION)
            value = choose(choice, utilities, dispositions, stream, selected)
            if side == RANKER:
                _record(outcome, slate, utilities, selected, n_items)
                outcome[EXPECTED_UTILITY] = value
            else:
                outcome[REGRET] = value - outcome[EXPECTED_UTILITY]

            use_up(availability, episode, side, user, slate, selected)
            stream = round_stream(key, round_index, draws.INCREMENT)
            advance(popularity, episode, side, slate, selected, round_index, stream)
        clocks[episode, 1] += 1


@subroutine
def _present_scores(
    valuation: Valuation, quality: float, ceiling: float, count: float, summed: float
) -> tuple[float, float]:
    """An item's utility and disposition, from its selections and its summed increments."""
    popularity = summed if summed < ceiling else ceiling
    quality += valuation.skill_gain * skill(count, valuation.skill_selections)
    return quality + valuation.popularity_utility * popularity, quality + popularity


@subroutine
def _comparator_scores(
    valuation: Valuation,
    quality: FloatArray,
    ceiling: FloatArray,
    counts: FeatureArray,
    summed: FloatArray,
    utility: FloatArray,
    disposition: FloatArray,
) -> None:
    if not valuation.myopic:
        weight, gain = valuation.popularity_utility, valuation.skill_gain
        saturate(quality, ceiling, weight, gain, utility, disposition)
        return
    for item in range(len(counts)):
        utility.flat[item], disposition.flat[item] = _present_scores(
            valuation, quality.flat[item], ceiling.flat[item], counts[item], summed[0, item]
        )


@subroutine
def _record(
    outcome: FloatArray, slate: IntArray, utility: FloatArray, selected: FlagArray, n_items: int
) -> None:
    position, clicks, gained = len(selected), 0, 0.0
    for i in range(len(utility) - 1, -1, -1):
        position = i if selected[i] else position
        clicks += selected[i]
        gained += utility[i] if selected[i] else 0.0
    outcome[SELECTION] = slate[position] if clicks else n_items
    outcome[POSITION], outcome[CLICKS], outcome[UTILITY] = position, clicks, gained


@lean_kernel
def choose_alone(
    choice: ChoiceModel, key: int, disposition: FloatArray, selected: FlagArray
) -> None:
    """Flag what users select from a slate each, with nothing changing. Both are (users, M)."""
    for user in range(len(selected)):
        own = disposition[user]
        choose(choice, own, own, round_stream(key, user, draws.SELECTION), selected[user])
