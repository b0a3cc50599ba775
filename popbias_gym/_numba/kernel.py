"""The decorators for compiled code.

Kernels check no bounds, so their callers check every shape and id first. They are compiled
without fast-math, so that a seed gives the same trajectory whatever the processor's vector units.

Some of this package rests on Numba's internals, for speed alone. Each such part falls back to
Numba's public interface if they change; `tests/_numba/test_numba_fallbacks.py` breaks each.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

from popbias_gym._checks import writable
from popbias_gym._numba import lanes, lanes_llvm
from popbias_gym._numba.kernel_cache import enable_cache

_Function = TypeVar("_Function", bound=Callable[..., Any])

try:
    lanes_llvm.register()
    _LANES_ALLOCATE = False
except (ImportError, AttributeError, TypeError):
    for _function in lanes.OPERATIONS:
        register_jitable(_function)
    _LANES_ALLOCATE = True

try:
    from popbias_gym._numba.pipelines import INNER, OUTER, link_only_from_kernels
except (ImportError, AttributeError):
    INNER = OUTER = {}

    def link_only_from_kernels(compiled: Any, options: dict[str, Any]) -> None: ...


def _if_known(**options: Any) -> dict[str, Any]:
    """Those of Numba's private options that it still has."""
    try:
        known = numba.core.cpu.CPUTargetOptions
    except AttributeError:
        return {}
    return {name: value for name, value in options.items() if hasattr(known, name)}


# Division by zero gives infinity, as in NumPy. Nothing calls a kernel from C, so none is wrapped
# for that, which shortens compilation.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", **_if_known(no_cfunc_wrapper=True)}
_ALLOCATING = _OPTIONS | _if_known(_nrt=True)
# Without Numba's runtime no references are counted, which would cost more than a small round does.
_LEAN = _OPTIONS | _if_known(_nrt=_LANES_ALLOCATE)
_INLINED: Any = _LEAN | _if_known(forceinline=True) | INNER


def kernel(function: _Function) -> _Function:
    """Compile `function` at its first call, and cache the result on disk where that is allowed."""
    return _cached(function, **_ALLOCATING, **OUTER)


def lean_kernel(function: _Function) -> _Function:
    """A kernel that makes no array and returns none. It is quicker to call."""
    return _cached(function, **_LEAN, **OUTER)


def threaded_kernel(function: _Function) -> _Function:
    """A lean kernel that lets other threads run meanwhile, at a small cost to each call."""
    return _cached(function, **_LEAN, **OUTER, nogil=True)


def reordering_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be reordered to use vector units, as BLAS's are. Not for the env."""
    return _cached(function, **_ALLOCATING, fastmath={"reassoc", "contract", "nsz"})


def subroutine(function: _Function) -> _Function:
    """A lean kernel that is compiled only into its callers. From Python it runs as Python."""
    return register_jitable(**_INLINED)(function)


def by_variant(subroutines: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """One subroutine that picks among several, when compiled, by its first argument's class."""

    def call(variant: Any, *arguments: Any) -> Any:
        return subroutines[type(variant)](variant, *arguments)

    @overload(call, jit_options=_INLINED, strict=False)
    def pick(variant: Any, *arguments: Any) -> Callable[..., Any]:
        return subroutines[variant.instance_class]

    return call


def prefill(compiled: Any, *arguments: Any, later: Sequence[Any] = ()) -> Callable[..., Any]:
    """Like `partial(compiled, *arguments)`, but quicker: Numba looks at the types once, now.

    Args:
        later: Examples of the remaining arguments. Nothing checks that calls match their types,
            which for arrays means dtype, dimensions and C order.
    """
    if numba.extending.is_jitted(compiled):
        entry_point = compiled.compile(tuple(map(numba.typeof, (*arguments, *later))))
        compiled = entry_point if callable(entry_point) else compiled
    return partial(compiled, *arguments)


class KernelState:
    """Holds arrays that kernels write to, and calls of those kernels. It can be copied."""

    def _bind(self) -> None:
        """Make the calls that `prefill` gives, which do not survive copying."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if type(value) is not partial}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(writable(state))
        self._bind()


def _cached(function: _Function, **options: Any) -> _Function:
    compiled = numba.njit(**options)(function)
    enable_cache(compiled, function)
    link_only_from_kernels(compiled, options | _if_known(no_cpython_wrapper=True))
    return cast(_Function, compiled)
