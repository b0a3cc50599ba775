import sys
import threading
from functools import partial
from importlib.metadata import EntryPoint
from types import ModuleType
from typing import ClassVar

import numpy as np
import pytest

from agents import RandomRanker
from popbias_gym import Ranker, benchmark
from popbias_gym.benchmarking.ranker_factories import ranker_factories
from popbias_gym.ranking import registry

SOURCE = """
from popbias_gym import Ranker

class Mine(Ranker):
    def __init__(self, first=0):
        self.first = first

    def rank(self, context):
        return [self.first, 8, 9]

    @classmethod
    def from_argument(cls, argument):
        return cls(len(argument))
"""


class Counting(Ranker):
    def __init__(self, step=1):
        self.step, self.calls = step, 0

    def rank(self, context):
        self.calls += self.step
        return [self.calls % 40, 48, 49]


class NeedsEnv(Counting):
    def __init__(self, env):
        super().__init__()


@pytest.fixture(autouse=True)
def in_users_folder(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "broken.py").write_text("def")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


@pytest.mark.parametrize(
    ("given", "label", "kind"),
    [
        ("random", "random", "RandomRanker"),
        (" base = random ", "base", "RandomRanker"),
        ("mine.py:Mine", "Mine", "Mine"),
        ("mine:Mine", "Mine", "Mine"),
        (RandomRanker, "RandomRanker", "RandomRanker"),
        (Counting(), "Counting", "Counting"),
        (partial(Counting, step=2), "Counting(step=2)", "Counting"),
        (lambda: Counting(2), "Counting", "Counting"),
        ({"Ours": Counting}, "Ours", "Counting"),
    ],
)
def test_every_way_to_give_a_ranker(given, label, kind):
    [factory] = ranker_factories(given)
    assert (factory.label, type(factory.make()).__name__) == (label, kind)
    assert factory.make() is not factory.make()


def test_an_instance_is_fresh_in_every_run_and_left_as_it_was():
    instance = Counting()
    results = benchmark({"a": instance, "b": Counting}, seeds=2, horizon=30, progress=False)
    assert (results.differences().high == 0).all()
    assert instance.calls == 0


class Remembering(Ranker):
    def __init__(self, seen=[]):  # noqa: B006
        self.seen = seen

    def rank(self, context):
        self.seen.append(None)
        return [len(self.seen) % 7, 48, 49]


class OnTheClass(Remembering):
    seen: ClassVar[list] = []

    def __init__(self):
        pass


class Wrapping(Ranker):
    def __init__(self, inner):
        self.inner = inner

    def rank(self, context):
        return self.inner.rank(context)


class WithAView(Ranker):
    def __init__(self):
        self.slate = np.array([0, 48, 49])
        self.first = self.slate[:1]

    def rank(self, context):
        self.first[:] = (self.first + 1) % 7
        return self.slate


def test_no_state_passes_from_run_to_run():
    given = []
    rankers = {
        "clean": lambda: Remembering([]),
        "argument": partial(Remembering, given),
        "keyword": partial(Remembering, seen=given),
        "default": Remembering,
        "class": OnTheClass,
        "instance": OnTheClass(),
        "wrapped": partial(Wrapping, OnTheClass()),
        "view": WithAView,
    }
    results = benchmark(rankers, scenario="paper", seeds=2, horizon=10, progress=False)
    assert results.runs.groupby("seed").regret.nunique().tolist() == [1, 1]
    assert given == OnTheClass.seen == results.notices == []


def test_state_that_is_changed_through_the_class_is_warned_of():
    class Leaking(Counting):
        total = 0

        def update(self, *_):
            Leaking.total += 1

    with pytest.warns(UserWarning, match=r"'Leaking' changes Leaking\.total on the class"):
        benchmark(Leaking, scenario="paper", seeds=1, horizon=5, progress=False)


def test_another_package_joins_and_takes_an_argument(tmp_path, monkeypatch):
    entry = EntryPoint("theirs", "mine:Mine", registry.GROUP)
    monkeypatch.setattr(registry, "entry_points", lambda group: [entry])
    monkeypatch.syspath_prepend(tmp_path)
    [factory] = ranker_factories("theirs:a=b.zip")
    assert (factory.label, factory.make().first) == ("theirs:a=b.zip", 7)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("randm", r"did you mean 'random'.*file\.py:Class"),
        ("model.zip", r"write sb3:model\.zip"),
        ("random:3", "takes no argument"),
        ("mine.py:Mine(3)", "for other arguments, make them a subclass's defaults"),
        ("mine.py", "needs the name of a class after it; write mine.py:Mine"),
        ("mine.py:Yours", "has no 'Yours'; write mine.py:Mine"),
        ("broken.py:Mine", "broken.py cannot be imported: SyntaxError"),
        ("no_such_module:Mine", "No module named"),
        ("random,random", "two rankers are labelled 'random'"),
        ([], "rankers is empty"),
        ({1: "random"}, "cannot label"),
        ([3], "3 is not a ranker"),
        (dict, "dict is not a ranker"),
        (Ranker, "does not define rank"),
        (NeedsEnv, "cannot be made without arguments"),
        (Counting(threading.Lock()), "cannot be copied"),
    ],
)
def test_what_is_no_ranker_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        ranker_factories(given)


def test_a_factory_that_fails_is_a_failed_run():
    with pytest.warns(UserWarning, match="before round 1: its factory returned a str"):
        benchmark({"a": lambda: "qp"}, scenario="paper", seeds=1, progress=False)


@pytest.mark.parametrize("cause", ["shadowed by .*agents.py", "openai-agents"])
def test_another_agents_is_explained_and_spares_users_rankers(cause, tmp_path, monkeypatch):
    other = ModuleType("agents")
    is_overwritten = cause == "openai-agents"
    other.__file__ = sys.modules["agents"].__file__ if is_overwritten else f"{tmp_path}/agents.py"
    monkeypatch.setitem(sys.modules, "agents", other)
    assert len(benchmark("mine.py:Mine", seeds=1, horizon=5, progress=False).runs) == 2
    with pytest.raises(ValueError, match=cause):
        ranker_factories("random")


def test_a_users_file_named_agents_does_not_shadow_the_built_ins(tmp_path):
    (tmp_path / "agents.py").write_text(SOURCE)
    assert ranker_factories("agents.py:Mine,random")[1].make is RandomRanker
    assert sys.path[0] != str(tmp_path)
