"""What the studies record, against the env driven directly and against closed forms."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from agents import PopularityRanker
from docs.tables import _pages, paper_tuning
from popbias_gym import PopularityBiasEnv, benchmark, make_world
from popbias_gym.ranking.registry import resolve
from popbias_gym.studies import reranks
from popbias_gym.studies.controls import FeatureSumRanker
from popbias_gym.studies.runner import TUNED, Runner, play
from popbias_gym.studies.tables import (
    where,
)


def benchmarked(ranker, **keywords):
    settings = TUNED[ranker] if keywords["scenario"] == "paper" else {}
    ranker = partial(resolve(ranker).make, **settings)
    runs = benchmark([ranker], seeds=1, first_seed=1, horizon=40, progress=False, **keywords).runs
    return runs.iloc[0]


def test_a_table_has_the_setting_the_seed_and_what_was_seen():
    def observe(size, seed):
        return [{"x": np.arange(size), "twice": 2 * seed}, {"name": "a" * size}]

    many, one = Runner(first_seed=7).run(observe, [{"size": 1}, {"size": 2}], seeds=2)
    assert list(many) == ["size", "seed", "x", "twice"]
    assert many.to_numpy().tolist()[1:4] == [[1, 8, 0, 16], [2, 7, 0, 14], [2, 7, 1, 14]]
    assert one["name"].tolist() == ["a", "a", "aa", "aa"]


def test_the_two_problems_start_apart_and_meet_at_saturation(measured):
    chances = measured("impossibility")["probabilities"]
    for problem, quality in ((1, 0.5), (2, -0.5)):
        first, last = (where(chances, problem=problem, round=t).probability for t in (1, 30))
        assert first.to_numpy() == pytest.approx(expit(quality))
        assert last.to_numpy() == pytest.approx(np.e / (1 + np.e))


def test_regret_against_the_optimum_is_positive_and_within_the_bound(measured):
    regret = measured("optimality")["regret"]
    assert (where(regret, round=0).regret == 0).all()
    assert (where(regret, scenario="confounded", round=500).regret > 0.1).all()
    assert where(regret, scenario="paper").bound.to_numpy() == pytest.approx(60 * np.log(60))
    assert regret.regret.between(-1e-9, regret.bound).all()


def test_the_leading_item_is_placed_by_its_quality(measured):
    outcomes = where(measured("luck")["outcomes"], scenario="no_popularity")
    for seed, fifth in zip(outcomes.seed, outcomes.leader_fifth, strict=True):
        world = make_world("no_popularity", world_seed=seed, n_items=5, slate_size=5, horizon=40)
        selections = play("popularity", world, seed).selection.tolist()
        leader = max(range(5), key=selections.count)
        assert np.argsort(-world.item_quality)[fifth - 1] == leader


@pytest.mark.parametrize(
    ("study", "table", "row", "ranker", "keywords"),
    [
        (
            "rankers",
            "regret",
            {"scenario": "low_diversity", "ranker": "greedy", "round": 40},
            "greedy",
            {"scenario": "low_diversity"},
        ),
        (
            "rankers",
            "sweeps",
            {"keyword": "popularity_cap", "value": 1, "ranker": "oblivious"},
            "oblivious",
            {"scenario": "confounded", "popularity_cap": 1},
        ),
        ("growth", "regret", {"scenario": "paper", "round": 40}, "qp", {"scenario": "paper"}),
        (
            "growth",
            "hardness",
            {"confounding": 1},
            "qp",
            {"scenario": "confounded", "confounding": 1},
        ),
        (
            "ablations",
            "regret",
            {"scenario": "paper", "keyword": "slate_size", "value": 5},
            "qp",
            {"scenario": "paper", "slate_size": 5},
        ),
        (
            "utility",
            "regret",
            {"scenario": "paper", "ranker": "oblivious", "weight": 2},
            "oblivious",
            {"scenario": "paper", "popularity_utility": 2},
        ),
    ],
)
def test_regret_is_the_benchmarks(measured, study, table, row, ranker, keywords):
    [regret] = where(measured(study)[table], seed=1, **row).regret
    assert regret == pytest.approx(benchmarked(ranker, **keywords).regret)


def test_the_studies_use_the_settings_that_the_stored_tuning_chose():
    assert paper_tuning.chosen(_pages.stored_rows("paper_tuning")) == TUNED


def test_selections_are_listed_best_item_first(measured):
    items = where(measured("rankers")["selections"], scenario="paper", ranker="qp", seed=1)
    assert items.quality.is_monotonic_decreasing
    assert items.selections.sum() == pytest.approx(
        40 * benchmarked("qp", scenario="paper").click_rate
    )


def test_reranks_are_the_changes_of_slate(measured):
    for run in where(measured("reranks")["pairs"], p=0.5).itertuples():
        rank_bias = np.log([0.5 / 0.15, 0.35 / 0.15])
        env = PopularityBiasEnv("position_only", n_items=2, rank_bias=rank_bias)
        ranker, (observation, _), tops = PopularityRanker(env), env.reset(seed=run.seed), []
        for _ in range(run.horizon):
            observation, *_ = env.step(ranker.predict(observation)[0])
            tops.append(observation["slate"][0])
        changes = np.flatnonzero(np.diff(tops)) + 1
        assert (run.reranks, run.last_rerank) == (len(changes), changes.max(initial=0))
        assert run.first_share == observation["selection_counts"].max() / run.horizon


@pytest.mark.parametrize(("p", "q"), reranks.PAIRS)
def test_expected_reranks_solve_the_papers_random_walk(p, q):
    # The mean from each lead, with a lead of 300 taken as frozen.
    step = np.diag([p] * 299, 1) + np.diag([q] * 299, -1) + (1 - p - q) * np.eye(300)
    step[0, 1] = p + q
    mean = np.linalg.solve(np.eye(300) - step, q * np.eye(300)[0])[0]
    assert reranks.expected_reranks(p, q) == pytest.approx(mean)
    assert (mean > reranks.printed_bound(p, q)) == (p - q < 0.2)


def test_the_control_shows_the_largest_feature_sums():
    env = PopularityBiasEnv()
    observation, _ = env.reset(seed=0)
    sums = pd.Series(observation["quality_features"].reshape(50, 8).sum(1))
    assert FeatureSumRanker(env).predict(observation)[0].tolist() == list(sums.nlargest(3).index)
