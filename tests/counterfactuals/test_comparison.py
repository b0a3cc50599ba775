"""Answers on logs as platforms make them."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import popbias_gym
from docs.tables.what_if_platforms import Best, Shuffled
from popbias_gym.counterfactuals.stage import Stage
from popbias_gym.fitting import popularity_verdict


def test_no_slate_for_all_beats_a_personalised_ranker(ask, personalised):
    simulated, fitted = personalised
    rankers = {"random": Shuffled, "best": Best(simulated.quality()), "told": "myopic"}
    answer = ask(fitted, rankers, worlds=4)
    rates = answer.summary.set_index("ranker").click_rate
    assert rates["random"] == pytest.approx(simulated.random_click_rate(), rel=0.2)
    assert rates["best"] == pytest.approx(simulated.best_click_rate(), rel=0.2)
    assert rates["told"] > rates["logged"]
    assert answer.winner is None
    assert answer.sentence.startswith("The logged ranker had a higher click rate")


def test_users_who_seldom_return_do_not_flatter_other_rankers(ask, fit, platform):
    simulated = platform(tastes="segments", logger="personalised", n_rounds=4_000, n_users=3_000)
    rates = ask(fit(simulated.log, popularity=False), Shuffled, worlds=4).summary.click_rate
    assert rates.iloc[1] == pytest.approx(simulated.random_click_rate(), rel=0.2)


def test_personalised_slates_without_ids_name_no_winner(ask, personalised):
    simulated, _ = personalised
    log = simulated.log.drop(columns="user")
    answer = ask(log, Best(simulated.quality()), popularity=False, worlds=4)
    assert answer.winner is None
    assert "look personalised" in answer.sentence


@pytest.mark.parametrize("their_slates", ["personalised", "the same for all"])
def test_many_rounds_without_ids_name_no_winner_if_they_are_personalised(
    ask, personalised, their_slates
):
    log = personalised[0].log.astype({"user": "Int64"})
    is_anonymous = log["round"] % 3 == 0
    log.loc[is_anonymous, "user"] = pd.NA
    if their_slates == "the same for all":
        log.loc[is_anonymous, "item"] = log.position
    answer = ask(log, Shuffled, popularity=False, worlds=4)
    assert ("look personalised" in answer.sentence) == (their_slates == "personalised")


@pytest.mark.parametrize("known", ["nothing", "user", "propensity"])
def test_features_of_unshown_items_are_not_those_that_the_ranker_chose(ask, known):
    rng, shape = np.random.default_rng(0), (1_500, 12)
    users = rng.integers(30, size=(1_500, 1))
    match = 1.0 * (users % 4 == np.arange(12) % 4)
    explores = rng.random((1_500, 1)) < 0.15
    items = np.argsort(rng.random(shape) - match * ~explores)[:, :3]
    shown = np.take_along_axis(match, items, 1)
    chosen = (np.c_[2 * shown - 3, np.zeros(1_500)] + rng.gumbel(size=(1_500, 4))).argmax(1)
    rounds, places = np.indices(items.shape)
    columns = {"round": rounds, "position": places, "item": items, "match": shown}
    columns["selected"] = places == chosen[:, None]
    extra = {"user": users[rounds, 0], "propensity": 0.15 / 12 + 0.85 / 3 * shown}
    columns |= {name: values for name, values in extra.items() if name == known}
    log = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    answer = ask(log, Shuffled, features="match", popularity=False, tastes=False, worlds=4)
    odds = np.exp(2 * match[:, np.argsort(rng.random(12))[:3]] - 3).sum(1)
    assert answer.summary.click_rate[1] == pytest.approx(np.mean(odds / (1 + odds)), rel=0.15)
    assert any("'match'" in each for each in answer.caveats) == (known == "nothing")


def test_rankers_meet_only_the_items_in_stock(ask, platform, fixed):
    simulated = platform(stock=0.3, n_rounds=2_000)
    rankers = {"best": Best(simulated.quality()), "blind": fixed(0, 1, 2)}
    answer = ask(simulated.log, rankers, popularity=False, worlds=4)
    assert answer.summary.low[1] < simulated.best_click_rate() < answer.summary.high[1]
    assert answer.summary.click_rate[1] < 1.15 * simulated.best_click_rate()
    assert [text.split()[1] for text in answer.caveats if "not on offer" in text] == ["'blind'"]


def test_where_the_log_cannot_tell_a_winner_must_win_without_popularity_too(
    ask, fit, record, world, fixed, monkeypatch
):
    """All items are equal, so a fixed slate gains only if popularity is real."""
    monkeypatch.setattr(popularity_verdict, "_BY_EXPOSURE", np.inf)
    rules = {"cap": 1.5, "popularity_increment": 0.8, "popularity_half_life": 50}
    fit = partial(fit, record(world([-3.0] * 10, **rules), rounds=3_000), popularity_half_life=50)
    doubtful, sure = fit(), fit(time_effects=False, item_trends=False)
    assert (doubtful.verdict, sure.verdict) == ("unclear", "found")
    both, one = (ask(each, fixed(0, 1), worlds=8) for each in (doubtful, sure))
    assert (both.winner, one.winner) == (None, "Fixed")
    assert one.summary.gain[1] < both.summary.gain_high[1]


def test_a_fault_in_the_playing_itself_is_caught(ask, slates, fixed, monkeypatch):
    log, build = slates([2] * 1_500), Stage.__init__
    assert ask(log, fixed(5, 4), popularity=False, worlds=4).winner == "Fixed"

    def faulty(stage, *arguments):
        build(stage, *arguments)
        stage.rounds["level"] += 0.7

    monkeypatch.setattr(Stage, "__init__", faulty)
    assert ask(log, fixed(5, 4), popularity=False, worlds=4).winner is None


def test_counts_in_the_billions_keep_their_effect(ask):
    rng, views = np.random.default_rng(0), np.geomspace(1e6, 1e9, 6).round()
    items = rng.integers(6, size=1_000)
    selected = rng.logistic(size=1_000) < 0.5 * np.log(views[items] / 1e9)
    log = pd.DataFrame({"round": range(1_000), "item": items, "selected": selected})
    log["prior_selections"] = views[items] + log.groupby("item").selected.cumsum() - selected
    options = {"popularity_growth": "log", "popularity_half_life": None, "item_trends": False}
    answer = ask(log, "random", item_effects=False, worlds=4, **options)
    assert answer.summary.click_rate[1] == pytest.approx(selected.mean(), abs=0.03)


class AnySlate(popbias_gym.Ranker):
    def rank(self, context):
        return self.rng.permutation(self.problem.n_items)[: self.problem.slate_size]


@settings(max_examples=10, phases=[Phase.generate])
@given(
    sizes=st.lists(st.integers(1, 5), min_size=1, max_size=3),
    layout=st.sampled_from(["slates", "rows", "no positions", "only selections", "markets"]),
    timing=st.sampled_from(["none", "even", "pause", "daily"]),
    seed=st.integers(0, 99),
)
def test_random_slates_never_lose_clearly_to_random(ask, slates, sizes, layout, timing, seed):
    log = slates(np.resize([*sizes, 2], 400), seed)
    if timing != "none":
        hours = {"even": log["round"], "daily": log["round"] // 40 * 24}
        elapsed = hours.get(timing, log["round"] + 5_000 * (log["round"] >= 200))
        log["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(elapsed, "h")
    log = {
        "rows": log.drop(columns="round").assign(propensity=1 / 6),
        "no positions": log.drop(columns="position"),
        "only selections": log[log.groupby("round").selected.transform("any")],
        "markets": log.assign(market=log["round"] % 3),
    }.get(layout, log)
    row = ask(log, AnySlate, popularity_half_life=50, worlds=4).summary.iloc[1]
    # Half as wide again as a 95% interval, which chance alone would pass too often.
    assert abs(row.gain) < 1.5 * (row.gain_high - row.gain_low) / 2 < 0.2
