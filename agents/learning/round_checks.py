"""Checking what a learning ranker is given, since its kernels check nothing."""

from typing import Any

import numpy as np
from numpy import asarray, ascontiguousarray, ndarray  # By name, which is quicker to look up.

from agents.learning.fisher_scoring import LEFT_OUT, Outcomes
from agents.learning.linear_model import NO_INPUTS, Inputs, new_inputs
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FlagArray, IntArray
from popbias_gym._limits import MAX_MAGNITUDE
from popbias_gym._numba.kernel import KernelState, lean_kernel, prefill

_INT64, _BOOL, _FLOAT32 = np.dtype(np.int64), np.dtype(np.bool_), np.dtype(np.float32)


class RoundChecks(KernelState):
    """Each method returns arrays that fit `problem`, or raises a `ValueError`."""

    def __init__(self, problem: Problem) -> None:
        sizes = problem.n_items, problem.n_quality_features, problem.n_popularity_features
        self._shapes = sizes[:2], sizes[::2], sizes[:1]
        self._problem, self._selects_several = problem, problem.choice_model.selects_several
        self._bind()

    def _bind(self) -> None:
        self._in_range = prefill(_in_range, later=NO_INPUTS)
        size = self._problem.slate_size
        self._round = np.zeros(size, np.int64), np.zeros(size, np.int8)
        strided = np.zeros(4, _INT64)[::2], np.zeros(4, _BOOL)[::2]
        rules = self._problem.n_items, self._selects_several
        self._copy_round = prefill(_copy_round, *rules, *self._round, later=strided)

    def arrays(self, context: Context) -> Inputs:
        """The context's two feature arrays and its counts."""
        try:
            quality = ascontiguousarray(context.quality_features, _FLOAT32)
            popularity = ascontiguousarray(context.popularity_features, _FLOAT32)
            counts = ascontiguousarray(context.selection_counts, _FLOAT32)
        except AttributeError:
            raise ValueError(
                "a ranker takes a Context; use Context.from_observation, or predict"
            ) from None
        if (shapes := (quality.shape, popularity.shape, counts.shape)) != self._shapes:
            raise ValueError(
                f"the context has shapes {shapes}; this ranker's problem needs {self._shapes}"
            )
        if not self._in_range(quality, popularity, counts):
            raise ValueError(
                f"the context holds NaN, a negative count or a number over {MAX_MAGNITUDE:g}"
            )
        return new_inputs((quality, popularity, counts))

    def recent_selections(self, context: Context) -> FeatureArray:
        """The faded counts, in a world where popularity fades."""
        recent = asarray(context.recent_selections, np.float32, "C")
        if recent.shape != self._shapes[2] or not self._in_range(*NO_INPUTS[:2], recent):
            raise ValueError(
                "popularity fades here, so the context needs recent_selections: "
                f"{self._problem.n_items} finite counts, none negative; use "
                "Context.from_observation"
            )
        return recent

    def item_features(self, context: Context) -> FeatureArray:
        """The average user's quality features, in a world that shows them."""
        features = asarray(context.item_features, np.float32, "C")
        if features.shape != self._shapes[0] or not self._in_range(features, *NO_INPUTS[1:]):
            raise ValueError(
                f"the context needs item_features: finite numbers of shape {self._shapes[0]}; use "
                "Context.from_observation"
            )
        return features

    def new_items(self, context: Context) -> IntArray:
        """The ids of the items that have just arrived."""
        if context.item_age is None:
            return np.arange(0)
        ages = asarray(context.item_age)
        if ages.shape != self._shapes[2]:
            raise ValueError(f"item_age has shape {ages.shape}; give one for each item")
        return (ages == 0).nonzero()[0]

    def available(self, context: Context) -> FlagArray | None:
        """Which items may be shown, or None for all."""
        available = getattr(context, "available", None)
        if available is None:
            return None
        if self._problem.parameters != "shared":
            raise ValueError(
                f"the context limits the available items, and parameters="
                f'{self._problem.parameters!r} cannot; use parameters="shared"'
            )
        return _checks.item_flags("available", available, self._problem.n_items)

    def slate(self, slate: Any) -> IntArray:
        """The items shown. Where too few were available they are fewer than M, or end in N."""
        n_items, size = self._problem.n_items, self._problem.slate_size
        if self._problem.limits_availability and np.ndim(slate) == 1 and len(slate) <= size:
            slate = asarray(slate)
            size = int(np.count_nonzero(slate != n_items))
            slate = slate[:size]
        return _checks.item_ids("slate", slate, (size,), n_items)

    def round(self, slate: Any, selected: Any) -> tuple[IntArray, Outcomes]:
        """The slate and its outcomes, `padded`, in arrays that the next call may overwrite."""
        # Arrays of the usual types are checked in one compiled pass, as they come in every round.
        if (
            type(slate) is type(selected) is ndarray
            and slate.dtype is _INT64
            and selected.dtype is _BOOL
            and slate.ndim == selected.ndim == 1
            and self._copy_round(slate, selected)
        ):
            return self._round
        shown, flags = self.slate(slate), asarray(selected, np.bool_)
        if flags.shape != (len(slate),):
            raise ValueError(
                f"selected has shape {flags.shape}; give a flag for each of the slate's "
                f"{len(slate)} items"
            )
        if not self._selects_several and flags.tolist().count(True) > 1:
            raise ValueError(
                f"selected flags several items, and under choice={self._problem.choice!r} a user "
                "selects at most one"
            )
        return self.padded(shown, flags[: len(shown)].astype(np.int8))

    def padded(self, shown: IntArray, outcomes: Outcomes) -> tuple[IntArray, Outcomes]:
        """A round with an entry for every position. Those that held no item are left out."""
        if spare := self._problem.slate_size - len(shown):
            return np.pad(shown, (0, spare)), np.pad(outcomes, (0, spare), constant_values=LEFT_OUT)
        return shown, outcomes


@lean_kernel
def _copy_round(
    n_items: int,
    several: bool,
    shown: IntArray,
    outcomes: Outcomes,
    slate: IntArray,
    selected: FlagArray,
) -> bool:
    """Fill `shown` and `outcomes`, and say whether they are a whole round that could happen."""
    n_inside = n_selected = 0
    for i in range(len(shown) if len(slate) == len(selected) == len(shown) else 0):
        shown[i], outcomes[i] = slate[i], selected[i]
        n_inside += 0 <= slate[i] < n_items
        n_selected += selected[i]
    return n_inside == len(shown) and (several or n_selected <= 1)


@lean_kernel
def _in_range(quality: FeatureArray, popularity: FeatureArray, counts: FeatureArray) -> bool:
    limit = np.float32(MAX_MAGNITUDE)
    inside: Any = True
    for values in (quality, popularity):
        for k in range(values.size):
            inside &= abs(values.flat[k]) <= limit
    for k in range(len(counts)):
        inside &= (counts[k] >= 0) & (counts[k] <= limit)
    return bool(inside)
