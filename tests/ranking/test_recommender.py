"""The base class and its log."""

import copy
from collections import Counter

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from popbias_gym import (
    Context,
    PopularityBiasEnv,
    Recommender,
    benchmark,
    make_world,
    top_available,
)
from popbias_gym.ranking.episode import RankerError, run_episode
from popbias_gym.ranking.recommender import checked_scores, top_with_random_ties

SMALL = {"scenario": "returning", "n_users": 12, "n_items": 30, "slate_size": 4, "intercept": -1}


class MostSelected(Recommender):
    refit_every = 10

    def fit(self, log):
        self.log = log
        self.fitted_after = [*getattr(self, "fitted_after", []), int(log.round.max())]

    def score(self, user):
        return self.log.selections.sum(0)


def problem_of(**keywords):
    return make_world(**{**SMALL, "history": "none", **keywords}).problem


def context_of(user, counts=0):
    empty = np.empty((30, 0), np.float32)
    return Context(empty, empty, np.zeros(30, np.float32) + counts, user=user)


def test_the_log_is_the_history_and_then_all_that_was_shown():
    ranker = MostSelected()
    episode = run_episode(ranker, make_world(**SMALL, horizon=35), 0)
    log, history = ranker.current_log(), episode.history
    assert ranker.fitted_after == [0, 10, 20, 30]
    assert log.user.tolist() == [*history.user, *episode.user.repeat(4)]
    assert log.item.tolist() == [*history.item, *episode.slate.ravel()]
    assert log.selected.tolist() == [*history.selected, *episode.selected.ravel()]
    assert episode.selected.sum(1).max() > 1
    np.testing.assert_allclose(log.examination, 1 / np.log2(log.position + 2), rtol=1e-6)
    for row in log.frame.itertuples():
        earlier = log.selected & (log.item == row.item) & (log.round < row.round)
        assert row.count == earlier.sum()
    table = np.zeros((12, 30))
    np.add.at(table, (log.user, log.item), log.selected)
    assert (log.selections.toarray() == table).all()
    assert list(log.frame) == "round user item position selected examination count".split()  # noqa: SIM905
    with pytest.raises(ValueError, match="read-only"):
        log.item[0] = 1


@pytest.mark.parametrize(
    ("keywords", "examination"),
    [
        ({"choice": "cascade"}, [1, 1, 0, 0]),
        ({"choice": "softmax", "rank_bias": np.log([4, 2, 1, 1])}, [1, 0.5, 0.25, 0.25]),
    ],
)
def test_examination_follows_the_choice_model(keywords, examination):
    ranker = MostSelected(problem_of(**keywords))
    ranker.update(context_of(0), np.array([5, 6, 7, 8]), 6)
    np.testing.assert_allclose(ranker.current_log().examination, examination)


def test_updates_of_one_round_are_joined_and_those_of_two_are_not():
    ranker, slate = MostSelected(problem_of()), np.array([5, 6, 7, 8])
    for counts, selection in [(0, 5), (0, 7), (1, 8), (2, None), (2, None)]:
        ranker.update(context_of(3, counts), slate, selection)
    selected = ranker.current_log().selected.reshape(-1, 4).astype(int).tolist()
    assert selected == [[1, 0, 1, 0], [0, 0, 0, 1], [0] * 4, [0] * 4]


def test_nothing_is_fitted_before_the_first_selection():
    ranker = MostSelected(problem_of())
    assert len({tuple(ranker.rank(context_of(0))) for _ in range(5)}) == 5
    ranker.update(context_of(0), np.array([5, 6, 7, 8]), 6)
    assert ranker.rank(context_of(1, 1))[0] == 6
    assert ranker.fitted_after == [1]


def test_predict_and_a_loop_of_ones_own_agree():
    env = PopularityBiasEnv(**SMALL, horizon=40)
    predicting, direct = MostSelected(env), MostSelected(env)
    observation, _ = env.reset(seed=0)
    direct.warm_start(env.history)
    for _ in range(40):
        context = Context.from_observation(observation)
        slate = direct.rank(context)
        assert predicting.predict(observation)[0].tolist() == slate.tolist()
        observation = env.step(slate)[0]
        direct.update_round(context, slate, observation["selected"].astype(bool))
    assert copy.deepcopy(direct).current_log().frame.equals(direct.current_log().frame)


def test_predict_serves_a_batch_of_envs():
    envs = gym.make_vec("PopularityBias-v0", 2, **SMALL)
    ranker, (observation, _) = MostSelected(envs), envs.reset(seed=[0, 1])
    for _ in range(5):
        slates = ranker.predict(observation)[0]
        assert np.take_along_axis(observation["available"], slates, 1).all()
        observation = envs.step(slates)[0]
    assert len(ranker.current_log()) == (12 + 4) * 4


@given(st.lists(st.tuples(st.sampled_from([-np.inf, 0, 1, 2, np.inf]), st.booleans()), min_size=3))
def test_the_best_available_come_first(items):
    scores, available = (np.array(column) for column in zip(*items, strict=True))
    slate = top_with_random_ties(scores.astype(float), 3, available, np.random.default_rng(0))
    best = sorted(scores[available], reverse=True)[:3]
    assert len(set(slate)) == 3
    assert available[slate[: len(best)]].all()
    assert scores[slate[: len(best)]].tolist() == best


def test_every_order_of_tied_items_is_equally_likely():
    rng, scores = np.random.default_rng(0), np.array([0.0, 0, 1, 0, 0])
    slates = Counter(tuple(top_with_random_ties(scores, 3, None, rng)) for _ in range(1200))
    assert len(slates) == 12
    assert chisquare(list(slates.values())).pvalue > 0.01


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (np.zeros(29), r"shape \(29,\); return a number for each of the 30 items"),
        (np.where(np.arange(30) == 7, np.nan, 0), "NaN for item 7"),
        (None, "returned None"),
        (["a"] * 30, "returned list of"),
        ([[1], [1, 2]], "returned list of"),
    ],
)
def test_bad_scores_are_named(scores, message):
    bad = type("Bad", (MostSelected,), {"score": lambda self, user: scores})
    with pytest.raises(RankerError, match=rf"round 1: .*Bad.score\(\d+\) .*{message}"):
        run_episode(bad(), make_world(**SMALL, horizon=5), 0)


def test_the_other_runs_finish():
    bad = type("Bad", (MostSelected,), {"score": lambda self, user: [1]})
    with pytest.warns(UserWarning, match="Bad"):
        results = benchmark([bad, MostSelected], **SMALL, horizon=5, seeds=2, progress=False)
    assert len(results.failures) == 2
    assert results.runs.query("ranker == 'MostSelected'")["regret"].notna().sum() == 2


@pytest.mark.parametrize(
    ("user", "slate", "selection", "message"),
    [
        (12, [0, 1, 2, 3], None, "user 12 is unknown; user ids run from 0 to 11"),
        (-1, [0, 1, 2, 3], None, "user -1 is unknown"),
        (None, [0, 1, 2, 3], None, "names no user"),
        (0, [0, 1, 2, 30], None, "30, which is out of range"),
        (0, [0, 1, 2, 3], 9, "selection=9 is not in the slate"),
    ],
)
def test_a_bad_update_changes_nothing(user, slate, selection, message):
    ranker = MostSelected(problem_of())
    with pytest.raises(ValueError, match=message):
        ranker.update(context_of(user), np.array(slate), selection)
    assert len(ranker.current_log()) == 0


def test_a_world_without_ids_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match='observe="ids"'):
        MostSelected(PopularityBiasEnv())
    with pytest.raises(ValueError, match="refit_every=0"):
        MostSelected(refit_every=0)


@pytest.mark.parametrize("hook", ["reset", "warm_start", "update", "update_round"])
def test_an_override_need_not_call_super(hook):
    calls = []
    forgetful = type("Own", (MostSelected,), {hook: lambda *arguments: calls.append(1)})()
    usual, world = MostSelected(), make_world(**SMALL, horizon=15)
    for ranker in (forgetful, forgetful, usual):
        run_episode(ranker, world, 0)
    assert calls
    assert forgetful.current_log().frame.equals(usual.current_log().frame)


def test_rounds_with_equal_faded_counts_stay_apart():
    ranker = MostSelected(problem_of())
    for counts in range(3):
        context = context_of(0, counts)._replace(recent_selections=np.ones(30, np.float32))
        ranker.update(context, np.array([5, 6, 7, 8]), 5)
    assert ranker.current_log().selection_counts[5] == 3


def test_the_best_item_takes_the_most_examined_position():
    by_id = type("ById", (MostSelected,), {"score": lambda self, user: -np.arange(30)})
    ranker = by_id(problem_of(examination=[0.1, 0.3, 1, 0.2]))
    ranker.update(context_of(0), np.array([5, 6, 7, 8]), 5)
    assert ranker.rank(context_of(0)).tolist() == [3, 1, 0, 2]
    assert ranker.rank(context_of(0)._replace(available=np.arange(30) > 27))[:2].tolist() == [
        29,
        28,
    ]


@given(st.permutations(range(30)))
def test_labelled_scores_are_matched_to_items_by_id(order):
    series = pd.Series(np.array(order) / 2, index=order)
    for scores in (series, series.astype("Float64"), series.to_frame().T):
        ranker = type("Own", (MostSelected,), {"score": lambda *_, own=scores: own})(problem_of())
        assert checked_scores(ranker, 0).tolist() == (np.arange(30) / 2).tolist()
    assert top_available(series, 3).tolist() == [29, 28, 27]


def test_a_masked_score_goes_last():
    scores = np.ma.array([5, 1, 9, 3], mask=[0, 0, 1, 0])
    assert top_available(scores, 4).tolist() == [0, 3, 1, 2]


@pytest.mark.parametrize("index", [range(1, 31), [0, *range(29)], list("abc") * 10, [3, 7]])
def test_labels_that_are_not_the_item_ids_are_refused(index):
    bad = type("Bad", (MostSelected,), {"score": lambda *_: pd.Series(1.0, index=index)})
    with pytest.raises(ValueError, match=r"Bad.score\(0\) is a Series .* use .reindex"):
        checked_scores(bad(problem_of()), 0)
