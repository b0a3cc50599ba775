"""Two Numba pipelines that save much of the time to compile.

Numba optimises every function and makes machine code of it, and then does both again inside each
caller. `INNER` leaves both steps to the outermost kernel. `OUTER`, for that one, has LLVM unroll no
loops: ours are short, so that would double their code and gain nothing.
Both rest on Numba's internals. Where those differ, its own pipeline is used and only time is lost.
"""

from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.codegen import CPUCodegen, CPUCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUContext
from numba.core.registry import CPUDispatcher

_SKIPPED = ("_optimize_functions", "_optimize_final_module", "_finalize_final_module")


class _NoUnrolling(Compiler):
    def compile_extra(self, function: Any) -> Any:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()

        def optimise() -> None:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_unrolling = options.loop_interleaving = False
            options.loop_vectorization = True
            builder = llvm.create_pass_builder(codegen._tm, options)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(library._final_module, builder)

        library._optimize_functions, library._optimize_final_module = lambda _: None, optimise
        return super().compile_extra(function)


class _LinkOnly(Compiler):
    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        library = self.state.library = context.codegen().create_library(function.__qualname__)
        library._optimize_functions = library._optimize_final_module = lambda *_: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        # Numba files a function under its entry point, which must be built in but is never called.
        context.get_executable = lambda *_: {}.get
        return super().compile_extra(function)


_SUPPORTED = hasattr(CPUContext, "get_executable") and all(
    hasattr(CPUCodeLibrary, step) for step in _SKIPPED
)
INNER = _LinkOnly if _SUPPORTED else Compiler
OUTER = _NoUnrolling if _SUPPORTED and hasattr(CPUCodegen, "_pass_builder") else Compiler


class _TwoFaced(CPUDispatcher):
    """Python calls this dispatcher itself, and other kernels are handed its twin."""

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_ if hasattr(self, "_twin") else super()._numba_type_


def link_only_from_kernels(compiled: Any, options: dict[str, Any]) -> None:
    """Have the kernels that call `compiled` use `INNER` for it."""
    if _SUPPORTED and isinstance(compiled, CPUDispatcher):
        inner: Any = options | {"no_cpython_wrapper": True, "pipeline_class": INNER}
        vars(compiled)["_twin"] = numba.njit(**inner)(compiled.py_func)
        compiled.__class__ = _TwoFaced
