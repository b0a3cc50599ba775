"""Labels for users' classes and functions that are the same in every process."""

from functools import partial
from typing import Any

# The values that a label shows in full, and that JSON holds as they are.
Plain = str | int | float | None


def label_of(value: Any) -> str:
    """Its name, with the arguments of a `partial`. Never a `repr`, which may hold an address."""
    if isinstance(value, partial):
        arguments = [*map(_shown, value.args)]
        arguments += [f"{name}={_shown(one)}" for name, one in value.keywords.items()]
        return _shown(value.func) + (f"({', '.join(arguments)})" if arguments else "")
    return _shown(value)


def _shown(value: Any) -> str:
    if isinstance(value, Plain):
        return repr(value) if isinstance(value, str) else str(value)
    return str(getattr(value, "__name__", type(value).__name__))
