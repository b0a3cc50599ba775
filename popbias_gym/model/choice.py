"""How users choose: the paper's softmax, and the position-based and cascade click models.

A new model needs a class here, and an entry in `choose`, in `slates._fill` and in the NumPy model's
`CHOOSE`. Nothing has a default, so a model that lacks one of these raises an error.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray
from popbias_gym._numba.kernel import by_variant, lean_kernel, subroutine
from popbias_gym.model.draws import uniform


class _Model(ABC):
    """What differs between choice models. Each is also a named tuple, which kernels can take.

    Attributes:
        name: The value of the keyword `choice`.
        title: Its name in a sentence.
        selects_several: Whether a user may select more than one item of a slate.
        uses_rank_bias: Whether positions act through `rank_bias`, and items share one softmax.
            Otherwise each item has an attraction, which `link` gives.
        uses_examination: Whether positions act through `examination`.
        stops_at_selection: Whether the positions below a selection go unexamined.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    selects_several: ClassVar[bool]
    uses_rank_bias: ClassVar[bool]
    uses_examination: ClassVar[bool]
    stops_at_selection: ClassVar[bool]

    @classmethod
    @abstractmethod
    def from_rules(
        cls, rank_bias: FloatArray, examination: FloatArray, intercept: float, linear: bool
    ) -> Self:
        """The model that a world's rules describe. It keeps those that it uses."""

    @property
    @abstractmethod
    def offsets(self) -> FloatArray:
        """What each position adds to a disposition, shape (M,)."""

    @property
    def slate_size(self) -> int:
        return len(self.offsets)

    @property
    @abstractmethod
    def prominence(self) -> FloatArray:
        """Each position's weight before anything is selected, at most 1; shape (M,)."""

    @abstractmethod
    def examined(self, selected: FlagArray) -> FloatArray:
        """The chance that each position was looked at, given the selections, shape (..., M)."""


class _SoftmaxFields(NamedTuple):
    rank_bias: FloatArray


class Softmax(_SoftmaxFields, _Model):
    """At most one item is selected (paper, Eq. 1). `rank_bias` (M,) includes any intercept."""

    name = title = "softmax"
    uses_rank_bias = True
    selects_several = uses_examination = stops_at_selection = False

    @classmethod
    def from_rules(
        cls, rank_bias: FloatArray, examination: FloatArray, intercept: float, linear: bool
    ) -> Self:
        return cls(rank_bias + intercept)

    @property
    def offsets(self) -> FloatArray:
        return self.rank_bias

    @property
    def prominence(self) -> FloatArray:
        return np.exp(self.rank_bias - self.rank_bias.max())

    def examined(self, selected: FlagArray) -> FloatArray:
        return np.broadcast_to(1.0, selected.shape)


class _PositionBasedFields(NamedTuple):
    examination: FloatArray
    intercept: float
    linear: bool


class PositionBased(_PositionBasedFields, _Model):
    """Each position is selected on its own, with chance `examination` (M,) × attraction."""

    name, title = "position", "position-based"
    selects_several = uses_examination = True
    uses_rank_bias = stops_at_selection = False

    @classmethod
    def from_rules(
        cls, rank_bias: FloatArray, examination: FloatArray, intercept: float, linear: bool
    ) -> Self:
        return cls(examination.copy(), intercept, linear)

    @property
    def offsets(self) -> FloatArray:
        return np.full(len(self.examination), self.intercept)

    @property
    def prominence(self) -> FloatArray:
        return self.examination

    def examined(self, selected: FlagArray) -> FloatArray:
        return np.broadcast_to(self.examination[: selected.shape[-1]], selected.shape)


class _CascadeFields(NamedTuple):
    n_positions: int
    intercept: float
    linear: bool


class Cascade(_CascadeFields, _Model):
    """The user reads from the top, and stops at the first item that attracts them."""

    name = title = "cascade"
    stops_at_selection = True
    selects_several = uses_rank_bias = uses_examination = False

    @classmethod
    def from_rules(
        cls, rank_bias: FloatArray, examination: FloatArray, intercept: float, linear: bool
    ) -> Self:
        return cls(len(rank_bias), intercept, linear)

    @property
    def offsets(self) -> FloatArray:
        return np.full(self.n_positions, self.intercept)

    @property
    def prominence(self) -> FloatArray:
        return np.ones(self.n_positions)

    def examined(self, selected: FlagArray) -> FloatArray:
        return 1.0 * (selected.cumsum(-1) == selected)


ChoiceModel = Softmax | PositionBased | Cascade
CHOICE_MODELS: dict[str, type[ChoiceModel]] = {one.name: one for one in get_args(ChoiceModel)}


def selection_probabilities(disposition: ArrayLike) -> FloatArray:
    """Chance of each position being selected, then of no selection (paper, Eq. 1).

    Args:
        disposition: Quality + popularity + rank bias, shape (slate_size,).
    """
    probabilities = _checks.array("disposition", disposition, 1)
    log_total = softmax_in_place(probabilities, 0.0)
    return np.append(probabilities, math.exp(-log_total))


@lean_kernel
def softmax_in_place(disposition: FloatArray, outside: float) -> float:
    """Overwrite dispositions with their selection probabilities; return the log of the divisor.

    Args:
        disposition: Shape (M,).
        outside: The disposition of selecting nothing: 0 in Eq. 1, or -inf to rule it out.
    """
    top = outside
    for value in disposition:
        if value > top:
            top = value
    total = math.exp(outside - top)
    for i in range(len(disposition)):
        disposition[i] = math.exp(disposition[i] - top)
        total += disposition[i]
    for i in range(len(disposition)):
        disposition[i] /= total
    return top + math.log(total)


@lean_kernel
def expected_utility(utility: FloatArray, disposition: FloatArray) -> float:
    """The value of a slate. Both arrays are (M,); `disposition` is left holding probabilities."""
    softmax_in_place(disposition, 0.0)
    value = 0.0
    for i in range(len(utility)):
        value += utility[i] * disposition[i]
    return value


@subroutine
def attraction(disposition: float, linear: bool) -> float:
    """The chance that an examined item is selected: σ(z), or z clipped to [0, 1] if `linear`."""
    if linear:
        return min(max(disposition, 0.0), 1.0)
    return 1 / (1 + math.exp(-max(disposition, -700.0)))


def _choose_by_softmax(
    model: Softmax,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    for i in range(len(utility)):
        disposition[i] += model.rank_bias[i]
    value, draw = expected_utility(utility, disposition), uniform(stream, 0)
    for i in range(len(utility)):
        selected[i] = (draw >= 0) & (draw < disposition[i])
        draw -= disposition[i]
    return value


def _choose_by_position(
    model: PositionBased,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    value = 0.0
    for i in range(len(utility)):
        chance = model.examination[i] * attraction(disposition[i] + model.intercept, model.linear)
        selected[i] = uniform(stream, i) < chance
        value += chance * utility[i]
    return value


def _choose_by_cascade(
    model: Cascade,
    utility: FloatArray,
    disposition: FloatArray,
    stream: np.uint64,
    selected: FlagArray,
) -> float:
    value, reached, reading = 0.0, 1.0, True
    for i in range(len(utility)):
        chance = attraction(disposition[i] + model.intercept, model.linear)
        selected[i] = reading and uniform(stream, i) < chance
        reading &= not selected[i]
        value += reached * chance * utility[i]
        reached *= 1 - chance
    return value


# choose(model, utility, disposition, stream, selected) flags what one user selects among the items
# shown, and returns their expected utility. The arrays have an entry for each item shown.
# `disposition` is quality + popularity, and may be overwritten.
choose = by_variant(
    {
        Softmax: _choose_by_softmax,
        PositionBased: _choose_by_position,
        Cascade: _choose_by_cascade,
    }
)
