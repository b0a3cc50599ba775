import numpy as np
import pytest

from popbias_gym.counterfactuals.playing import perform, play
from popbias_gym.counterfactuals.stage import Stage
from popbias_gym.fitting.result import model_of


def stage_of(fitted):
    return Stage(model_of(fitted).centre, model_of(fitted).offers, 0)


def test_the_logged_slates_have_the_fit_s_dispositions(platform, fit):
    """Every term at once. Counts are held as logged, as they otherwise follow new selections."""
    kind = {"season": "wave", "trends": "waves", "tastes": "segments", "popularity": "fades"}
    log = platform(**kind, logger="personalised", n_items=12, n_rounds=1_500, n_users=20).log
    log[["price", "fame"]] = np.random.default_rng(0).random((len(log), 2))
    on = dict.fromkeys(("time_effects", "item_trends", "tastes", "ageing"), True)
    fitted = fit(log, ["price"], cap_features=["fame"], popularity_half_life="2d", **on)
    model = model_of(fitted)
    drawn = next(each for each in map(model.draw, range(50)) if each.model.increment)
    stage = Stage(drawn, model.offers, 0)
    stage.appeal = stage.appeal._replace(responds=False)
    shown, _ = play(None, stage, 0)
    assert (shown["id"] == model.timeline.log.items).all()
    assert shown["disposition"] == pytest.approx(drawn.disposition, abs=1e-5)


@pytest.mark.parametrize("choice", ["softmax", "position", "cascade"])
def test_selections_follow_their_chances_and_feed_the_counts(world, record, fit, choice):
    rules = {"choice": choice, "popularity_half_life": 40, "popularity_increment": 0.4}
    log = record(world(cap=2, rank_bias=[0, 0], **rules), rounds=300, markets=4)
    stage = stage_of(fit(log, choice=choice, popularity_half_life=40))
    imitation = perform(None, 8, stage)
    rate = imitation.selected.reshape(8, -1, 2).any(2).mean()
    assert rate == pytest.approx(imitation.values[:, 0].mean(), abs=0.015)
    assert imitation.selected.mean() == pytest.approx(log.selected.mean(), rel=0.06)

    counts, rounds = np.zeros(6), play(None, stage, 0)[0].reshape(-1, 2)[300:600]
    for rows in rounds:
        assert rows["recent"] == pytest.approx(counts[rows["id"]], abs=1e-9)
        counts *= 0.5 ** (1 / 40)
        counts[rows["id"]] += rows["selected"]


def test_a_conditional_log_s_rounds_stand_for_those_left_out(log, fit):
    kept = log[log.groupby(["market", "round"]).selected.transform("any")]
    imitation = perform(None, 4, stage_of(fit(kept, popularity=False)))
    assert imitation.values[:, 0] == pytest.approx(0.5, abs=0.01)
    assert imitation.selected.sum(1).mean() == pytest.approx(kept.selected.sum(), rel=0.04)


def test_the_logged_slate_supplies_what_a_ranker_leaves_open(platform, fit, fixed):
    log = platform(stock=0.7, n_items=10, n_rounds=1_500).log
    fitted = fit(log.query("position < 2 or round % 3 == 0"), popularity=False)
    stage = stage_of(fitted)
    shown, _ = play(lambda: fixed(9, 0), stage, 0)
    logged = model_of(fitted).timeline.log
    first, last = np.split(shown["id"], stage.starts[[1, -2]])[::2]
    assert first.tolist() == [0, *(x for x in logged.items[:3] if x != 0)][:3]
    assert last.tolist() == [9, *(x for x in logged.items[-2:] if x != 9)][:2]
