"""Checking what a learning ranker is given, since its kernels check nothing."""

from typing import Any

import numpy as np

from agents.learning.fisher_scoring import Outcomes
from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FlagArray, IntArray
from popbias_gym._kernel import lean_kernel
from popbias_gym._limits import MAX_MAGNITUDE

_NO_FEATURES = np.empty((0, 0), np.float32)
_NO_COUNTS, _NO_ITEMS = np.empty(0, np.float32), np.empty(0, np.int64)
_ROUND_TYPES = np.dtype(np.int64), np.dtype(np.bool_)


class RoundChecks:
    """Each method returns arrays that fit `problem`, or raises a `ValueError`."""

    def __init__(self, problem: Problem) -> None:
        sizes = problem.n_items, problem.n_quality_features, problem.n_popularity_features
        self._shapes = sizes[:2], sizes[::2], sizes[:1]
        self._problem, self._short_slates = problem, problem.limits_availability
        self._slate_shape = (problem.slate_size,)
        self._selects_several = problem.choice_model.selects_several

    def arrays(self, context: Context) -> tuple[FeatureArray, FeatureArray, FeatureArray]:
        """The context's two feature arrays and its counts."""
        if not hasattr(context, "selection_counts"):
            raise ValueError("a ranker takes a Context; use Context.from_observation, or predict")
        quality = np.ascontiguousarray(context.quality_features, np.float32)
        popularity = np.ascontiguousarray(context.popularity_features, np.float32)
        counts = np.ascontiguousarray(context.selection_counts, np.float32)
        if (quality.shape, popularity.shape, counts.shape) != self._shapes:
            raise ValueError(
                f"the context has shapes {(quality.shape, popularity.shape, counts.shape)}; "
                f"this ranker's problem needs {self._shapes}"
            )
        if not _in_range(quality, popularity, counts):
            raise ValueError(
                f"the context holds NaN, a negative count or a number over {MAX_MAGNITUDE:g}"
            )
        return quality, popularity, counts

    def recent_selections(self, context: Context) -> FeatureArray:
        """The faded counts, in a world where popularity fades."""
        recent = np.ascontiguousarray(context.recent_selections, np.float32)
        if recent.shape != self._shapes[2] or not _in_range(_NO_FEATURES, _NO_FEATURES, recent):
            raise ValueError(
                "popularity fades here, so the context needs recent_selections: "
                f"{self._problem.n_items} finite counts, none negative; use "
                "Context.from_observation"
            )
        return recent

    def item_features(self, context: Context) -> FeatureArray:
        """The average user's quality features, in a world that shows them."""
        features = np.ascontiguousarray(context.item_features, np.float32)
        if features.shape != self._shapes[0] or not _in_range(features, _NO_FEATURES, _NO_COUNTS):
            raise ValueError(
                f"the context needs item_features: finite numbers of shape {self._shapes[0]}; use "
                "Context.from_observation"
            )
        return features

    def new_items(self, context: Context) -> IntArray:
        """The ids of the items that have just arrived."""
        if context.item_age is None:
            return _NO_ITEMS
        ages = np.asarray(context.item_age)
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
        if self._short_slates and np.ndim(slate) == 1 and len(slate) <= size:
            slate = np.asarray(slate)
            size = int(np.count_nonzero(slate != n_items))
            slate = slate[:size]
        return _checks.item_ids("slate", slate, (size,), n_items)

    def round(self, slate: Any, selected: Any) -> tuple[IntArray, Outcomes]:
        """The items shown, and which of them were selected."""
        # What the episode loop gives is checked in one compiled pass, as it comes in every round.
        if (
            type(slate) is type(selected) is np.ndarray
            and (slate.dtype, selected.dtype) == _ROUND_TYPES
            and slate.shape == selected.shape == self._slate_shape
            and _is_sound(slate, selected, self._problem.n_items, self._selects_several)
        ):
            return slate, selected.astype(np.int8)
        shown = self.slate(slate)
        return shown, self._flags(selected, slate)[: len(shown)].astype(np.int8)

    def _flags(self, selected: Any, slate: Any) -> FlagArray:
        flags = np.asarray(selected, np.bool_)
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
        return flags


@lean_kernel
def _is_sound(slate: IntArray, selected: FlagArray, n_items: int, several: bool) -> bool:
    n_inside = n_selected = 0
    for i in range(len(slate)):
        n_inside += 0 <= slate[i] < n_items
        n_selected += selected[i]
    return n_inside == len(slate) and (several or n_selected <= 1)


@lean_kernel
def _in_range(quality: FeatureArray, popularity: FeatureArray, counts: FeatureArray) -> bool:
    limit, inside = np.float32(MAX_MAGNITUDE), np.int64(0)
    for values in (quality, popularity):
        for k in range(values.size):
            inside += abs(values.flat[k]) <= limit
    for k in range(len(counts)):
        inside += (counts[k] >= 0) & (counts[k] <= limit)
    return inside == quality.size + popularity.size + counts.size
