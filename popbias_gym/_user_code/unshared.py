"""Making a user's object so that it shares no mutable state with others from the same source."""

import copy
import enum
import pickle
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any, TypeVar

_Made = TypeVar("_Made")

_CONSTANT = (Number, str, bytes, range, type, enum.Enum, types.NoneType, types.ModuleType)


def unshared(make: Callable[[], _Made]) -> _Made:
    """Call `make`, and give what it makes its own copies of all that others could hold too.

    That is a partial's arguments, a default argument, an array that a function closes over, and a
    mutable class attribute. What cannot be copied, such as an open file, stays shared.
    """
    if isinstance(make, partial):
        arguments, keywords = deep_copies(make.args, {}), deep_copies(make.keywords.values(), {})
        make = partial(make.func, *arguments, **dict(zip(make.keywords, keywords, strict=True)))
    made = make()
    if hasattr(made, "__dict__"):
        state = dict(class_state(type(made))) | vars(made)
        vars(made).update(zip(state, deep_copies(state.values(), {id(made): made}), strict=True))
    return made


def class_state(kind: type) -> Iterator[tuple[str, Any]]:
    """The attributes of a class and its bases that are data, and are not plain constants."""
    for name, value in _class_data(kind).items():
        if not isinstance(value, _CONSTANT):
            yield name, value


def class_snapshot(kind: type) -> dict[str, bytes]:
    """The data of a class and its bases, in a form that shows any later change."""
    found = {}
    for name, value in _class_data(kind).items():
        with suppress(Exception):  # What cannot be pickled cannot be compared.
            found[name] = pickle.dumps(value)
    return found


def _class_data(kind: type) -> dict[str, Any]:
    merged = {name: value for base in reversed(kind.__mro__) for name, value in vars(base).items()}
    return {
        name: value
        for name, value in merged.items()
        if not (name.endswith("__") or name == "_abc_impl" or hasattr(value, "__get__"))
    }


def deep_copies(values: Any, memo: dict[int, Any]) -> list[Any]:
    """A deep copy of each value, or the value itself if it cannot be copied."""
    found = []
    for value in values:
        before = dict(memo)
        try:
            found.append(copy.deepcopy(value, memo))
        except Exception:
            found.append(value)
            memo = before  # The failed copy has left half-made parts there.
    return found
