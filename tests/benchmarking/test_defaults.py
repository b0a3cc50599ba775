"""What a benchmark chooses where the user does not."""

import numpy as np
import pandas as pd
import pytest

from popbias_gym import Results, benchmark, make_world
from popbias_gym.benchmarking import defaults
from popbias_gym.benchmarking.compatibility import assign_rankers
from popbias_gym.benchmarking.conditions import conditions

ON_FEATURES = ["dynamic-qp", "qp", "greedy", "oblivious", "popularity", "random", "quality"]
ON_IDS = ["mf-qp", "mf", "mf-ips", "ease", "pd", "item-thompson", "popularity", "random", "myopic"]


def ratings(n_users, n_items):
    rng = np.random.default_rng(0)
    user, item = np.nonzero(rng.random((n_users, n_items)) < 0.7)
    return pd.DataFrame({"user": user, "item": item, "rating": rng.integers(1, 6, len(user))})


def record(grid=(), **keywords):
    return conditions(keywords, dict(grid))[-1].record(0, None)


def test_each_scenario_gets_the_rankers_that_suit_it():
    _, playing = assign_rankers(None, conditions({"scenario": "paper,returning,trending"}, {}))
    assert playing["paper"] == ON_FEATURES
    assert playing["returning"] == ON_IDS
    assert playing["trending"] == ["planning-qp", *ON_FEATURES, "myopic", "planner"]


@pytest.mark.parametrize(
    ("scenario", "oracles"),
    [
        ("ecosystem", {"planner", "myopic"}),
        ("fatigue", {"planner", "myopic"}),
        ("retention", {"myopic", "click-myopic"}),
    ],
)
def test_a_designed_task_gets_the_oracles_with_and_without_its_skill(scenario, oracles):
    playing = assign_rankers(None, conditions({"scenario": scenario}, {}))[1][scenario]
    assert oracles <= set(playing)
    assert ("item-thompson" in playing) == make_world(scenario).shows_ids


def test_scenarios_with_different_rankers_are_stored_and_reported(monkeypatch, tmp_path):
    monkeypatch.setattr(defaults, "LEARNERS", ())
    monkeypatch.setattr(defaults, "RECOMMENDERS", ())
    monkeypatch.setattr(defaults, "BASELINES", ("random",))
    options = {"scenario": "paper,returning", "seeds": 2, "horizon": 20, "n_items": 40}
    results = benchmark(out=tmp_path, progress=False, **options)
    assert results.summary.ranker.tolist() == ["random", "quality", "random", "myopic"]
    assert Results.load(tmp_path).summary.equals(results.summary)
    assert results.notices == []
    assert list(tmp_path.glob("plots/returning-*.pdf"))


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"observe": "ids"}, ["returning"]),
        ({"observe": "ids", "n_users": 5}, ["paper", "confounded"]),
    ],
)
def test_asking_for_ids_picks_a_scenario_that_has_them(keywords, expected):
    assert [one.label for one in conditions(keywords, {})] == expected


def test_ratings_with_ids_get_the_recommenders_loop_and_say_so():
    table = ratings(24, 1100)
    found = record(ratings=table, observe="ids", n_features=2)
    assert defaults.RATINGS_WITH_IDS.items() <= found.settings.items()
    assert found.settings["horizon"] == 10_000
    assert "n_items=1000, slate_size=10, choice=position" in found.summary[-1]
    plain = make_world(ratings=table, observe="ids", n_features=2, n_items=1000, tastes="ratings")
    assert (plain.slate_size, plain.choice, plain.repeats) == (3, "softmax", True)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            {},
            {
                "n_items": 12,
                "slate_size": 3,
                "horizon": 180,
                "history": "random",
                "tastes": "behaviour",
            },
        ),
        ({"tastes": "ratings"}, {"tastes": "ratings", "choice": "position"}),
        ({"observe": "features"}, {"tastes": None, "choice": None}),
        ({"n_items": 8, "history": "none"}, {"n_items": 8, "slate_size": 2, "history": "none"}),
        ({"repeats": True, "intercept": 0}, {"horizon": 10_000, "repeats": True, "intercept": 0}),
        ({"rank_bias": [0, -1]}, {"slate_size": 2, "choice": None}),
        ({"examination": [1, 1, 1, 0.5]}, {"slate_size": 4, "choice": "position"}),
        ({"candidates": 2}, {"slate_size": 1}),
        ({"link": "linear"}, {"intercept": None}),
        ({"base_click_rate": 0.3}, {"intercept": None, "base_click_rate": 0.3}),
        ({"observe": "both"}, {"choice": None, "horizon": 10_000, "tastes": "behaviour"}),
        (
            {"observe": None, "grid": {"observe": ["ids", "features"]}},
            {"choice": None, "tastes": "behaviour"},
        ),
    ],
)
def test_those_defaults_give_way_to_the_user_and_to_a_small_table(given, expected):
    settings = record(**{"ratings": ratings(30, 12), "observe": "ids", **given}).settings
    assert {name: settings.get(name) for name in expected} == expected
