"""The decorator for compiled code.

Kernels check no bounds, so their callers check every shape and id first. They are compiled
without fast-math, so that a seed gives the same trajectory whatever the processor's vector units.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Division by zero gives infinity, as in NumPy. Nothing calls a kernel from C, so none is wrapped
# for that, which shortens compilation.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}

# For each module with kernels, the state of its file and of the files whose kernels it calls.
_sources: dict[str, set[tuple[int, int]]] = {}


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, and cache the result on disk where that is allowed."""
    compiled: Any = numba.njit(**_OPTIONS)(function)
    # RuntimeError: no folder is writable. AttributeError: NUMBA_DISABLE_JIT is set.
    with suppress(RuntimeError, AttributeError, OSError):
        stamp = _source_stamp(function)
        compiled.enable_caching()
        # Numba watches only a kernel's own file, and would keep stale copies of its callees.
        compiled._cache._cache_file._source_stamp = stamp
    return cast(_Function, compiled)


def prefill(compiled: Any, *arguments: Any, last: Any = None) -> Callable[..., Any]:
    """Like `partial(compiled, *arguments)`, but quicker: Numba looks at the types once, now.

    Args:
        last: An example of one further argument, which every call must then match in type.
    """
    if numba.extending.is_jitted(compiled):
        examples = arguments if last is None else (*arguments, last)
        compiled = compiled.compile(tuple(map(numba.typeof, examples)))
    return partial(compiled, *arguments)


def _source_stamp(function: Callable[..., Any]) -> list[tuple[int, int]]:
    file = Path(function.__code__.co_filename).stat()
    sources = _sources.setdefault(function.__module__, set())
    sources.add((file.st_mtime_ns, file.st_size))
    for value in function.__globals__.values():
        if numba.extending.is_jitted(value):
            sources |= _sources.get(value.__module__, set())
    return sorted(sources)
