"""Checking what a learning ranker is given, since its kernels check nothing."""

from typing import Any

import numpy as np

from popbias_gym import Context, Problem, _checks
from popbias_gym._checks import FeatureArray, FlagArray, IntArray
from popbias_gym._kernel import lean_kernel
from popbias_gym._limits import MAX_MAGNITUDE

_NO_FEATURES = np.empty((0, 0), np.float32)


class RoundChecks:
    """Each method returns arrays that fit `problem`, or raises a `ValueError`."""

    def __init__(self, problem: Problem) -> None:
        sizes = problem.n_items, problem.n_quality_features, problem.n_popularity_features
        self._shapes = sizes[:2], sizes[::2], sizes[:1]
        self._problem, self._short_slates = problem, problem.limits_availability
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

    def flags(self, selected: Any, slate: Any) -> FlagArray:
        """Which of the slate's items were selected."""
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
def _in_range(quality: FeatureArray, popularity: FeatureArray, counts: FeatureArray) -> bool:
    limit, inside = np.float32(MAX_MAGNITUDE), np.int64(0)
    for values in (quality, popularity):
        for k in range(values.size):
            inside += abs(values.flat[k]) <= limit
    for k in range(len(counts)):
        inside += (counts[k] >= 0) & (counts[k] <= limit)
    return inside == quality.size + popularity.size + counts.size
