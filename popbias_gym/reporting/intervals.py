"""The confidence interval that all results use."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """A mean and the ends of its confidence interval: numbers, or arrays of one shape."""

    mean: Any
    low: Any
    high: Any


def interval_columns(name: str) -> tuple[str, str, str]:
    """The columns in which a table holds an `Interval`."""
    return name, f"{name}_low", f"{name}_high"


def mean_interval(samples: ArrayLike) -> Interval:
    """The mean over the first axis, with Student's t interval at 95%.

    One sample gives NaN for the ends, and none gives NaN for the mean too. NaN is never skipped.
    """
    values = np.asarray(samples, np.float64)
    count = len(values)
    unknown = np.full(values.shape[1:], np.nan)[()]
    mean = values.mean(0) if count else unknown
    if count < 2:
        return Interval(mean, unknown, unknown)
    margin = stdtrit(count - 1, (1 + CONFIDENCE) / 2) * values.std(0, ddof=1) / np.sqrt(count)
    return Interval(mean, mean - margin, mean + margin)
