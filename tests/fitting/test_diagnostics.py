import numpy as np
import pandas as pd
import pytest

import popbias_gym
from popbias_gym.data.messages import DataWarning


def fit_with_caveat(log, caveat, features=("price",), **options):
    """The fit, and the groups of parameters that have no finite standard error."""
    with pytest.warns(DataWarning) as caught:
        fitted = popbias_gym.fit(log, features, **options)
    assert any(caveat in text for text in fitted.caveats), fitted.caveats
    assert any(caveat in str(warning.message) for warning in caught)
    table = fitted.parameters
    names = table.group.mask(table.group.isin(["popularity", "feature"]), table.name)
    return fitted, set(names[np.isinf(table.std_error)])


def test_a_sound_log_has_no_caveat(fitted):
    assert fitted.caveats == []
    assert np.isfinite(fitted.parameters.std_error).all()


@pytest.mark.parametrize("dropped", [[], ["position"]])
def test_always_sorted_by_count(simulate, dropped):
    log = simulate(n_items=3, order=lambda counts: np.argsort(-counts)).drop(columns=dropped)
    _, unknown = fit_with_caveat(log, "always sorted by count")
    assert unknown >= {"increment", "cap", "position"} - set(dropped)
    assert "price" not in unknown


@pytest.mark.parametrize("l2", [0, 1])
def test_items_that_keep_their_positions(simulate, l2):
    log = simulate(order=lambda _: np.array([2, 0, 7]))
    fitted, unknown = fit_with_caveat(log, "separate position bias from item effects", l2=l2)
    assert unknown >= {"position", "item"}
    assert "price" not in unknown
    assert fitted.position_bias[1:].isna().all() == (l2 == 0)


def test_one_position_is_said(simulate, fit_quietly):
    fitted = fit_quietly(simulate(rank_bias=[0.0], markets=1))
    assert any("no variation in position" in note for note in fitted.notes)


def test_saturated_before_the_log_began(simulate):
    late = simulate(increment=0.6).query("round > 300")
    for counts in ({}, {"prior_selections": late.seen}):
        _, unknown = fit_with_caveat(late.assign(**counts), "saturated from the start")
        assert unknown >= {"increment", "cap"}
        assert ("level" in unknown) == bool(counts)
        assert "price" not in unknown


def test_saturated_by_the_first_selection(simulate):
    log = simulate(increment=5, cap=2, markets=20, rounds=60)
    fitted, unknown = fit_with_caveat(log, "saturated from their first selection")
    assert unknown == {"increment"}
    assert fitted.popularity_cap == pytest.approx(2, abs=0.3)


def test_a_cap_that_is_never_reached(simulate):
    log = simulate(increment=0.02, cap=100, markets=8)
    fitted, unknown = fit_with_caveat(log, "cap has only a lower bound")
    assert unknown == {"cap"}
    assert fitted.popularity_increment == pytest.approx(0.02, abs=0.006)


def test_no_market_shows_counts(log):
    fit_with_caveat(log, "cannot measure popularity", markets_without_popularity=[0, 1, 2])


def test_a_feature_fixed_for_each_item_leaves_quality_known(log, fitted):
    sized = log.assign(size=log.item**2)
    other, unknown = fit_with_caveat(sized, "'size' from item effects", ["price", "size"])
    assert unknown == {"size", "item", "level"}
    assert np.isnan(other.coefficients["size"])
    pd.testing.assert_frame_equal(other.items, fitted.items, atol=1e-3)


def test_features_that_repeat_each_other(log):
    repeated = log.assign(cents=100 * log.price)
    _, unknown = fit_with_caveat(repeated, "'price' from 'cents'", ["price", "cents", "fame"])
    assert unknown == {"price", "cents"}


def test_a_feature_that_cannot_sway_a_conditional_choice(conditional_log):
    log = conditional_log.assign(age=conditional_log["round"])
    assert fit_with_caveat(log, "cannot measure 'age'", ["age"])[1] == {"age"}


def test_a_feature_that_gives_the_selection_away(log):
    leaky = log.assign(paid=log.selected & (log["round"] % 9 == 0))
    assert "paid" in fit_with_caveat(leaky, "predicts the selections perfectly", ["paid"])[1]


def test_items_that_never_meet(conditional_log):
    log = conditional_log.assign(item=conditional_log.item + 10 * conditional_log.market)
    assert "item" in fit_with_caveat(log, "cannot compare all items")[1]


def test_items_never_or_always_selected_stay_finite(log, fitted):
    extra = {"market": 7, "round": range(20), "position": 0, "price": 0.0}
    rare = pd.DataFrame(extra | {"item": ["dud", "hit"] * 10, "selected": [False, True] * 10})
    other, _ = fit_with_caveat(pd.concat([log, rare]), "1 item never selected when shown ('dud')")
    dud, hit = (other.items.set_index("item").loc[name] for name in ("dud", "hit"))
    assert -np.inf == dud.low < dud.quality < 0 < hit.quality < hit.high == np.inf
    assert other.item_effects[:8].to_numpy() == pytest.approx(fitted.item_effects, abs=0.02)


def test_a_control_group_separates_position_from_a_label_on_the_top_item():
    rng = np.random.default_rng(0)
    rounds, positions = np.indices((2_000, 2))
    labelled = (rounds < 1_000) & (positions == 0)
    utility = 0.5 * labelled - 0.2 * positions + rng.gumbel(size=rounds.shape)
    table = {
        "round": rounds % 1_000,
        "market": rounds // 1_000,
        "position": positions,
        "item": rng.random((2_000, 4)).argsort(1)[:, :2],
        "selected": utility == utility.max(1, keepdims=True),
        "prior_selections": 1 * labelled,
    }
    log = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    options = {"markets_without_popularity": [1], "item_effects": False}
    fitted, unknown = fit_with_caveat(log, "cap has only a lower bound", [], **options)
    assert unknown == {"cap"}
    # The difference of two log-odds, and its standard error.
    cells = log.query("position == 0").groupby(["market", "selected"]).size()
    increment = fitted.parameters.set_index("name").loc["increment"]
    assert increment.estimate == pytest.approx(np.log(cells) @ [-1, 1, 1, -1], abs=1e-3)
    assert increment.std_error == pytest.approx(np.sqrt((1 / cells).sum()), rel=0.02)
