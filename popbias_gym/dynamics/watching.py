"""Reading what a live copy shows of itself: its extra observations and its measurements."""

import math
import reprlib
from collections.abc import Collection, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from popbias_gym._checks import FeatureArray
from popbias_gym._limits import MAX_MAGNITUDE
from popbias_gym.dynamics import checks
from popbias_gym.dynamics.base import Dynamics, User

# The shape of each extra observation, by its key. A single number's is (1,).
Shapes = dict[str, tuple[int, ...]]


class Watcher:
    """Calls the two methods of one copy, and checks what they return.

    They draw from a generator of their own, so that watching an episode does not change it.
    """

    def __init__(self, model: Dynamics) -> None:
        self._model, self._rng = model, Dynamics.rng_for(model, __name__)
        self.observes = checks.overrides(model, "extra_observations")
        self.measures = checks.overrides(model, "measurements")
        self._measured: list[str] | None = None

    def shapes(self, user: User, taken: Collection[str]) -> Shapes:
        """The shapes of the extra observations, whose keys must not be among `taken`."""
        check = partial(_first_shapes, self._model.world.n_items, taken)
        return self._call("extra_observations", 0, user, check=check) if self.observes else {}

    def observe(self, user: User, rows: Mapping[str, FeatureArray]) -> None:
        """Write each extra observation into the array that has its key."""
        self._call("extra_observations", self._model.round, user, check=partial(_fill, rows))

    def measure(self, taken: Collection[str] = ()) -> dict[str, float]:
        """The measurements of the round just played. Their names must not be among `taken`."""
        if not self.measures:
            return {}
        check = partial(_numbers, self._measured, taken)
        values = self._call("measurements", self._model.round - 1, check=check)
        self._measured = list(values)
        return values

    def _call(self, method: str, round: int, *arguments: Any, check: Any) -> Any:
        """Call a method as of the round with this index."""
        model, own = self._model, (self._model.rng, self._model.round)
        model.rng, model.round = self._rng, max(round, 0)
        try:
            return checks.call(model, method, round + 1, *arguments, check=check)
        finally:
            model.rng, model.round = own


def _check_keys(result: Any, earlier: Collection[str] | None, taken: Collection[str]) -> None:
    if not isinstance(result, Mapping):
        raise ValueError(f"returned {reprlib.repr(result)}; return a dict, by name")
    if earlier is not None and result.keys() != set(earlier):
        raise ValueError(
            f"returned the keys {list(result)}, but {list(earlier)} before; return the same keys "
            "in every round"
        )
    for key in result:
        if not isinstance(key, str) or not key.strip() or not key.isprintable():
            raise ValueError(f"returned the key {key!r}, which is not a line of text")
        if key in taken:
            raise ValueError(f"returned the key {key!r}, which is in use already; rename it")


def _as_array(key: str, value: Any) -> np.ndarray:
    if type(value) is not np.ndarray:
        try:
            masked = np.ma.is_masked(value)
            value = np.ma.filled(value.astype(float), np.nan) if masked else np.asarray(value)
        except ValueError:
            raise ValueError(f"returned rows of unequal length for {key!r}") from None
    if value.dtype.kind not in "biuf":
        raise ValueError(f"returned {reprlib.repr(value.tolist())} for {key!r}; return numbers")
    return value if value.ndim else value.reshape(1)


def _first_shapes(n_items: int, taken: Collection[str], result: Any) -> Shapes:
    _check_keys(result, None, taken)
    shapes = {key: _as_array(key, value).shape for key, value in result.items()}
    for key, shape in shapes.items():
        if shape != (1,) and not (shape[0] == n_items and len(shape) <= 2 and all(shape)):
            raise ValueError(
                f"returned shape {shape} for {key!r}; return a single number, or a value or a row "
                f"for each item, of shape ({n_items},) or ({n_items}, k)"
            )
    _fill({key: np.empty(shape, np.float32) for key, shape in shapes.items()}, result)
    return shapes


def _fill(rows: Mapping[str, FeatureArray], result: Any) -> None:
    if type(result) is not dict or result.keys() != rows.keys():
        _check_keys(result, rows, ())
    for key, row in rows.items():
        value = result[key]
        if type(value) is float and abs(value) <= MAX_MAGNITUDE and row.size == 1:
            row[0] = value
            continue
        values = _as_array(key, value)
        if values.shape != row.shape:
            raise ValueError(
                f"returned shape {values.shape} for {key!r}, but {row.shape} before; keep its shape"
            )
        flat = values.ravel()
        # The sum of squares is the quickest test that rules out every fault at once.
        if flat.dtype != np.float64 or not flat.dot(flat) <= MAX_MAGNITUDE**2:
            for bad in flat[~(np.abs(flat) <= MAX_MAGNITUDE)]:
                raise ValueError(
                    f"returned {str(bad).replace('nan', 'NaN')} in {key!r}; return finite numbers "
                    f"within ±{MAX_MAGNITUDE:g}"
                )
        row[:] = values


def _numbers(earlier: list[str] | None, taken: Collection[str], result: Any) -> dict[str, float]:
    _check_keys(result, earlier, taken)
    found = {}
    for key in earlier or result:
        value = result[key]
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        if not isinstance(value, Real) or not math.isfinite(value):
            shape = getattr(value, "shape", None)
            what = f"shape {shape}" if shape else reprlib.repr(value).replace("nan", "NaN")
            raise ValueError(f"returned {what} for {key!r}; return one finite number")
        found[key] = float(value)
    return found
