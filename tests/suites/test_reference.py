"""The stored runs are what today's code gives, and the tasks tell the skills apart."""

import pytest

from docs.tables.suite import RANKERS, trained_entry
from popbias_gym import benchmark, suite
from popbias_gym.benchmarking.compatibility import refusals
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.ranking.registry import resolve
from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.suites import protocol
from popbias_gym.suites.entries import stored_entries
from popbias_gym.worlds.tasks import TASKS

STALE = "the stored runs are stale; run make measure TABLE=suite"
# Its single-precision sums round differently on each processor, and one changed slate sends a run
# another way. Two such runs of a world differ by about 5% in welfare.
SENSITIVE = "mf-qp"
# Every other ranker and every task, and each oracle in all the ways that it plans.
REPLAYED = {
    "confounded": "oblivious,qp,quality",
    "low_diversity": "dynamic-qp,greedy",
    "misspecified": "popularity",
    "returning": "item-thompson",
    "trending": "planner,planning-qp,myopic",
    "ecosystem": "planner",
    "fatigue": "planner",
    "retention": "click-myopic,random",
}


def welfare(track, task):
    rows = stored_entries().query("track == @track and task == @task")
    return rows.pivot(index="seed", columns="ranker", values="welfare")


@pytest.mark.parametrize("task", TASKS)
def test_a_stored_run_is_played_alike_today(task):
    assert {*",".join(REPLAYED.values()).split(","), SENSITIVE} == set(RANKERS)
    seed = protocol.SEEDS[-1]
    runs = benchmark(REPLAYED[task], scenario=task, seeds=[seed], progress=False).runs
    stored = welfare("online", task).loc[seed, runs["ranker"]]
    assert runs["welfare"].tolist() == pytest.approx(stored.tolist(), rel=1e-5), STALE


def test_a_ranker_that_rounding_sways_is_as_good_today():
    seeds = list(protocol.SEEDS[:6])
    runs = benchmark(SENSITIVE, scenario="returning", seeds=seeds, progress=False).runs
    stored = welfare("online", "returning").loc[seeds, SENSITIVE]
    assert runs["welfare"].mean() == pytest.approx(stored.mean(), rel=0.1), STALE


def test_the_trained_tracks_scale_is_played_alike_today():
    seed = protocol.WORLD_SEEDS[-1]
    stored = welfare("trained", "trending").loc[seed, "random"]
    assert trained_entry(("random", "trending", seed)).welfare == pytest.approx(stored, 1e-5), STALE


def test_each_ranker_has_every_world_of_every_task_that_it_can_play():
    worlds = conditions({"scenario": list(TASKS)}, {})
    for ranker in RANKERS:
        refused = refusals(resolve(ranker), worlds)
        for task in TASKS:
            played = welfare("online", task)[ranker].dropna().index.tolist()
            assert played == list(protocol.SEEDS) * (task not in refused), STALE


@pytest.mark.parametrize("task", [name for name, task in TASKS.items() if task.has_it])
def test_the_ranker_with_the_skill_is_clearly_ahead(task):
    stored = welfare("online", task)
    assert mean_interval(stored[TASKS[task].has_it] - stored[TASKS[task].lacks_it]).low > 0


def test_the_leaderboard_needs_no_run_and_says_who_leads(monkeypatch):
    monkeypatch.setattr("popbias_gym.benchmarking.workers.play", None)
    card = suite()
    means = card.scores.query("task == 'mean' and track == 'online' and marks == ''")
    assert card.findings[0].startswith(means.nlargest(1, "score")["ranker"].item())
    assert set(card.scores["track"]) == {"online", "trained"}
