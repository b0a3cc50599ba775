"""Two Numba pipelines that save much of the time to compile.

Numba optimises every function and makes machine code of it, and then does both again inside each
caller. `INNER` leaves both steps to the outermost kernel. `OUTER`, for that one, has LLVM unroll no
loops: ours are short, so that would double their code and gain nothing.
Both rest on Numba's internals. Where those differ, its own pipeline is used and only time is lost.
"""

from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.compiler import Compiler
from numba.core.errors import TypingError
from numba.core.registry import CPUDispatcher


class _Tuned(Compiler):
    """A pipeline that starts again as Numba's own if `tune`, or what it has changed, fails."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._plain = lambda: Compiler(*arguments, **keywords)

    def tune(self, name: str) -> None:
        raise NotImplementedError

    def compile_extra(self, function: Any) -> Any:
        try:
            self.tune(function.__qualname__)
            return super().compile_extra(function)
        except TypingError:
            raise
        except Exception:
            return self._plain().compile_extra(function)


class _NoUnrolling(_Tuned):
    def tune(self, name: str) -> None:
        codegen = self.state.targetctx.codegen()
        library = self.state.library = codegen.create_library(name)
        library.enable_object_caching()

        def optimise() -> None:
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            options.loop_unrolling = options.loop_interleaving = False
            options.loop_vectorization = True
            builder = llvm.create_pass_builder(codegen._tm, options)
            passes = builder.getModulePassManager()
            passes.add_refprune_pass()
            passes.run(library._final_module, builder)

        _replace(library, _optimize_functions=lambda _: None, _optimize_final_module=optimise)


class _LinkOnly(_Tuned):
    def tune(self, name: str) -> None:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        library = self.state.library = context.codegen().create_library(name)
        _replace(
            library,
            _optimize_functions=lambda _: None,
            _optimize_final_module=lambda: None,
            _finalize_final_module=lambda: _replace(library, _finalized=True),
        )
        # Numba files a function under its entry point, which must be built in but is never called.
        _replace(context, get_executable=lambda *_: {}.get)


def _replace(target: Any, **attributes: Any) -> None:
    for name, value in attributes.items():
        getattr(target, name)  # Raises if Numba no longer has it.
        setattr(target, name, value)


INNER: dict[str, Any] = {"pipeline_class": _LinkOnly}
OUTER: dict[str, Any] = {"pipeline_class": _NoUnrolling}


class _WithInnerCopy(CPUDispatcher):
    """Python calls this dispatcher itself, and other kernels are handed `_inner`."""

    @property
    def _numba_type_(self) -> Any:
        return self._inner._numba_type_ if hasattr(self, "_inner") else super()._numba_type_


def link_only_from_kernels(compiled: Any, options: dict[str, Any]) -> None:
    """Have the kernels that call `compiled` use `INNER` for it."""
    if type(compiled) is CPUDispatcher:
        vars(compiled)["_inner"] = numba.njit(**options | INNER)(compiled.py_func)
        compiled.__class__ = _WithInnerCopy
