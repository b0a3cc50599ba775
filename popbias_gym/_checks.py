"""Turning what users pass into checked numbers and arrays."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from popbias_gym._item_values import by_item
from popbias_gym._limits import MAX_ARRAY_SIZE, MAX_MAGNITUDE

FloatArray = NDArray[np.float64]
FeatureArray = NDArray[np.float32]
IntArray = NDArray[np.int64]
FlagArray = NDArray[np.bool_]

# For the check in every round, as Python is slow to look up NumPy's attributes.
_ARRAY, _INT64 = np.ndarray, np.dtype(np.int64)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int within [low, high]."""
    # `int` goes first, as the abstract class is slow to test and some checks come in every round.
    whole = isinstance(value, (int, Integral)) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise ValueError(f"{name}={value!r} is not a whole number")
    if not low <= value <= high:
        raise ValueError(f"{name}={value} is outside its limits; use {low:,} to {high:,}")
    return int(value)


def number(
    name: str, value: Any, low: float = -MAX_MAGNITUDE, high: float = MAX_MAGNITUDE
) -> float:
    """Return `value` as a float within [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise ValueError(f"{name}={value!r} is not a number")
    if not low <= float(value) <= high:
        raise ValueError(f"{name}={value} is outside its limits; use {low:g} to {high:g}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, which text and numbers cannot stand for."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is neither True nor False")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`, and suggest the nearest otherwise."""
    if isinstance(value, str) and value in choices:
        return value
    nearest = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise ValueError(f"unknown {name} {value!r}{hint}; choose from {', '.join(choices)}")


def fits_in_memory(what: str, size: int) -> None:
    """Refuse a working array of `size` numbers before it is allocated."""
    if size > MAX_ARRAY_SIZE:
        raise ValueError(
            f"{what} would take {size:,} numbers, over the limit of {MAX_ARRAY_SIZE:,}; "
            "lower one of them"
        )


def array(
    name: str,
    value: Any,
    ndim: int | Collection[int],
    low: float = -MAX_MAGNITUDE,
    dtype: DTypeLike = np.float64,
) -> NDArray[Any]:
    """Return a fresh C-ordered copy of `value`, finite and no less than `low`."""
    _refuse_masked(name, value)
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if raw.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold numbers, not values of type {raw.dtype}")
    allowed = [ndim] if isinstance(ndim, int) else list(ndim)
    if raw.ndim not in allowed:
        raise ValueError(
            f"{name} has shape {raw.shape}; it needs {' or '.join(map(str, allowed))} dimensions"
        )
    fits_in_memory(f"the dimensions of {name}, {raw.shape},", raw.size)
    for extreme in (raw.min(), raw.max()) if raw.size else ():
        if not low <= float(extreme) <= MAX_MAGNITUDE:
            raise ValueError(
                f"{name} holds {extreme}; use finite numbers from {low:g} to {MAX_MAGNITUDE:g}"
            )
    return np.array(raw, dtype=dtype, order="C")


def _refuse_masked(name: str, value: Any) -> None:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them in, as with .filled()")


def writable(state: dict[str, Any]) -> dict[str, Any]:
    """An unpickled state with its arrays writable; joblib sends large ones as read-only maps."""
    return {
        name: np.array(value)
        if isinstance(value, np.ndarray) and not value.flags.writeable
        else value
        for name, value in state.items()
    }


def slate_fits(slate_size: int, n_items: int) -> None:
    """Refuse a slate longer than the catalogue."""
    if slate_size > n_items:
        raise ValueError(
            f"slate_size={slate_size} exceeds n_items={n_items}; lower slate_size or add items"
        )


def item_ids(name: str, value: Any, shape: tuple[int, ...], n_items: int) -> IntArray:
    """Return a fresh int64 copy of a slate, or of a batch of slates, with every id in range."""
    # What a sampled action or a ranker gives; it is checked in every round, so it goes first.
    if type(value) is _ARRAY and value.dtype == _INT64 and value.shape == shape:
        # Without their signs, negative ids are too large.
        items = value.tolist() if len(shape) == 1 else [value.item(value.view(np.uint64).argmax())]
        for item in items:
            if not 0 <= item < n_items:
                break
        else:
            return value.copy()
    _refuse_masked(name, value)
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} {value!r} is not a rectangular array of item ids") from error
    if raw.dtype.kind not in "iuf":
        raise ValueError(f"{name} {value!r} must hold item ids, which are whole numbers")
    if raw.shape != shape:
        raise ValueError(
            f"{name} has shape {raw.shape} where {shape} is needed; "
            f"the length of a slate is slate_size={shape[-1]}"
        )
    for item in raw.ravel().tolist():
        if item % 1:
            cause = "NaN or infinite" if not math.isfinite(item) else "fractional"
            raise ValueError(f"{name} holds {item}, which is {cause}; item ids are whole numbers")
        if not 0 <= item < n_items:
            raise ValueError(
                f"{name} holds {item}, which is out of range; item ids run from 0 to {n_items - 1}"
            )
    return raw.astype(np.int64, order="C")


def item_flags(name: str, value: Any, n_items: int) -> FlagArray | None:
    """Return a fresh flag for each item, or None for None."""
    if value is None:
        return None
    flags = np.asarray(by_item(name, value, False))
    if flags.shape != (n_items,) or flags.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} has shape {flags.shape} and type {flags.dtype}; give True or False for each "
            f"of {n_items} items"
        )
    return flags.astype(np.bool_)
