"""The cache of compiled code: it is used, never stale, and never a cause of failure."""

import importlib
import os
import sys
from pathlib import Path

import numba
import pytest

from popbias_gym._numba import kernel_cache

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

SOURCES = {
    "__init__": "from sample import unrelated\nfrom sample.overloaded import extra",
    "constants": "BASE = 1",
    "relay": "from .constants import BASE as START  # import unrelated",
    "tuples": "from collections import namedtuple\nPair = namedtuple('Pair', 'left right')",
    "overloaded": """
from numba.extending import overload
def extra(): ...
@overload(extra)
def _extra():
    return lambda: 10
""",
    "callee": """
from popbias_gym._numba.kernel import kernel
from sample.relay import START
@kernel
def inner():
    return START + 100
""",
    "caller": """
from popbias_gym._numba.kernel import kernel
from sample import (
    callee,
    extra,
)
@kernel
def outer(pair):
    return callee.inner() + extra() + pair.left
""",
    "unrelated": "VALUE = 1",
}


class Package:
    """A package with kernels, which is imported afresh for each call, as by a new process."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name in SOURCES:
            self.edit(name, "", "")

    def edit(self, name, old, new):
        file = self.folder / f"{name}.py"
        file.write_text(SOURCES[name].replace(old, new))
        os.utime(file, (1, 1))  # As in a reproducible image.

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "sample"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        tuples, caller = map(importlib.import_module, ("sample.tuples", "sample.caller"))
        return caller.outer, tuples.Pair(1000, 2000)

    def call(self):
        """The kernel's result, and whether it came from the cache."""
        outer, pair = self.load()
        return outer(pair), bool(outer.stats.cache_hits)

    def cached_files(self):
        return list(self.folder.parent.rglob("*.nbc"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Package(tmp_path / "sample")
    assert package.call() == (1111, False)
    yield package
    package.forget()


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("caller", "+ pair", "- pair", (-889, False)),
        ("callee", "100", "200", (1211, False)),
        ("constants", "1", "2", (1112, False)),
        ("overloaded", "10", "20", (1121, False)),
        ("tuples", "left right", "right left", (2111, False)),
        ("unrelated", "1", "2", (1111, True)),
    ],
)
def test_a_kernel_is_cached_until_something_that_it_is_made_from_changes(
    package, name, old, new, expected
):
    package.edit(name, old, new)
    assert package.call() == expected
    assert package.call() == (expected[0], True)
    assert len(package.cached_files()) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda code: code[:-9], lambda code: code[:999] + b"\xa5\xa5" + code[1001:]],
    ids=["empty", "truncated", "altered"],
)
def test_a_damaged_file_is_replaced(package, damage):
    for file in package.cached_files():
        file.write_bytes(damage(file.read_bytes()))
    assert [package.call(), package.call()] == [(1111, False), (1111, True)]


def test_a_full_disk_during_an_upgrade_costs_only_a_recompile(package):
    resource = pytest.importorskip("resource")
    package.edit("constants", "1", "2")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (512, limits[1]))
    try:
        on_a_full_disk = package.call()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not package.cached_files()
    assert [on_a_full_disk, package.call()] == [(1112, False), (1112, False)]


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_the_next(package):
    package.edit("constants", "1", "2")
    outer, pair = package.load()
    package.edit("constants", "1", "3")
    assert outer(pair) == 1112
    assert package.call() == (1113, False)


def test_the_model_does_not_depend_on_the_rest_of_the_package():
    names = ["popbias_gym.model.slates"]
    for name in names:
        names += set(kernel_cache._source(name).imports) - set(names)
    folders = {Path(sys.modules[name].__file__).parent.name for name in names}
    assert folders == {"model", "_numba", "popbias_gym"}
    assert "popbias_gym._numba.kernel" in names
