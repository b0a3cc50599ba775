"""The slate of highest expected utility, exactly, under each choice model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._item_values import by_item
from popbias_gym._limits import MAX_SLATE_SIZE, MAX_SLATES
from popbias_gym._numba.kernel import by_variant, kernel, lean_kernel, subroutine
from popbias_gym.model.assignment import pad
from popbias_gym.model.availability import count_available
from popbias_gym.model.choice import Cascade, ChoiceModel, PositionBased, Softmax
from popbias_gym.model.click_model_slates import fill_cascade_slate, fill_position_slate
from popbias_gym.model.softmax_slates import fill_softmax_slate
from popbias_gym.model.workspace import Workspace, new_workspace


def best_slate(utility: ArrayLike, disposition: ArrayLike, rank_bias: ArrayLike) -> IntArray:
    """The M distinct items, in order, whose expected utility is highest.

    Args:
        utility: Shape (N,). With parameters per position, (M, N). With parameters that act on
            the whole slate, (M, M, N): position i gets the sum over j of `utility[i, j, slate[j]]`.
        disposition: Quality + popularity, without rank bias; the same shape as `utility`.
        rank_bias: Shape (M,), in any order.
    """
    rank_bias = _checks.array("rank_bias", rank_bias, 1)
    size = _checks.whole_number("len(rank_bias)", len(rank_bias), 1, MAX_SLATE_SIZE)
    return solve(*checked_scores(utility, disposition, size), rank_bias)


def checked_scores(
    utility: ArrayLike, disposition: ArrayLike, size: int
) -> tuple[FloatArray, FloatArray]:
    """Copies of scores in one of the three forms, for slates of this size."""
    utility = _checks.array("utility", by_item("utility", utility, np.nan), (1, 2, 3))
    disposition = _checks.array(
        "disposition", by_item("disposition", disposition, np.nan), (1, 2, 3)
    )
    n_items = utility.shape[-1]
    expected = (size,) * (utility.ndim - 1) + (n_items,)
    if utility.shape != expected or disposition.shape != expected:
        raise ValueError(
            f"utility has shape {utility.shape} and disposition {disposition.shape}; "
            f"with {size} positions both need {expected}"
        )
    _checks.slate_fits(size, n_items)
    if utility.ndim == 3:
        check_enumerable(n_items, size)
    return utility, disposition


def check_enumerable(n_items: int, slate_size: int) -> None:
    """Refuse sizes at which trying every slate would take too long."""
    if math.perm(n_items, slate_size) > MAX_SLATES:
        raise ValueError(
            f'parameters="slate" tries every slate, and n_items={n_items} with '
            f"slate_size={slate_size} makes more than the limit of {MAX_SLATES:,}; "
            'lower them or use parameters="per_position"'
        )


_fill = by_variant(
    {
        Softmax: fill_softmax_slate,
        PositionBased: fill_position_slate,
        Cascade: fill_cascade_slate,
    }
)


@subroutine
def fill_best_slate(
    model: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    available: FlagArray | None,
    work: Workspace,
    slate: IntArray,
) -> None:
    """Fill `slate` with the best for its positions, which are the model's first ones.

    Args:
        utility: Shape (N,). Only the softmax, with every item available, takes the other forms.
        disposition: Quality + popularity; the same shape.
        available: Shape (N,), with at least as many set as `slate` is long. None allows all.
    """
    if len(slate):
        _fill(model, utility, disposition, available, work, slate)


def best_available(
    model: ChoiceModel, utility: FloatArray, disposition: FloatArray, available: FlagArray | None
) -> IntArray:
    """M distinct ids: the best slate of available items, then others if those are too few."""
    if available is None and isinstance(model, Softmax):
        return solve(utility, disposition, model.rank_bias)
    slate = np.empty(model.slate_size, np.int64)
    _solve_available(model, utility, disposition, slate, available)
    return slate


def solve(utility: FloatArray, disposition: FloatArray, rank_bias: FloatArray) -> IntArray:
    """`best_slate` on checked arrays."""
    slate = np.empty(len(rank_bias), np.int64)
    _fill_solution(utility, disposition, rank_bias, slate)
    return slate


@kernel
def _solve_available(
    model: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    slate: IntArray,
    available: FlagArray | None,
) -> None:
    work = new_workspace(utility.shape[-1], len(slate))
    fill_and_pad(model, utility, disposition, work, slate, available)


@lean_kernel
def fill_and_pad(
    model: ChoiceModel,
    utility: FloatArray,
    disposition: FloatArray,
    work: Workspace,
    slate: IntArray,
    available: FlagArray | None,
) -> bool:
    """`best_available`, into `slate`. Says whether enough items were available."""
    count = count_available(available, len(slate))
    fill_best_slate(model, utility, disposition, available, work, slate[:count])
    pad(slate, count)
    return count == len(slate)


@kernel
def _fill_solution(
    utility: FloatArray, disposition: FloatArray, rank_bias: FloatArray, slate: IntArray
) -> None:
    """`solve`, into `slate`. Numba takes longer to tell a named tuple's type than to run this."""
    work = new_workspace(utility.shape[-1], len(slate))
    _fill(Softmax(rank_bias), utility, disposition, None, work, slate)


@kernel
def saturated_scores(
    quality: FloatArray, ceiling: FloatArray, popularity_utility: float, skill_gain: float
) -> tuple[FloatArray, FloatArray]:
    """Scores for utility and for disposition, with every item at its ceiling and full skill."""
    utility, disposition = np.empty(quality.shape), np.empty(quality.shape)
    saturate(quality, ceiling, popularity_utility, skill_gain, utility, disposition)
    return utility, disposition


@subroutine
def saturate(
    quality: FloatArray,
    ceiling: FloatArray,
    popularity_utility: float,
    skill_gain: float,
    utility: FloatArray,
    disposition: FloatArray,
) -> None:
    """`saturated_scores`, written into `utility` and `disposition`."""
    if quality.ndim == 3:
        skill_gain /= len(quality)
    for k in range(quality.size):
        skilled, popularity = quality.flat[k] + skill_gain, ceiling.flat[k]
        utility.flat[k] = skilled + popularity_utility * popularity
        disposition.flat[k] = skilled + popularity
