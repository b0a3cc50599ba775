"""Each use of Numba's internals is broken on purpose, and kernels still give the same results."""

import importlib
import inspect
import runpy
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, cpu, dispatcher

from popbias_gym._numba import kernel, pipelines

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

KERNELS = """
from fresh_kernel import lean_kernel, subroutine

@subroutine
def double(x):
    return 2 * x

@lean_kernel
def inner(values):
    return double(values[0])

@lean_kernel
def outer(values):
    return inner(values) + 1
"""


def rename(patch, name, *classes):
    """As a new release of Numba might: in these classes, and in every method that uses it."""
    for cls in classes:
        for key, member in list(vars(cls).items()):
            method = getattr(member, "__func__", member)
            if inspect.isfunction(method) and name in (code := method.__code__).co_names:
                names = tuple("renamed" if one == name else one for one in code.co_names)
                patch.setattr(method, "__code__", code.replace(co_names=names))
            if key == name:
                patch.setattr(cls, "renamed", member, raising=False)
                patch.delattr(cls, name)


def no_entry_point(patch):
    original = dispatcher.Dispatcher.compile
    patch.setattr(
        dispatcher.Dispatcher,
        "compile",
        lambda self, signature: (original(self, signature), None)[
            sys._getframe(1).f_code.co_name == "prefill"
        ],
    )


BREAKS = {
    "the compiler's module": lambda p: p.setitem(sys.modules, pipelines.__name__, None),
    "a step of linking": lambda p: rename(p, "_finalize_final_module", codegen.CPUCodeLibrary),
    "a step of optimising": lambda p: rename(p, "_optimize_functions", codegen.CPUCodeLibrary),
    "LLVM's passes": lambda p: p.setattr(pipelines, "llvm", SimpleNamespace()),
    "the options' class": lambda p: p.delattr(cpu, "CPUTargetOptions"),
    "the entry point": no_entry_point,
    "the cache's store": lambda p: rename(p, "_cache_file", caching.Cache),
    "the cache's serialiser": lambda p: p.setattr(numba.core, "serialize", SimpleNamespace()),
}


@pytest.mark.parametrize("name", BREAKS)
def test_kernels_compile_and_are_never_stale(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    numba.njit(lambda: 0)()  # Numba imports much of itself at its first compilation.
    BREAKS[name](monkeypatch)
    fresh = SimpleNamespace(**runpy.run_path(kernel.__file__))
    monkeypatch.setitem(sys.modules, "fresh_kernel", fresh)

    def call(source):
        (tmp_path / "broken.py").write_text(source)
        monkeypatch.delitem(sys.modules, "broken", raising=False)
        outer = importlib.import_module("broken").outer
        return fresh.prefill(outer, np.array([20.0]))(), bool(outer.stats.cache_hits)

    assert [call(KERNELS), call(KERNELS)] == [(41, False), (41, True)]
    assert call(KERNELS.replace("2 *", "3 *")) == (61, False)


def test_lanes_equal_numpys_without_the_low_level_interface(root):
    script = (
        "import runpy, sys, numba.extending, numpy as np\n"
        "moved = vars(numba.extending).pop('lower_builtin')\n"
        "test = runpy.run_path('tests/_numba/test_lanes.py')\n"
        "numba.extending.lower_builtin = moved  # Numba itself needs it.\n"
        "source, weights = np.sin(np.arange(12, dtype='f').reshape(3, 4)) * 9, np.cos(range(9))\n"
        "ours, theirs = np.zeros((2, 12), 'f')\n"
        "compiled, plain = test['compiled'], test['use_all']\n"
        "assert compiled(source, weights, ours) == plain(source, weights, theirs)\n"
        "assert (ours == theirs).all() and sys.modules['popbias_gym._numba.kernel']._LANES_ALLOCATE"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
