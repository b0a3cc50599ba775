"""Tuning: equal trials on other seeds, the same on any cores and after a kill."""

import enum
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import popbias_gym
from popbias_gym import Ranker, Results, top_available
from popbias_gym.benchmarking import tuning, workers
from popbias_gym.benchmarking.runs import play

optuna = pytest.importorskip("optuna")

benchmark = partial(
    popbias_gym.benchmark, scenario="confounded", horizon=30, n_items=20, seeds=2, progress=False
)


class Noisy(Ranker):
    """The less noise, the better."""

    needs_world = True

    def __init__(self, noise=3.0, kind="a"):
        self.noise = noise

    def rank(self, context):
        quality = self.world.scores(context.quality_features, context.popularity_features)[0]
        return top_available(quality + self.noise * self.rng.normal(size=20), 3)

    @classmethod
    def suggest(cls, trial):
        kind = trial.suggest_categorical("kind", ["a", "b"])
        return {"noise": trial.suggest_float("noise", 0.01, 10, log=True), "kind": kind}


class Blind(Noisy):
    needs_world = False

    def rank(self, context):
        return self.rng.permutation(20)[:3]


@pytest.fixture(autouse=True)
def no_reports(monkeypatch, request):
    if "report" not in request.node.name:
        monkeypatch.setattr(Results, "write_report", lambda *_, **__: None)


def untimed(table):
    return table.drop(columns="seconds")


def test_the_reported_runs_have_the_best_trials_settings():
    results = benchmark([Noisy, "random"], tune=10)
    trials = results.tuning
    assert trials.trial.tolist() == list(range(10))
    [chosen] = trials[trials.chosen].itertuples()
    assert chosen.welfare == trials.welfare.max()
    assert chosen.settings["noise"] < 0.3
    assert trials.settings[0] == {}
    assert trials.welfare[0] == benchmark(Noisy, seeds=[999, 998]).runs.welfare.mean()
    again = benchmark(partial(Noisy, **chosen.settings)).runs
    assert results.runs.welfare[:2].tolist() == again.welfare.tolist()
    assert results.summary.note[1] == "Untuned: it has no search space."


def test_later_trials_learn_from_earlier_ones():
    noise = [one["noise"] for one in benchmark(Noisy, tune=24, seeds=1).tuning.settings[12:]]
    assert np.mean(np.array(noise) < 0.3) > 0.7  # Half of the range is.


@given(st.lists(st.integers(0, 1100), min_size=1), st.integers(1, 1000))
def test_no_reported_seed_is_tuned_on(reported, count):
    seeds = tuning.tuning_record(1, count, reported).seeds
    assert len(set(seeds) - set(reported)) == count


@given(st.integers(1, 300), st.integers(1, 300))
def test_the_batches_hold_every_trial_once_wherever_they_end(fewer, more):
    short, long = (list(tuning.batches(count)) for count in (fewer, fewer + more))
    assert [number for batch in short for number in batch] == list(range(fewer))
    assert short[:-1] == long[: len(short) - 1]


def test_cores_make_no_difference():
    one, two = (benchmark([Noisy, Blind], tune=9, jobs=jobs) for jobs in (1, 2))
    assert one.tuning.groupby("ranker").size().tolist() == [9, 9]
    assert untimed(one.tuning).equals(untimed(two.tuning))
    assert untimed(one.runs).equals(untimed(two.runs))


@pytest.mark.parametrize("stop_after", [5, 15, 19])
def test_it_resumes_to_the_same_results_and_repeats_no_trial(tmp_path, monkeypatch, stop_after):
    expected, played = benchmark(Noisy, tune=9), []

    def play_until_stopped(job):
        played.append(job)
        if len(played) == stop_after + 1:
            raise KeyboardInterrupt
        return play(job)

    monkeypatch.setattr(workers, "play", play_until_stopped)
    with pytest.raises(KeyboardInterrupt, match=r"of 2 runs and \d trials"):
        benchmark(Noisy, tune=9, out=tmp_path)
    benchmark(Noisy, tune=9, out=tmp_path)
    # One was stopped, and the check plays the defaults and each kind.
    assert len(played) == 9 * 2 + 2 + 1 + 3
    loaded = Results.load(tmp_path)
    assert untimed(loaded.tuning).equals(untimed(expected.tuning))
    assert untimed(loaded.runs).equals(untimed(expected.runs))


class Wider(Noisy):
    @classmethod
    def suggest(cls, trial):
        kind = trial.suggest_categorical("kind", ["a", "b"])
        return {"noise": trial.suggest_float("noise", 0.001, 10, log=True), "kind": kind}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tune": 4}, "tuning was 3 trials at seeds 999 and 998 and is now 4 trials"),
        ({"seeds": [0, 1, 999]}, "is now 3 trials at seeds 998 and 997"),
        ({"tune": None}, "and is now off"),
        ({"rankers": {"a": Wider}}, "its search space is another"),
        ({"rankers": {"a": Blind}}, "ranker 'a' has changed: at seed 0"),
    ],
)
def test_another_tuning_is_refused(tmp_path, change, message):
    options = {"rankers": {"a": Noisy}, "tune": 3, "out": tmp_path}
    benchmark(**options)
    with pytest.raises(ValueError, match=message):
        benchmark(**options | change)


@pytest.mark.parametrize("where", ["suggest", "__init__", "rank"])
def test_a_trial_that_fails_costs_only_that_trial(where):
    class Fragile(Noisy):
        def __init__(self, noise=3.0, kind="a"):
            assert (where, kind) != ("__init__", "b")
            self.noise, self.kind = noise, kind

        def rank(self, context):
            return super().rank(context)[: 3 if self.kind == "a" else 2]

        @classmethod
        def suggest(cls, trial):
            settings = super().suggest(trial)
            assert (where, settings["kind"]) != ("suggest", "b")
            return settings

    with pytest.warns(UserWarning, match=r"\d of 10 trials of 'Fragile' on confounded failed"):
        results = benchmark(Fragile, tune=10)
    trials = results.tuning
    assert (trials.error != "").tolist() == trials.welfare.isna().tolist()
    assert trials[trials.chosen].settings.item()["kind"] == "a"
    assert results.failures.empty


def test_a_ranker_whose_trials_all_fail_plays_with_its_defaults():
    broken = type("Broken", (Blind,), {"suggest": classmethod(lambda cls, trial: None)})
    with pytest.warns(UserWarning, match="suggest returned None; return a dict"):
        results = benchmark(broken, tune=3)
    assert results.summary.note.tolist() == ["Untuned: its trials failed."]


def test_what_the_user_has_fixed_stays_fixed():
    rankers = {"keyword": partial(Blind, kind="b"), "place": partial(Blind, 1), "one": Blind()}
    results = benchmark(rankers, tune=2)
    assert [list(one) for one in results.tuning.settings] == [[], ["noise"], [], ["kind"]]
    assert "given as an instance" in results.summary.note[2]


OBJECTS = """
import numpy as np
from popbias_gym import Ranker

class Clock:
    def __init__(self, start):
        self.ticks = start

class Mine(Ranker):
    def __init__(self, steps=(0, 1, 2), clock=None):
        self.steps, self.clock = steps, clock or Clock(0)

    def rank(self, context):
        self.clock.ticks += 1
        return (np.array(self.steps) + self.clock.ticks // 7) % 20

    @classmethod
    def suggest(cls, trial):
        steps = trial.suggest_categorical("steps", [(0, 2, 4), (1, 5, 9), (3, 2, 1)])
        return {"steps": steps, "clock": Clock(trial.suggest_int("start", 0, 99))}
"""


@pytest.mark.filterwarnings("error::UserWarning")
def test_choices_and_settings_may_be_objects_which_no_two_runs_share(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(OBJECTS)
    run = partial(benchmark, f"{tmp_path}/mine.py:Mine", tune=8)
    one, two = run(out=tmp_path / "out"), run(jobs=2)
    assert one.tuning.error.tolist() == [""] * 8
    assert one.tuning.settings[1]["steps"] in ([0, 2, 4], [1, 5, 9], [3, 2, 1])
    assert untimed(one.tuning).equals(untimed(two.tuning))
    assert untimed(one.runs).equals(untimed(two.runs))
    assert run(out=tmp_path / "out", seeds=3).runs[:2].equals(one.runs)


def searching(suggest, played=None):
    """A ranker with this search space, which notes in `played` the settings of each run."""

    class Window(Ranker):
        def __init__(self, kind="a", low=0, **others):
            self.settings = {"kind": kind, "low": low, **others}

        def reset(self, problem, rng):
            (played if played is not None else []).append(self.settings)

        def rank(self, context):
            return (np.arange(3) + self.settings["low"]) % 20

    Window.suggest = staticmethod(suggest)
    return Window


quick = partial(benchmark, horizon=5, seeds=1, tune_seeds=1)


@pytest.mark.parametrize(
    "draw",
    [
        lambda trial: np.random.random(),  # noqa: NPY002
        lambda trial: np.random.random(2).tolist(),  # noqa: NPY002
        lambda trial: np.random.default_rng().random(),
        lambda trial: trial.number,
    ],
)
def test_the_settings_listed_are_those_played_wherever_suggest_draws_them(draw, tmp_path):
    played = []
    ranker = searching(lambda trial: {"x": draw(trial)}, played)
    trials = quick(ranker, tune=4, out=tmp_path).tuning
    listed = [one["x"] for one in trials.settings[1:]]
    assert [one["x"] for one in played[1:4]] == listed
    assert len(set(map(str, listed))) == 3
    assert quick(ranker, tune=4, out=tmp_path).tuning.equals(trials)


def test_an_array_that_cannot_be_drawn_again_fails_its_trial():
    ranker = searching(lambda trial: {"x": np.random.default_rng().random(2)})
    with pytest.warns(UserWarning, match="suggest gives another x each time"):
        assert quick(ranker, tune=2).summary.note[0] == "Untuned: its trials failed."


Side, Level = enum.Enum("Side", "LEFT RIGHT"), enum.IntEnum("Level", "LOW HIGH")


@dataclass
class Shape:
    sides: set


@pytest.mark.parametrize(
    ("choices", "shown"),
    [
        (list(Side), ["Side.LEFT", "Side.RIGHT"]),
        (list(Level), ["Level.LOW", "Level.HIGH"]),
        ([{Side.LEFT: 1}, (Side.RIGHT,)], [{"Side.LEFT": 1}, ["Side.RIGHT"]]),
        ([Shape({"b", "a"}), partial(max, 1)], ["Shape(sides=['a', 'b'])", "max(1)"]),
        ([lambda: 1, lambda: 2], ["<lambda> (x=#1)", "<lambda> (x=#2)"]),
        ([range(1), range(2)], ["range (x=#1)", "range (x=#2)"]),
    ],
)
def test_the_table_tells_objects_apart_and_the_ranker_gets_the_objects(choices, shown):
    played = []
    ranker = searching(lambda trial: {"x": trial.suggest_categorical("x", choices)}, played)
    listed = [one["x"] for one in quick(ranker, tune=6).tuning.settings[1:]]
    assert sorted(set(map(str, listed))) == sorted(map(str, shown))
    assert {type(one["x"]) for one in played if "x" in one} == set(map(type, choices))


def test_the_sampler_steers_away_from_pruned_trials():
    def suggest(trial):
        low, high = trial.suggest_int("a", 0, 9), trial.suggest_int("b", 0, 9)
        if low >= high:
            raise optuna.TrialPruned
        return {"low": low, "high": high}

    with pytest.warns(UserWarning, match="TrialPruned"):
        trials = quick(searching(suggest), tune=30).tuning
    assert trials.welfare[6:].notna().mean() > 0.6  # Of blind draws, 45% would be.


def branching(trial):
    kind, low = trial.suggest_categorical("kind", ["a", "b"]), trial.suggest_int("low", 0, 9)
    return {"kind": kind, "low": low, kind: trial.suggest_float(kind, low, low + 1)}


@pytest.mark.parametrize("fixed", [{"kind": "b", "low": 30}, ("b", 30)])
def test_suggest_sees_what_a_partial_has_fixed(fixed):
    kind = searching(branching)
    ranker = partial(kind, **fixed) if isinstance(fixed, dict) else partial(kind, *fixed)
    for settings in quick(ranker, tune=6).tuning.settings[1:]:
        assert list(settings) == ["b"]
        assert 30 <= settings["b"] <= 31


def test_a_parameter_that_only_stands_for_a_fixed_keyword_is_still_drawn():
    def suggest(trial):
        kind = {"least": min, "most": max}[trial.suggest_categorical("kind", ["least", "most"])]
        return {"kind": kind, "low": trial.suggest_int("low", 0, 9)}

    assert not quick(partial(searching(suggest), kind=min), tune=3).tuning.error.any()


@pytest.mark.parametrize(("parameter", "n_runs"), [("low", 1), ("another name", 2)])
def test_a_ranker_with_everything_fixed_is_marked_untuned(parameter, n_runs):
    played = []
    ranker = searching(lambda trial: {"low": trial.suggest_int(parameter, 0, 9)}, played)
    results = quick(partial(ranker, low=3), tune=8)
    assert results.summary.note[0] == "Untuned: it has all of its settings fixed."
    assert len(played) == n_runs


def test_equal_settings_are_played_once_and_the_defaults_are_among_them(tmp_path):
    played = []
    ranker = searching(lambda trial: {"low": round(trial.suggest_float("low", 0, 2))}, played)
    trials = quick(ranker, tune=20, tune_seeds=2, out=tmp_path).tuning
    assert sorted(one["low"] for one in played[:-1]) == [0, 0, 1, 1, 2, 2]
    welfare = trials.groupby(trials.settings.map(lambda one: one.get("low", 0))).welfare
    assert (len(trials), welfare.nunique().tolist(), welfare.first().nunique()) == (20, [1] * 3, 3)
    assert (trials.seconds > 0).sum() == 3
    assert Results.load(tmp_path).tuning.equals(trials)


def test_the_samplers_work_grows_no_faster_than_the_trials(monkeypatch):
    sizes, added = [], []
    ask, add = optuna.Study.ask, optuna.Study.add_trial
    monkeypatch.setattr(optuna.Study, "ask", lambda s: sizes.append(len(added)) or ask(s))
    monkeypatch.setattr(optuna.Study, "add_trial", lambda s, t: added.append(s) or add(s, t))
    monkeypatch.setattr(tuning, "_BEST_KEPT", 2)
    monkeypatch.setattr(tuning, "_LATEST_KEPT", 6)
    quick(Blind, tune=60)
    assert max(map(added.count, added)) <= 8
    assert len(set(added)) < len(list(tuning.batches(60))) < len(sizes) / 2


def test_each_swept_setting_is_tuned_apart():
    results = popbias_gym.sweep(Noisy, {"popularity_cap": [1, 3]}, tune=3, **benchmark.keywords)
    assert results.tuning.query("chosen").popularity_cap.tolist() == [1, 3]


def test_a_metric_cannot_take_a_column_of_the_trials():
    metrics = {"chosen": lambda run: run.selected.sum()}
    with pytest.raises(ValueError, match="needs the column 'chosen'"):
        benchmark(Noisy, tune=2, metrics=metrics)
    assert "chosen" in benchmark(Noisy, metrics=metrics).runs


def test_the_report_and_the_folder_give_the_settings(tmp_path):
    trials = benchmark({"<b>": Noisy}, tune=4, out=tmp_path).tuning
    noise = trials[trials.chosen].settings.item()["noise"]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert f"noise={noise:.3g}" in page
    assert "saw users' true welfare" in page
    assert str(noise) in pd.read_csv(tmp_path / "tuning.csv").query("chosen").settings.item()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune": -1}, "tune=-1 is outside"),
        ({"tune": True}, "not a whole number"),
        ({"tune_seeds": 3}, "cannot take effect without tune"),
        ({"tune": 2}, r"pip install 'popbias-gym\[tuning\]'"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    with pytest.raises(ValueError, match=message):
        benchmark(Noisy, **options)
