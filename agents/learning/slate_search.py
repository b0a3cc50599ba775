"""The slate with the highest value + bonus (paper, Algorithm 1, line 7)."""

import math

import numpy as np

from popbias_gym import Problem, _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import kernel, subroutine
from popbias_gym.model.assignment import pad, prominence, top_items
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.model.slates import best_available, fill_solution
from popbias_gym.model.softmax_slates import best_by_enumeration
from popbias_gym.model.workspace import vector_exp

_MAX_SWEEPS = 20
_LARGEST_EXPONENT = 150.0


def check_search_size(problem: Problem) -> None:
    """Refuse a problem whose search would not fit in memory."""
    places = problem.slate_size * problem.n_items
    terms = places**2 if problem.parameters == "slate" else 3 * places
    _checks.fits_in_memory("searching slates of this slate_size among n_items", terms)


def optimistic_slate(
    model: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    factor: float,
    terms: FloatArray,
) -> IntArray:
    """The available slate of highest value + bonus.

    The bonus breaks the structure that makes `solve` exact, so this climbs from the slate of
    highest value and from the slate of highest bonus. The slate form is enumerated.

    Args:
        factor: A slate's squared bonus is this × the sum of its items' `terms`.
        terms: Shaped as `utility`; for the slate form, as `best_by_enumeration` takes them.
    """
    if not factor:
        return best_available(model, utility, disposition, available)
    if utility.ndim == 3:
        return best_by_enumeration(utility, disposition, model.offsets, factor * terms)
    if model.uses_rank_bias:
        if available is None:
            slate = np.empty(len(offsets := model.offsets), np.int64)
            _climb_twice(utility, disposition, offsets, factor, terms, slate)
            return slate
        if len(items := np.flatnonzero(available)) >= model.slate_size:
            scores = utility[items], disposition[items]
            return items[optimistic_slate(model, *scores, None, factor, terms[items])]
    # The search is for full slates under softmax. Elsewhere each item has a bonus of its own.
    bonus = np.sqrt(np.abs(factor * terms))
    return best_available(model, utility + bonus, disposition + bonus, available)


@kernel
def _climb_twice(
    utility: FloatArray,
    disposition: FloatArray,
    rank_bias: FloatArray,
    factor: float,
    bonus_terms: FloatArray,
    slate: IntArray,
) -> None:
    """Fill `slate` with the better of the two slates climbed to."""
    fill_solution(utility, disposition, rank_bias, slate)
    size, n_items = len(rank_bias), utility.shape[-1]
    # Three rows for each position: the items' weights, those × utility, and their squared bonuses.
    # The last row is scratch space.
    terms, ids = np.empty((3 * size + 1, n_items)), np.empty((3, size), np.int64)
    scratch, top, uncertain, summit = terms[3 * size], ids[0], ids[1], ids[2]
    for i in range(size):
        first = i * n_items if utility.ndim > 1 else 0
        if i == 0 or utility.ndim > 1:
            for item in range(n_items):
                scratch[item] = _bounded_exp(disposition.flat[first + item])
        boost = _bounded_exp(rank_bias[i])
        weights, gains, squares = terms[3 * i], terms[3 * i + 1], terms[3 * i + 2]
        for item in range(n_items):
            weights[item] = boost * scratch[item]
            gains[item] = boost * scratch[item] * utility.flat[first + item]
            squares[item] = abs(factor * bonus_terms.flat[first + item])
    pad(top, top_items(terms[2], -np.inf, top))
    prominence(rank_bias, uncertain)
    for i in range(size):
        uncertain[i] = top[uncertain[i]]
    # In a loop, so that the climb is compiled once.
    first_best = second_best = 0.0
    summit[0] = -1
    for start in (slate, uncertain):
        first_best, second_best = second_best, _climb(terms, start, summit)
        for i in range(size):
            summit[i] = start[i]
    if not first_best >= second_best:
        for i in range(size):
            slate[i] = uncertain[i]


@subroutine
def _bounded_exp(value: float) -> float:
    return vector_exp(min(max(value, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@subroutine
def _climb(terms: FloatArray, slate: IntArray, summit: IntArray) -> float:
    """Improve `slate` in place until no move helps, and return its value + bonus.

    A move drops the item at one position, fills the gap from a position nearby (or the same),
    and gives the place that this frees to the best item there is. Most climbs end at one slate, so
    this one gives up, with −∞, if it reaches the `summit` of an earlier one.
    """
    size, n_items = len(slate), terms.shape[1]
    scores = terms[3 * size]
    # From the gap to the position that fills it: itself, the next or the one before, cyclically.
    offsets = (0, 1, size - 1)
    shifts = min(len(offsets), size)
    best, idle, n_moves = -np.inf, 0, size * shifts
    for move in range(_MAX_SWEEPS * n_moves):
        if _equal(slate, summit):
            return -np.inf
        gap = move % size
        free = (gap + offsets[move // size % shifts]) % size
        total, gain, square = 1.0, 0.0, 0.0
        for i in range(size):
            if i != free:
                item = slate[free if i == gap else i]
                total += terms[3 * i, item]
                gain += terms[3 * i + 1, item]
                square += terms[3 * i + 2, item]
        weights, gains, squares = terms[3 * free], terms[3 * free + 1], terms[3 * free + 2]
        for item in range(n_items):
            value = (gain + gains[item]) / (total + weights[item])
            scores[item] = value + math.sqrt(square + squares[item])
        for i in range(size):
            if i != gap:
                scores[slate[i]] = -np.inf
        bar = best + 1e-12 * abs(best) if move else best
        idle, n_better = idle + 1, 0
        # Most moves find nothing, and counting vectorises where searching does not.
        for item in range(n_items):
            n_better += scores[item] > bar
        for item in range(n_items if n_better else 0):
            if scores[item] > bar:
                if idle:
                    slate[gap], idle = slate[free], 0
                slate[free] = item
                bar = best = scores[item]
        if idle >= n_moves - 1:
            break
    return best


@subroutine
def _equal(slate: IntArray, other: IntArray) -> bool:
    same = True
    for i in range(len(slate)):
        same &= slate[i] == other[i]
    return same
