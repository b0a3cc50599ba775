import numpy as np
import pandas as pd
import pytest

import popbias_gym
from popbias_gym.counterfactuals.playing import play
from popbias_gym.counterfactuals.stage import Stage
from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.offers import Offers
from popbias_gym.fitting.repeats import earlier_showings, withholds_selected
from popbias_gym.fitting.result import model_of
from popbias_gym.fitting.slate_likelihood import LoggedSlates
from popbias_gym.fitting.timeline import Timeline

N_USERS, N_ITEMS = 150, 40


def simulate(knowledge=0.0, withholds=True, n_rounds=3_000, seed=0):
    """A log of slates of 3. `withholds` is the chance that a selected item is withheld."""
    rng, rows = np.random.default_rng(seed), []
    appeal = rng.normal(-3.5, 0.3, N_ITEMS)
    appeal = appeal + 2 * (np.arange(N_USERS)[:, None] % 4 == np.arange(N_ITEMS) % 4)
    chances, used = 1 / (1 + np.exp(-appeal)), np.zeros(appeal.shape, bool)
    for index, user in enumerate(rng.integers(N_USERS, size=n_rounds)):
        scores = knowledge * appeal[user] + rng.gumbel(size=N_ITEMS) - 99 * used[user]
        for position, item in enumerate(np.argsort(-scores)[:3]):
            selected = rng.random() < chances[user, item]
            used[user, item] = selected and rng.random() < withholds
            rows.append((index, user, item, position, selected))
    return pd.DataFrame(rows, columns=["round", "user", "item", "position", "selected"])


class First(popbias_gym.Ranker):
    def rank(self, context):
        scores = -np.arange(float(N_ITEMS))
        return popbias_gym.top_available(scores, 3, context.available)


@pytest.mark.parametrize("knowledge", [0, 2])
@pytest.mark.parametrize("withholds", [False, True])
def test_withholding_is_recognised(knowledge, withholds):
    log = simulate(knowledge, withholds, n_rounds=1_500)
    assert withholds_selected(read_slate_log(log)) == withholds
    assert not withholds_selected(read_slate_log(log.drop(columns="user")))


def test_users_who_leave_once_they_select_are_no_sign_of_it():
    log = simulate(withholds=False)
    rounds = log.groupby("round").agg({"user": "first", "selected": "max"})
    lives = rounds.groupby("user").selected.cumsum() - rounds.selected
    log["user"] += N_USERS * log["round"].map(lives)
    assert not withholds_selected(read_slate_log(log))


def test_showings_are_counted_by_market_and_known_user():
    columns = {"market": [0, 0, 0, 0, 0, 1], "user": ["a", "b", "a", None, None, "a"]}
    rounds = pd.DataFrame(columns).assign(round=range(6))
    log = pd.concat([rounds.assign(item=item, selected=1 - item) for item in (0, 1)])
    assert earlier_showings(read_slate_log(log))[::2].tolist() == [0, 0, 1, 0, 0, 0]


def test_a_slate_did_not_pass_over_what_was_withheld():
    table = simulate(n_rounds=1_500)
    timeline = Timeline(read_slate_log(table), "rounds")
    slates = LoggedSlates.of(timeline, Offers.of(timeline))
    rounds = table.groupby("round").agg({"user": "first", "selected": "sum"})
    used = rounds.groupby("user").selected.cumsum() - rounds.selected
    assert (slates.n_passed == N_ITEMS - 3 - used).all()


@pytest.fixture(scope="module")
def personalised(fit_quietly):
    return fit_quietly(simulate(knowledge=2), [], popularity=False)


def test_a_personalised_log_that_withholds_does_not_flatter_random_slates(personalised):
    answer = popbias_gym.what_if(personalised, "random", worlds=4, progress=False)
    truth = simulate().groupby("round").selected.max().mean()
    assert answer.summary.click_rate[1] == pytest.approx(truth, rel=0.2)
    assert not answer.check.differs.any()
    assert "cannot tell" in answer.sentence
    assert "withhold" in answer.sentence


def test_a_ranker_that_withholds_only_some_selected_items_is_noticed_too(fit_quietly):
    notes = " ".join(fit_quietly(simulate(2, withholds=0.5), [], popularity=False).notes)
    assert "shaped their later slates" in notes
    assert "not shown again" not in notes


def test_no_user_selects_an_item_twice_in_play(personalised):
    model = model_of(personalised)
    shown, _ = play(First, Stage(model.centre, model.offers, 0), 0)
    rows = pd.DataFrame({"user": np.repeat(model.timeline.log.users, 3), "item": shown["id"]})
    assert rows.duplicated().any()
    assert not rows[shown["selected"]].duplicated().any()


def test_earlier_showings_count_alike_in_the_fit_and_in_play(fit_quietly):
    model = model_of(fit_quietly(simulate(knowledge=0.7), [], popularity=False, tastes=False))
    centre = model.centre
    assert centre.model.weights[centre.model.design.familiarity] != 0
    shown, _ = play(None, Stage(centre, model.offers, 0), 0)
    assert (shown["id"] == model.timeline.log.items).all()
    assert shown["disposition"] == pytest.approx(centre.disposition, abs=1e-5)
