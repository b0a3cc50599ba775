import copy
import sys
from functools import partial
from types import ModuleType

import numpy as np
import pytest

from agents import QPRanker
from popbias_gym import make_world
from popbias_gym.benchmarking.folder import checksums as checksums_module
from popbias_gym.benchmarking.folder.checksums import source_record

HELPER = "def shift(x): return x + 1"
SCRIPT = """
import threading
import numpy as np
import helper
from popbias_gym import Ranker

SEEDS = 10
CONFIG = {"rate": 0.1, "tags": {"a", "b"}}
LOCK = threading.Lock()

def score(x, power=2):
    with LOCK:
        return np.abs(x) ** power * CONFIG["rate"]

class Base(Ranker):
    size = 3

    @property
    def count(self):
        return self.size

class Mine(Base):
    def rank(self, context):  # A comment.
        return helper.shift(score(context.selection_counts)).argsort()[: self.count]
"""


def checksums(source):
    return source_record(source, "it").source


def after_edit(monkeypatch, old="", new=""):
    """Of a ranker in a notebook, which has no file, after an edit."""
    for name, source in (("helper", HELPER), ("__main__", SCRIPT)):
        module = ModuleType(name)
        if name == "helper":
            module.__file__ = "helper.py"
        monkeypatch.setitem(sys.modules, name, module)
        exec(source.replace(old, new), vars(module))
    return checksums(module.Mine)


@pytest.mark.parametrize(
    ("old", "new", "changed"),
    [
        ("argsort()", "argsort()[::-1]", {"Mine.rank"}),
        ("np.abs", "np.exp", {"score"}),
        ("power=2", "power=3", {"score"}),
        ("0.1", "0.2", {"CONFIG"}),
        ("size = 3", "size = 4", {"Base"}),
        ("return self.size", "return self.size - 1", {"Base.count"}),
        ("x + 1", "x + 2", {"shift"}),
        ("SEEDS = 10", "\n\nSEEDS = 20", set()),
        ("A comment", "Another", set()),
    ],
)
def test_an_edit_counts_if_the_ranker_uses_it(monkeypatch, old, new, changed):
    before, after = after_edit(monkeypatch), after_edit(monkeypatch, old, new)
    assert {name for name, _ in before.items() ^ after.items()} == changed


def holding(value):
    ranker = QPRanker()
    ranker.held = value
    return ranker


@pytest.mark.parametrize(
    "make",
    [
        lambda x: partial(QPRanker, seed=x),
        lambda x: lambda: QPRanker(seed=x),
        lambda x: holding(np.full(2000, x)),
        lambda x: holding([np.ma.masked, np.ma.array([5, 5], mask=[True, x == 1])]),
        lambda x: holding(np.random.default_rng(x)),
    ],
)
def test_arguments_and_state_count(make):
    assert checksums(make(1)) == checksums(make(1)) != checksums(make(2))


def test_cycles_end_and_copying_changes_nothing():
    ranker = holding([])
    ranker.held.append(ranker)
    before = checksums(ranker)
    assert checksums(copy.deepcopy(ranker)) == before


def test_a_learners_scratch_space_holds_nothing_left_in_memory(monkeypatch):
    problem = make_world().problem
    before = checksums(QPRanker(problem))
    monkeypatch.setattr(np, "empty", lambda shape, dtype=float: np.full(shape, 7, dtype))
    assert checksums(QPRanker(problem)) == before


def test_kernels_behind_a_built_in_count():
    assert "best_available" in checksums(QPRanker)


def test_built_in_parts_are_told_from_the_users():
    class Mine(QPRanker):
        def rank(self, context):
            return super().rank(context)[:: len(HELPER)]

    record = source_record(Mine, "it")
    own = {name.rpartition("<locals>.")[2] for name in record.source.keys() - record.built_in}
    assert own <= {"its arguments", "Mine", "Mine.rank", "HELPER"}
    assert {"QPRanker", "best_available"} <= record.built_in
    assert "Ranker.predict" not in record.source


class Touchy:
    def __getattr__(self, name):
        raise OSError("not connected")

    def __get__(self, *_): ...


class Endless:
    def __reduce__(self):
        return tuple, (Endless(),)


@pytest.mark.parametrize("awkward", [Touchy, Endless])
def test_a_part_that_cannot_be_read_is_warned_of_and_the_rest_count(awkward, monkeypatch):
    monkeypatch.setattr(checksums_module, "_MAX_OBJECTS", 1000)
    ranker = holding(awkward())
    with pytest.warns(UserWarning, match="no checksum can be taken of its arguments in it"):
        found = checksums(ranker)
    assert "its arguments" not in found
    assert found["QPRanker"] == checksums(QPRanker)["QPRanker"]
