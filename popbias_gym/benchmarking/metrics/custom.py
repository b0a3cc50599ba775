"""Users' own metrics: checking them before the runs, and what they return."""

import inspect
import math
import reprlib
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from popbias_gym.benchmarking.metrics.columns import (
    CURVES,
    LATER_MEASUREMENTS,
    LATER_METRICS,
    METRICS,
)
from popbias_gym.benchmarking.metrics.run_log import RunLog
from popbias_gym.reporting.intervals import interval_columns

Metric = Callable[[RunLog], float]

# The columns of `runs` and `summary` that are no metrics.
_OTHER_COLUMNS = (
    *("scenario", "ranker", "seed", "seeds", "failed"),
    *("seconds", "world", "true_parameters", "note", "error"),
)
# The kinds of plot that are no curves, and the columns of `curves` and `tuning`.
_PLOTS_AND_TABLES = (
    *("tradeoff", "exposure", "popularity", "quality", "user_groups", "sweep"),
    *("round", "trial", "chosen", "settings"),
)
_EXAMPLE = "write, say, metrics={'shown': lambda run: (run.exposure > 0).mean()}"


def checked_metrics(metrics: Any, taken: Iterable[str] = ()) -> dict[str, Metric]:
    """The `metrics` of a benchmark, with names that no other column has, nor any in `taken`."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping):
        raise ValueError(f"metrics={metrics!r} is not a dict of name to function; {_EXAMPLE}")
    reserved = METRICS.keys() - LATER_METRICS
    used = {
        *_OTHER_COLUMNS,
        *taken,
        *(name for metric in reserved for name in interval_columns(metric)),
    }
    for name, function in metrics.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise ValueError(f"the metric name {name!r} is not a line of text; {_EXAMPLE}")
        if clash := used.intersection(interval_columns(name)):
            raise ValueError(
                f"metric {name!r} needs the column {min(clash)!r}, which results have already; "
                "give it another name"
            )
        if not _takes_one_argument(function):
            raise ValueError(
                f"metric {name!r} is {reprlib.repr(function)}, not a function of one argument; "
                + _EXAMPLE
            )
        used.update(interval_columns(name))
    return dict(metrics)


def taken_names(metrics: Iterable[str], columns: Iterable[str]) -> frozenset[str]:
    """The names that a dynamics' measurements may not have, beside these metrics and columns."""
    own = set(metrics).difference(LATER_MEASUREMENTS)
    means = (name for metric in (*METRICS, *own) for name in interval_columns(metric))
    return frozenset({*means, *CURVES, *_OTHER_COLUMNS, *_PLOTS_AND_TABLES, *columns})


def _takes_one_argument(function: Any) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return False
    except ValueError:
        pass  # Some compiled functions have no signature to read.
    return True


def checked_value(value: Any) -> float:
    """What a metric returned, as a float. NaN stands for a run that has no such value."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Real) or math.isinf(value):
        shape = getattr(value, "shape", None)
        what = f"values of shape {shape}" if shape else reprlib.repr(value)
        raise ValueError(f"it returned {what}; return one finite number, or NaN for none")
    return float(value)
