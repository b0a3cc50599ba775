"""Resuming goes by what rankers and metrics do, and not by how they are written."""

import itertools
import math
import sys
from functools import partial

import numpy as np
import pytest

import popbias_gym
from popbias_gym import Dynamics, Ranker, Results
from popbias_gym.benchmarking.plan import Interrupted

MODELS = '''
from popbias_gym import Recommender
from config import WEIGHT

class Mine(Recommender):
    """Most selected."""
    def fit(self, log):
        self.counts = log.selection_counts
    def score(self, user):
        return WEIGHT * self.counts

instance = Mine()
'''
MODULES = ("config", "models")


@pytest.fixture
def benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(Results, "write_report", lambda *_, **__: None)
    sizes = {"n_items": 30, "n_users": 20, "horizon": 30, "intercept": -1, "seeds": 1}
    out = tmp_path / "out"
    return partial(popbias_gym.benchmark, scenario="returning", out=out, progress=False, **sizes)


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Writes the user's modules, as if before a new process."""
    folder = tmp_path / "site-packages"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in MODULES:
            sys.modules.pop(name, None)

    def write(config="WEIGHT = 1", models=MODELS):
        forget()
        for name, text in zip(MODULES, (config, models), strict=True):
            (folder / f"{name}.py").write_text(text)

    yield write
    forget()


@pytest.mark.parametrize(
    "name", ["models:Mine", "models:Mine+fpc", "models.py:instance", "models.py:instance+fpc"]
)
def test_an_edit_is_refused_if_and_only_if_it_changes_the_runs(benchmark, install, name):
    install()
    stored = benchmark(name).runs
    install("WEIGHT = 1\ncounts = 7", MODELS.replace("Most selected", "The most popular"))
    assert benchmark(name).runs.equals(stored)
    for edit in ({"config": "WEIGHT = -1"}, {"models": MODELS.replace("return ", "return -")}):
        install(**edit)
        with pytest.raises(ValueError, match=r"has changed: at seed 0 on returning, regret was"):
            benchmark(name)
    assert benchmark(name, verify=False).runs.equals(stored)


def test_a_ranker_that_now_fails_is_refused_with_its_error(benchmark, install):
    install()
    benchmark("models:Mine")
    install("WEIGHT = None")
    with pytest.raises(ValueError, match="on returning it fails: TypeError"):
        benchmark("models:Mine")


def test_what_does_not_repeat_is_warned_of_and_kept(benchmark):
    calls = itertools.count()

    class Restless(Ranker):
        def reset(self, problem, rng):
            rng.random(next(calls))

        def rank(self, context):
            return popbias_gym.top_available(self.rng.random(30), 10, context.available)

    options = {"rankers": [Restless, "random"], "metrics": {"clock": lambda run: next(calls)}}
    stored = benchmark(**options).runs
    with pytest.warns(UserWarning, match="does not repeat") as caught:
        runs = benchmark(**options, seeds=2).runs
    assert [str(one.message)[:14] for one in caught] == ["ranker 'Restle", "metric 'clock'"]
    assert runs.query("seed == 0").seconds.tolist() == stored.seconds.tolist()


def test_ctrl_c_during_the_check_keeps_the_folder(benchmark):
    def interrupt(run):
        raise KeyboardInterrupt

    stored = benchmark("random", metrics={"own": lambda run: 1}).runs
    with pytest.raises(Interrupted) as interrupted:
        benchmark("random", metrics={"own": interrupt})
    assert interrupted.value.results.runs.equals(stored)


def test_a_metric_of_ones_own_takes_the_place_of_one_that_was_built_in_later(benchmark):
    assert benchmark("random").runs.aclt[0] > 0
    for _ in range(2):
        results = benchmark("random", metrics={"aclt": lambda run: -1})
        assert results.runs.aclt.tolist() == [-1]
        assert "aclt" in repr(results)


class Backlash(Dynamics):
    """Users turn against an item once it has been shown `limit` times."""

    def __init__(self, limit=1000):
        self.limit = limit

    def reset(self):
        self.shown = np.zeros(self.world.n_items)

    def popularity(self, user):
        return np.where(self.shown < self.limit, super().popularity(user), -9)

    def after_round(self, user, slate, selected):
        self.shown[slate] += 1


@pytest.fixture
def small(benchmark):
    out = benchmark.keywords["out"]
    return {"scenario": "confounded", "horizon": 20, "seeds": 2, "progress": False, "out": out}


def test_an_edit_to_a_sweeps_last_dynamics_is_noticed(small):
    def sweep(limit):
        return popbias_gym.sweep("popularity", {"dynamics": [None, Backlash(limit)]}, **small)

    sweep(1000)
    with pytest.raises(ValueError, match=r"'popularity' has changed: .*dynamics=Backlash"):
        sweep(8)


def test_an_edit_that_touches_one_ranker_in_a_sweeps_last_setting_is_noticed(small):
    def sweep(last):
        class Tail(Ranker):
            def rank(self, context):
                return [0, 1, min(last, self.problem.n_items - 1)]

        return popbias_gym.sweep(["random", Tail], {"n_items": [5, 10, 20]}, **small)

    sweep(19)
    with pytest.raises(ValueError, match=r"'Tail' has changed: .*n_items=20") as refusal:
        sweep(15)
    assert "'random'" not in str(refusal.value)


@pytest.mark.parametrize(("before", "now"), [(math.nan, 1), (1, math.nan)])
def test_a_metric_that_turns_to_or_from_nan_in_a_later_run_is_noticed(small, before, now):
    def benchmark(value):
        metrics = {"own": lambda run: value if run.seed else 1}
        return popbias_gym.benchmark("random", metrics=metrics, **small | {"seeds": seeds})

    seeds = [0, 1] if math.isnan(before) else [1]
    stored = benchmark(before).runs
    assert benchmark(before).runs.equals(stored)
    with pytest.raises(ValueError, match=f"metric 'own' has changed: .* own was {before} and is"):
        benchmark(now)


def measuring(**functions):
    class Watched(Dynamics):
        def measurements(self):
            return {name: function(self.round) for name, function in functions.items()}

    return Watched


def test_a_measurement_is_compared_along_its_curve_and_a_new_one_is_played_for(small):
    benchmark = partial(popbias_gym.benchmark, "random", **small)
    benchmark(dynamics=measuring(late=lambda round: round > 10))
    with pytest.raises(ValueError, match=r"measurement 'late' has changed: .* the curve of late"):
        benchmark(dynamics=measuring(late=lambda round: round > 15))
    more = measuring(late=lambda round: round > 10, one=lambda round: 1)
    assert benchmark(dynamics=more).runs.one.tolist() == [1, 1]


@pytest.mark.parametrize("edit", [{"default": 9}, {"a": 9}, {"b": 9}, {"c": 9}])
def test_an_edit_to_a_tuned_rankers_default_or_to_any_of_its_methods_is_noticed(small, edit):
    def benchmark(**edit):
        starts = {"default": 0, "a": 1, "b": 2, "c": 3} | edit

        class Window(Ranker):
            def __init__(self, method="default"):
                self.start = starts[method]

            def rank(self, context):
                return self.start + np.arange(3)

            @classmethod
            def suggest(cls, trial):
                return {"method": "abc"[trial.number % 3]}

        return popbias_gym.benchmark(Window, tune=4, tune_seeds=1, **small)

    benchmark()
    with pytest.raises(ValueError, match="ranker 'Window' has changed"):
        benchmark(**edit)
