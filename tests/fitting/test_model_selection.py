import numpy as np
import pytest


def claims_popularity(fitted):
    return fitted.parameters.set_index("name").low["increment"] > 0


def test_the_choice_model_is_chosen_from_the_log_and_said(simulate_clicks, fitted, fit_quietly):
    position, cascade = (
        fit_quietly(simulate_clicks(choice=choice, rounds=1_000), [])
        for choice in ("position", "cascade")
    )
    for each, choice, reason in (
        (fitted, "softmax", "no round has several"),
        (position, "position", "there are several selections"),
        (cascade, "cascade", "clearly better than softmax"),
    ):
        assert each.choice == choice
        assert reason in str(each).replace("\n  ", " ")
        assert each.age_effect is None


def test_a_choice_model_that_cannot_describe_the_log_is_refused(simulate_clicks, fit_quietly, log):
    clicks = simulate_clicks(rounds=50)
    with pytest.raises(ValueError, match=r"softmax choice allows one.*choice='position'"):
        fit_quietly(clicks, [], choice="softmax")
    with pytest.raises(ValueError, match="softmax choice allows one"):
        fit_quietly(log, [], popularity=False).loss(clicks)
    with pytest.raises(ValueError, match="without positions, which choice='cascade' needs"):
        fit_quietly(clicks.drop(columns="position"), [], choice="cascade")


def test_a_cascade_ignores_what_follows_the_first_selection(simulate_clicks, fit_quietly):
    log = simulate_clicks(rounds=200)
    reached = log.groupby(["market", "round"]).selected.cumsum() == log.selected
    whole, cut = (
        fit_quietly(x, [], choice="cascade", popularity=False) for x in (log, log[reached])
    )
    assert whole.log_likelihood == pytest.approx(cut.log_likelihood)
    assert "otherwise ignored" in " ".join(whole.notes)


def novelty(age):
    return 3 * np.exp(-age / 100)


def test_ageing_does_not_pass_for_popularity(simulate_clicks, fit_quietly):
    log = simulate_clicks(n_items=30, markets=1, rounds=2_000, increment=0, ageing=novelty)
    off = {"ageing": False, "time_effects": False, "item_trends": False}
    assert claims_popularity(fit_quietly(log, [], popularity_half_life=30, **off))
    fitted = fit_quietly(log, [], popularity_half_life=30)
    assert not claims_popularity(fitted)
    assert "selected less as they age" in " ".join(fitted.notes)
    effect = fitted.age_effect
    assert np.corrcoef(effect, novelty(effect.index.to_numpy()))[0, 1] > 0.9
    assert fitted.loss(log) == pytest.approx(-fitted.log_likelihood / 2_000)


def test_popularity_is_still_found_among_items_that_age(simulate_clicks, fit_quietly):
    how = {"increment": 0.4, "cap": 2, "half_life": 30, "ageing": lambda age: 1 - age / 150}
    log = simulate_clicks(n_items=20, markets=3, rounds=1_000, **how)
    fitted = fit_quietly(log, [], popularity_half_life=30)
    increment = fitted.parameters.set_index("name").loc["increment"]
    assert fitted.age_effect is not None
    assert 0 < increment.low < 0.4 < increment.high < 1
