"""A learner's slate: that of highest value, or of highest value + bonus (Algorithm 1, line 7)."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from agents.learning.item_scoring import ItemScores
from popbias_gym import Problem, _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import lean_kernel, prefill, subroutine
from popbias_gym.model.assignment import ANY_GAIN, pad, prominence, top_items
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.model.slates import fill_and_pad
from popbias_gym.model.softmax_slates import best_by_enumeration
from popbias_gym.model.workspace import new_workspace, rule_out, vector_exp

_MAX_SWEEPS = 20
_LARGEST_EXPONENT = 150.0


def check_search_size(problem: Problem) -> None:
    """Refuse a problem whose search would not fit in memory."""
    places = problem.slate_size * problem.n_items
    terms = places**2 if problem.parameters == "slate" else 3 * places
    _checks.fits_in_memory("searching slates of this slate_size among n_items", terms)


class SlateSearch:
    """Searches by `scores` as they stand. Each search is compiled when it is first used."""

    def __init__(self, model: ChoiceModel, scores: ItemScores) -> None:
        self._model, self._scores = model, scores
        self._slate = np.empty(model.slate_size, np.int64)
        self._all_items = np.ones(scores.utility.shape[-1], np.bool_)
        self._climbs = model.uses_rank_bias and scores.utility.ndim < 3

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._scores)

    def best(self, available: FlagArray | None) -> IntArray:
        """As `best_available` gives it."""
        self._solve(self._all_items if available is None else available)
        return self._slate.copy()

    def optimistic(self, available: FlagArray | None, factor: float, terms: FloatArray) -> IntArray:
        """The available slate of highest value + bonus. It may change the scores.

        The bonus breaks the structure that makes `best` exact, so this climbs from the slate of
        highest value and from the slate of highest bonus. The slate form is enumerated.

        Args:
            factor: A slate's squared bonus is this × the sum of its items' `terms`.
            terms: Shaped as the scores; for the slate form, as `best_by_enumeration` takes them.
        """
        if not factor:
            return self.best(available)
        available = self._all_items if available is None else available
        if self._climbs and self._solve(available):
            self._climb(available, factor, terms)
            return self._slate.copy()
        utility, disposition = self._scores.utility, self._scores.disposition
        if utility.ndim == 3:
            return best_by_enumeration(utility, disposition, self._model.offsets, factor * terms)
        # The climb is for full slates under softmax. Elsewhere each item has a bonus of its own.
        bonus = np.sqrt(np.abs(factor * terms))
        utility += bonus
        disposition += bonus
        return self.best(available)

    @cached_property
    def _solve(self) -> Callable[[FlagArray], bool]:
        scores = self._scores.utility, self._scores.disposition
        work = new_workspace(len(self._all_items), len(self._slate)), self._slate
        return prefill(fill_and_pad, self._model, *scores, *work, later=[self._all_items])

    @cached_property
    def _climb(self) -> Callable[[FlagArray, float, FloatArray], None]:
        utility, size = self._scores.utility, len(self._slate)
        scores = utility, self._scores.disposition, self._model.offsets
        work = np.empty((3 * size + 1, utility.shape[-1])), np.empty((3, size), np.int64)
        later = self._all_items, 0.0, utility
        return prefill(_climb_twice, *scores, *work, self._slate, later=later)


@lean_kernel
def _climb_twice(
    utility: FloatArray,
    disposition: FloatArray,
    rank_bias: FloatArray,
    terms: FloatArray,
    ids: IntArray,
    slate: IntArray,
    available: FlagArray,
    factor: float,
    bonus_terms: FloatArray,
) -> None:
    """Turn `slate`, that of highest value, into the better of the two slates climbed to.

    Args:
        terms: For three rows a position: the items' weights, those × utility, and their squared
            bonuses. The last row is scratch space, as `ids` is.
    """
    size, n_items = len(rank_bias), utility.shape[-1]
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
        rule_out(available, gains)
    for item in range(n_items):
        scratch[item] = terms[2, item] if available[item] else -np.inf
    pad(top, top_items(scratch, ANY_GAIN, top))
    prominence(rank_bias, uncertain)
    for i in range(size):
        uncertain[i] = top[uncertain[i]]
    # In a loop, so that the climb is compiled once.
    first_best = second_best = 0.0
    summit[0] = untried = -1
    for start in (slate, uncertain):
        first_best = second_best
        second_best, untried = _climb(terms, start, summit, untried)
        for i in range(size):
            summit[i] = start[i]
    if not first_best >= second_best:
        for i in range(size):
            slate[i] = uncertain[i]


@subroutine
def _bounded_exp(value: float) -> float:
    return vector_exp(min(max(value, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@subroutine
def _climb(terms: FloatArray, slate: IntArray, summit: IntArray, untried: int) -> tuple[float, int]:
    """Improve `slate` in place, until every move has failed but the one that last helped.

    A move drops the item at one position, fills the gap from a position nearby (or the same),
    and gives the place that this frees to the best item there is. Most climbs end at one slate. So
    at the `summit` of an earlier climb, this one makes only the move which that left `untried`.

    Returns:
        The slate's value + bonus, and the move that this climb leaves untried.
    """
    size = len(slate)
    # From the gap to the position that fills it: itself, the next or the one before, cyclically.
    offsets = (0, 1, size - 1)
    shifts = min(len(offsets), size)
    best, idle, n_moves = -np.inf, 0, size * shifts
    for sweep in range(_MAX_SWEEPS):
        for shift in range(shifts):
            for gap in range(size):
                move, free = shift * size + gap, gap + offsets[shift]
                begun = sweep + move > 0
                if begun and idle >= n_moves - 1:
                    return best, move
                idle += 1
                if begun and move != untried and _equal(slate, summit):
                    continue
                bar = best + 1e-12 * abs(best) if begun else best
                found = _move(terms, slate, gap, free if free < size else free - size, bar)
                if found > bar:
                    best, idle = found, 0
    return best, -1


@subroutine
def _move(terms: FloatArray, slate: IntArray, gap: int, free: int, bar: float) -> float:
    """Make one of `_climb`'s moves if its value + bonus is above `bar`, and return the higher."""
    size, n_items = len(slate), terms.shape[1]
    scores, kept = terms[3 * size], slate[free]
    total, gain, square = 1.0, 0.0, 0.0
    for i in range(size):
        if i != free:
            item = kept if i == gap else slate[i]
            total += terms[3 * i, item]
            gain += terms[3 * i + 1, item]
            square += terms[3 * i + 2, item]
    weights, gains, squares = terms[3 * free], terms[3 * free + 1], terms[3 * free + 2]
    # Most moves find nothing, and counting vectorises where searching does not.
    n_better = 0
    for item in range(n_items):
        value = (gain + gains[item]) / (total + weights[item]) + math.sqrt(square + squares[item])
        scores[item] = value
        n_better += value > bar
    for i in range(size):
        if i != gap:
            n_better -= scores[slate[i]] > bar
            scores[slate[i]] = -np.inf
    for item in range(n_items if n_better else 0):
        if scores[item] > bar:
            slate[gap] = kept
            slate[free], bar = item, scores[item]
    return bar


@subroutine
def _equal(slate: IntArray, other: IntArray) -> bool:
    same = True
    for i in range(len(slate)):
        same &= slate[i] == other[i]
    return same
