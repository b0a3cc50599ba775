"""A dynamics in the benchmark: on workers, in a folder, in a sweep, and when it fails."""

import sys
from functools import partial

import numpy as np
import pytest

import popbias_gym
from agents import OptimalRanker
from popbias_gym import Dynamics, Results
from popbias_gym.dynamics import Churn, Releases

SMALL = {"scenario": "confounded", "n_items": 12, "horizon": 40, "seeds": 2, "progress": False}
benchmark = partial(popbias_gym.benchmark, **SMALL)

OWN = """
import popbias_gym

class Sour(popbias_gym.Dynamics):
    def quality(self, user):
        return super().quality(user) - 0.1 * self.round / {end}
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(Results, "write_report", lambda *_, **__: None)
    return lambda end: (tmp_path / "mine.py").write_text(OWN.format(end=end))


def test_the_base_class_changes_nothing():
    usual, plain = (benchmark("popularity", dynamics=one).runs for one in (None, Dynamics))
    assert plain.regret.tolist() == pytest.approx(usual.regret.tolist())


def test_ones_own_runs_on_workers_and_an_edit_is_noticed(write):
    write(10)
    run = partial(benchmark, ["random", "myopic"], dynamics="mine.py:Sour")
    results = run(jobs=2, out="out")
    assert results.runs.welfare.equals(run().runs.welfare)
    assert results.summary.regret[0] > 0 == results.summary.regret[1]
    assert results.summary.welfare[0] < benchmark("random").summary.welfare[0]
    assert "dynamics Sour" in results.to_markdown()
    with pytest.raises(ValueError, match="dynamics was Sour and is now not set"):
        run(dynamics=None, out="out")
    write(20)
    with pytest.raises(ValueError, match="an edit to it or to the dynamics"):
        run(out="out")


@pytest.mark.parametrize("jobs", [1, 2])
def test_its_error_ends_the_benchmark_and_names_the_place(write, jobs):
    write("(5 - self.round)")
    message = r"Sour.quality, in round \d, raised ZeroDivisionError.* \(mine.py, line 6\)"
    with pytest.raises(ValueError, match=message):
        benchmark("random", dynamics="mine.py:Sour", jobs=jobs)


def test_dynamics_whose_arguments_no_label_shows_are_numbered_in_a_sweep():
    class Shifted(Dynamics):
        def __init__(self, shifts):
            self.shifts = shifts

    values = [partial(Shifted, (0, 1)), partial(Shifted, (2, 3)), partial(Shifted, 4)]
    labels = popbias_gym.sweep("random", {"dynamics": values}, **SMALL).summary.dynamics
    assert labels.tolist() == ["Shifted(tuple) #1", "Shifted(tuple) #2", "Shifted(4)"]


def test_reading_the_world_before_reset_is_explained():
    class Early(Dynamics):
        def __init__(self):
            self.counts = np.zeros(self.world.n_items)

    with pytest.raises(
        ValueError, match=r"Early cannot be made.*self\.world exists only from reset"
    ):
        benchmark("random", dynamics=Early)


def test_a_ranker_that_cannot_follow_is_refused():
    class Flat(Dynamics):
        def popularity(self, user):
            return np.zeros(self.world.n_items)

    with pytest.raises(ValueError, match=r"cannot run .* foresee Flat\.popularity"):
        benchmark(OptimalRanker, dynamics=Flat)
    assert "myopic" in set(benchmark(dynamics=Flat, horizon=5, seeds=1).runs.ranker)


@pytest.mark.filterwarnings("error")
def test_a_sweep_tells_settings_apart_and_runs_with_nothing_shown_are_reported(tmp_path):
    values = [None, "churn", Churn(1), partial(Releases, 0, 0)]
    options = {**SMALL, "scenario": "returning", "n_users": 6, "slate_size": 2}
    results = popbias_gym.sweep(["mf"], {"dynamics": values}, **options)
    labels = results.summary.dynamics.tolist()
    assert [label.partition("(")[0] for label in labels] == [
        "default",
        "churn",
        "Churn",
        "Releases",
    ]
    assert results.failures.empty
    assert results.summary.click_rate[3] < results.summary.click_rate[0]
    results._repr_html_()
    results.plot("welfare")
