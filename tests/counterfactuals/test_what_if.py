import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import popbias_gym
from popbias_gym.counterfactuals import comparison
from popbias_gym.ranking.episode import run_episode


@pytest.fixture(scope="module")
def answer(ask, fitted, fixed):
    rankers = {
        "best": fixed(0, 1),
        "worst": fixed(5, 4),
        **{x: x for x in ("random", "popularity")},
    }
    return ask(fitted, rankers, worlds=10)


def test_intervals_hold_what_the_true_world_gives(answer, world, fixed, log):
    rows, true = answer.summary.set_index("ranker"), replace(world(), horizon=400)
    for label, slate in (("best", (0, 1)), ("worst", (5, 4))):
        episodes = [run_episode(fixed(*slate), true, seed) for seed in range(20)]
        rate = np.mean([each.selected.any(1) for each in episodes])
        assert rows.low[label] < rate < rows.high[label] < rows.low[label] + 0.15
    assert rows.click_rate["logged"] == pytest.approx(2 * log.selected.mean())
    assert rows.gain_low["random"] < 0 < rows.gain_high["random"]
    assert rows.welfare_high["worst"] < rows.welfare["logged"] < rows.welfare_low["best"]
    assert rows.gini["logged"] == pytest.approx(rows.gini["random"], abs=0.05)
    assert answer.sentence.startswith("Ranker 'best' would have raised the click rate from")
    assert answer.winner == "best"
    assert (type(answer), type(answer.fit)) == (popbias_gym.Answer, popbias_gym.Fit)
    assert not answer.check.differs.any()


def test_only_a_ranker_that_does_not_learn_gets_a_propensity_estimate(answer):
    rows = answer.summary.set_index("ranker")
    assert list(rows.index[rows.ips.notna()]) == ["best", "worst", "random"]
    assert rows.dr_low["best"] < rows.click_rate["best"] < rows.dr_high["best"]
    assert rows.ips["random"] == pytest.approx(rows.click_rate["logged"], abs=0.01)


def test_counts_beyond_the_log_are_warned_of(answer):
    assert [text.split()[1] for text in answer.caveats if "counts above" in text] == [
        "'best'",
        "'popularity'",
    ]


def test_a_fixed_ranker_s_items_may_be_better_than_the_log_shows(ask, fit, record, world, fixed):
    """It is compared with a learner that shows the same items, and so has no such allowance."""

    class Learner(fixed):
        def update(self, context, slate, selection):
            self.slate = (0, 1) if selection is None else (1, 0)

    log = record(world(np.linspace(-1, -3, 30), cap=0, rank_bias=[0, 0]), rounds=400)
    rankers = {"fixed": fixed(0, 1), "learner": Learner(0, 1)}
    rows = ask(fit(log, popularity=False, position_bias=False), rankers).summary.set_index("ranker")
    assert rows.click_rate["fixed"] == pytest.approx(rows.click_rate["learner"])
    assert rows.low["fixed"] == pytest.approx(rows.low["learner"])
    assert rows.high["fixed"] > rows.high["learner"] + 0.05


def test_an_estimate_promises_no_popularity_beyond_the_log(
    ask, fit, record, world, fixed, monkeypatch
):
    log = record(world([-2.5] * 12, cap=9, popularity_increment=0.08), rounds=500)
    fitted = fit(log, time_effects=False, item_trends=False)
    filtered = ask(fitted, fixed(0, 1), worlds=10).summary.iloc[1]
    monkeypatch.setattr(comparison, "_LEAST_KEPT", 1.0)
    unfiltered = ask(fitted, fixed(0, 1), worlds=10).summary.iloc[1]
    assert filtered.click_rate < unfiltered.click_rate - 0.03
    assert filtered.high == pytest.approx(unfiltered.high)


def test_every_keyword_of_fit_is_declared_with_its_type():
    own, fit = (inspect.signature(x).parameters for x in (popbias_gym.what_if, popbias_gym.fit))
    assert all(each.kind != each.VAR_KEYWORD for each in own.values())
    for name in list(fit)[1:]:
        assert own[name].annotation == fit[name].annotation
        assert own[name].default == ("fit" if name == "popularity_half_life" else fit[name].default)


def test_a_log_of_equal_items_cannot_tell(ask, record, world, fixed):
    log = record(world([-3.0] * 20, cap=0), rounds=600)
    luckiest = fixed(*log.groupby("item").selected.mean().nlargest(2).index)
    answer = ask(log, [luckiest, "quality"], popularity_half_life=None, worlds=10)
    assert (
        answer.sentence == "The log cannot tell whether 'Fixed' would have beaten the logged one."
    )
    caveats = " ".join(answer.caveats)
    assert "'Fixed' gives 100% of its showings to items that the log showed too seldom" in caveats
    assert "'quality' is given each drawn world's truth" in caveats


def test_the_names_of_items_change_nothing_beyond_the_interval(ask, log):
    short = log[log.market < 2]
    first, second = (
        ask(each, "dynamic-qp", popularity_half_life=None).summary.iloc[1]
        for each in (short, short.assign(item=(short.item * 5 + 2) % 7))
    )
    assert first.low < second.click_rate < first.high
    assert second.low < first.click_rate < second.high


def test_a_model_that_misses_a_drift_gives_no_lead(ask, record, world, fixed):
    early, late = (record(world(cap=0, intercept=shift), rounds=600) for shift in (-1.5, 1))
    log = pd.concat([early, late.assign(round=late["round"] + 600)])
    with pytest.warns(popbias_gym.DataWarning, match="do not reproduce selections a round"):
        answer = popbias_gym.what_if(log, fixed(0, 1), popularity=False, worlds=6, progress=False)
    assert answer.summary.gain_low[1] > 0
    assert answer.sentence.endswith("as the fitted model fails to reproduce it.")


def test_positions_that_an_item_never_had_are_warned_of(ask, log, fixed):
    on_top = log.query("item == 0 and position == 0")[["market", "round"]]
    kept = log[~pd.MultiIndex.from_frame(log[on_top.columns]).isin(list(map(tuple, on_top.values)))]
    kept = kept.assign(propensity=np.where((kept.position == 0) | (kept.item == 0), 0.2, 0.16))
    answer = ask(kept, {"up": fixed(0, 1), "down": fixed(1, 0)}, popularity=False, worlds=4)
    assert [text.split()[1] for text in answer.caveats if "in positions" in text] == ["'up'"]
    assert answer.summary.ips.notna().tolist() == [False, False, True]


def test_a_recommender_is_told_that_users_are_alike(ask, log):
    answer = ask(log[log.market == 0], "ease", popularity=False, worlds=4)
    assert "no tastes to learn" in answer.caveats[-1]


def test_a_conditional_log_keeps_its_pace_and_says_that_the_rate_is_assumed(ask, log, fixed):
    kept = log[log.groupby(["market", "round"]).selected.transform("any")]
    answer = ask(kept, [fixed(0, 1), "random"], popularity_half_life=None)
    random = answer.summary.iloc[2]
    assert "from an assumed 50.0%" in answer.sentence
    assert random.gain_low < 0 < random.gain_high
    assert int(answer.notes[0].split()[3].replace(",", "")) == pytest.approx(
        2 * log.selected.sum(), rel=0.05
    )
    assert answer.summary.ips.isna().all()


def test_counts_that_ignore_the_log_s_selections_give_no_lead(ask, record, world):
    log = record(world(cap=0), rounds=800)
    labelled = (np.random.default_rng(0).random(len(log)) < 0.2 + 0.4 * log.selected).astype(int)
    answer = ask(log.assign(prior_selections=labelled), "random", popularity_half_life=None)
    assert answer.sentence.endswith("as its counts do not follow its own selections.")


def test_a_failing_ranker_costs_only_its_row(ask, log, fixed):
    rankers = {"bad": fixed(1, 1), "good": fixed(0, 1)}
    answer = ask(log[log.market == 0], rankers, popularity=False, worlds=4)
    assert "repeats an item" in answer.failures["bad"]
    assert answer.summary.click_rate.isna().tolist() == [False, True, False]
    assert "'bad' failed in round 1" in str(answer)


def test_one_seed_gives_one_answer(ask, fit, log):
    fitted = fit(log[log.market == 0])
    first, again, other = (ask(fitted, "popularity", worlds=4, seed=s).summary for s in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert first.click_rate[1] != other.click_rate[1]


@settings(max_examples=8)
@given(
    st.lists(st.dictionaries(st.integers(0, 4), st.booleans(), min_size=1), min_size=1, max_size=9),
    st.sampled_from(
        [{}, {"item_effects": False}, {"popularity_cap": False}, {"choice": "cascade"}]
    ),
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_log_gets_ordered_intervals(ask, rounds, options):
    rows = [
        (index, index % 2, place, *pair, 0.5)
        for index, slate in enumerate([{0: True, 1: False}, *rounds])
        for place, pair in enumerate(slate.items())
    ]
    names = ["round", "market", "position", "item", "selected", "propensity"]
    found = ask(pd.DataFrame(rows, columns=names), "random", worlds=4, **options).summary
    assert found.click_rate.between(found.low, found.high).all()
    assert found.gini.between(found.gini_low, found.gini_high).all()
    assert found.gain_low[1] <= found.gain[1] <= found.gain_high[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rankers": {"logged": "random"}}, "kept for the log's own ranker"),
        ({"worlds": 1}, "worlds"),
        ({"l2": 1}, "cannot take effect on a finished fit"),
    ],
)
def test_bad_options_are_refused(ask, fitted, options, message):
    with pytest.raises(ValueError, match=message):
        ask(fitted, **options)
