import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import popbias_gym
from popbias_gym.data.messages import DataWarning
from popbias_gym.fitting import design, popularity_search


def best_at_knot(log, knot, l2=0.0):
    """The largest penalised log-likelihood at one knot, and its weights, by SciPy alone."""
    items, positions = np.eye(8)[log.item], np.eye(3)[log.position, 1:]
    ramp = np.minimum(log.seen / knot, 1)
    x = np.column_stack([items, log.price, positions, ramp, np.ones(len(log))]).reshape(-1, 3, 13)
    y, penalty = log.selected.to_numpy().reshape(-1, 3), l2 * (np.arange(13) < 9)

    def loss(weights):
        disposition = x @ weights
        totals = np.logaddexp(0, special.logsumexp(disposition, axis=1))
        errors = np.exp(disposition - totals[:, None]) - y
        value = totals.sum() - disposition[y].sum() + penalty @ weights**2 / 2
        return value, np.tensordot(errors, x, 2) + penalty * weights

    found = optimize.minimize(loss, np.zeros(13), jac=True)
    return -found.fun, found.x


@pytest.mark.parametrize("l2", [0.0, 3.0])
def test_estimates_match_scipy(log, l2):
    fitted = popbias_gym.fit(log, ["price"], l2=l2)
    value, weights = best_at_knot(log, fitted.popularity_cap / fitted.popularity_increment, l2)
    assert fitted.log_likelihood == pytest.approx(
        value + l2 * (weights[:9] ** 2).sum() / 2, abs=1e-3
    )
    assert fitted.item_effects.to_numpy() == pytest.approx(
        weights[:8] - weights[:8].mean(), abs=1e-4
    )
    found = [fitted.coefficients["price"], *fitted.position_bias[1:], fitted.popularity_cap]
    assert found == pytest.approx(weights[8:12], abs=1e-4)
    level = fitted.parameters.query("group == 'level'").estimate.item()
    assert level == pytest.approx(weights[12] + weights[:8].mean(), abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_no_knot_beats_the_search(simulate, fit_quietly, seed):
    log = simulate(seed, markets=2, rounds=150, cap=0.8)
    best = max(best_at_knot(log, knot)[0] for knot in np.arange(1, log.seen.max() + 0.5, 0.5))
    assert fit_quietly(log).log_likelihood > best - 0.02


def test_modechoice_gives_the_published_values(real_data):
    log = pd.read_csv(real_data / "modechoice" / "modechoice.csv", sep=";")
    fitted = popbias_gym.fit(
        log.assign(hinc_air=log.hinc * (log["mode"] == 1)),
        features=["gc", "ttme", "hinc_air"],
        popularity=False,
        columns={"round": "individual", "item": "mode", "selected": "choice"},
    )
    assert fitted.conditional
    assert fitted.log_likelihood == pytest.approx(-199.128, abs=5e-4)
    assert list(fitted.coefficients) == pytest.approx([-0.01550, -0.09612, 0.01329], abs=1e-5)
    constants = fitted.item_effects - fitted.item_effects["4"]
    assert list(constants) == pytest.approx([5.207, 3.869, 3.163, 0], abs=5e-4)


def test_one_item_a_round_gives_log_odds_in_closed_form():
    selected = [1] * 30 + [0] * 70 + [1] * 60 + [0] * 40
    log = pd.DataFrame(
        {"round": range(200), "item": np.repeat(["a", "b"], 100), "selected": selected}
    )
    effect = popbias_gym.fit(log, popularity=False).parameters.set_index("name").loc["b"]
    assert effect.estimate == pytest.approx((special.logit(0.6) - special.logit(0.3)) / 2, abs=1e-5)
    assert effect.std_error == pytest.approx(np.sqrt(1 / 21 + 1 / 24) / 2, rel=1e-4)


def test_slates_of_any_size_with_nothing_to_fit_are_uniform_choices(conditional_log):
    log = conditional_log.query("selected or item < 5")
    off = {"popularity": False, "item_effects": False, "position_bias": False}
    fitted = popbias_gym.fit(log, **off)
    assert fitted.log_likelihood == pytest.approx(
        -np.log(log.groupby(["market", "round"]).size()).sum()
    )
    assert fitted.parameters.empty
    assert "conditional on selecting" in str(fitted)


@pytest.mark.parametrize(
    ("option", "gone"),
    [
        ("popularity", {"increment", "cap"}),
        ("popularity_cap", {"cap"}),
        ("position_bias", {"1", "2"}),
        ("item_effects", set("01234567")),
    ],
)
def test_each_group_can_be_switched_off(log, fitted, fit_quietly, option, gone):
    less = fit_quietly(log, **{option: False})
    before, after = (
        set(zip(f.parameters.group, f.parameters.name, strict=True)) for f in (fitted, less)
    )
    assert {name for _, name in before - after} == gone
    assert less.log_likelihood < fitted.log_likelihood - 3


def test_long_lists_get_one_decay(simulate, fit_quietly):
    bias = -0.7 * np.log1p(np.arange(12))
    fitted = fit_quietly(simulate(n_items=12, rank_bias=bias, markets=2), popularity=False)
    decay = fitted.parameters.set_index("name").loc["decay"]
    assert decay.low < 0.7 < decay.high < decay.low + 0.3
    assert fitted.position_bias.to_numpy() == pytest.approx(bias * decay.estimate / 0.7)


def test_rounds_without_positions_do_not_blur_the_others(log, fit_quietly):
    with pytest.warns(DataWarning, match="no positions in 500 rounds"):
        mixed = popbias_gym.fit(log.assign(position=log.position.where(log.market > 0)), ["price"])
    assert list(mixed.position_bias) == pytest.approx(
        list(fit_quietly(log.query("market > 0")).position_bias), abs=0.02
    )


def test_a_cap_may_depend_on_features(simulate, fit_quietly):
    log = simulate(cap=lambda fame: 0.2 + 2 * fame, markets=5)
    fitted = fit_quietly(log, cap_features=["fame"])
    table = fitted.parameters.set_index("name")
    for name, truth in {"fame": 2, "cap": 1.2, "increment": 0.08}.items():
        assert table.low[name] < truth < table.high[name] < 2 * truth
    assert fitted.cap_coefficients["fame"] == table.estimate["fame"]
    assert fitted.log_likelihood > fit_quietly(log).log_likelihood + 20


def test_markets_without_popularity_count_for_nothing(log, simulate, fit_quietly):
    both = pd.concat([log, simulate(1, markets=1, cap=0).assign(market=9)])
    marked = fit_quietly(both, markets_without_popularity=[9])
    given = fit_quietly(both.assign(prior_selections=both.seen * (both.market != 9)))
    assert marked.log_likelihood == pytest.approx(given.log_likelihood)
    assert marked.log_likelihood > fit_quietly(both).log_likelihood + 10


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e12, 0), (1, 1e6)])
def test_the_units_of_a_feature_do_not_matter(log, fitted, scale, shift):
    other = popbias_gym.fit(log.assign(price=log.price * scale + shift), ["price"])
    assert other.log_likelihood == pytest.approx(fitted.log_likelihood)
    assert other.coefficients["price"] * scale == pytest.approx(fitted.coefficients["price"])


def test_the_rarest_items_of_a_large_catalogue_share_an_effect(log, fit_quietly, monkeypatch):
    monkeypatch.setattr(design, "MAX_ITEM_EFFECTS", 5)
    fitted = fit_quietly(log)
    rarest = log.item.value_counts().index[5:].astype(str)
    assert fitted.item_effects[rarest].nunique() == 1
    assert fitted.item_effects.nunique() == 6
    assert any("the other 3 share one" in note for note in fitted.notes)
    assert fitted.world.n_items == 8


def test_the_shortcuts_for_large_logs_change_little(log, fitted, fit_quietly, monkeypatch):
    expected = fitted.held_out.loss
    monkeypatch.setattr(popularity_search, "_MANY_ROWS", 0)
    quick = fit_quietly(log)
    pd.testing.assert_frame_equal(quick.parameters, fitted.parameters, atol=0.01)
    assert quick.held_out.loss == pytest.approx(expected, abs=0.003)


def test_loss_scores_another_log(log, conditional_log, fitted, fit_quietly):
    assert fitted.loss(log) == pytest.approx(-fitted.log_likelihood / 1500)
    assert fitted.loss(log) < fitted.loss(log.assign(item=log.item + 100)) < np.log(4)
    conditional = fit_quietly(conditional_log)
    assert conditional.loss(log) == pytest.approx(conditional.loss(conditional_log))
    with pytest.raises(ValueError, match="no positions, but the fit has"):
        fitted.loss(log.drop(columns="position"))


def test_popularity_lowers_the_held_out_loss_only_where_there_is_some(simulate, fit_quietly):
    biased, fair = (
        fit_quietly(simulate(markets=8, rounds=250, cap=cap)).held_out for cap in (2, 0)
    )
    assert biased.n_rounds == 400
    assert biased.loss_without_popularity - biased.loss > 2 * biased.std_error
    assert fair.loss_without_popularity - fair.loss < 0.005


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": -1}, "l2=-1 is outside its limits"),
        ({"popularity": "no"}, "neither True nor False"),
        ({"position_bias": "logs"}, "did you mean 'log'"),
        ({"features": ["cost"]}, "no column 'cost'"),
        ({"features": ["price", "price"]}, "twice"),
        ({"features": [3]}, "names of columns"),
        ({"features": [f"x{j}" for j in range(501)]}, "over the limit of 500"),
        ({"cap_features": ["fame"], "popularity": False}, "cannot take effect"),
        ({"choice": "positon"}, "did you mean 'position'"),
        ({"choice": "cascade", "position_bias": "log"}, "cannot take effect in a cascade"),
        ({"popularity_growth": "sqrt"}, "unknown popularity_growth"),
        ({"popularity_half_life": 9, "popularity": False}, "cannot take effect"),
        ({"popularity_half_life": "6h"}, "has no times"),
        ({"position_bias": "log", "columns": {"position": None}}, "has no positions"),
    ],
)
def test_bad_options_are_refused(log, options, message):
    with pytest.raises(ValueError, match=message):
        popbias_gym.fit(log, **options)


def test_a_notebook_shows_the_estimates_and_keeps_ids_as_text(log, fit_quietly):
    fitted = fit_quietly(log.assign(item="<i>" + log.item.astype(str)), ["price", "seen"])
    shown = fitted._repr_html_()
    assert f"<td>{fitted.coefficients['price']:.4g}</td>" in shown
    assert "&lt;i&gt;7" in shown
    assert "<i>" not in shown


def test_a_log_with_no_choice_in_it_is_refused(log):
    with pytest.raises(ValueError, match="no selection"):
        popbias_gym.fit(log.assign(selected=0))
    with pytest.raises(ValueError, match="only selected rows"):
        popbias_gym.fit(log.query("selected"))


_ROUND = st.tuples(st.permutations(range(4)), st.integers(1, 4), st.integers(0, 4))


@settings(max_examples=60)
@given(st.lists(_ROUND, max_size=30), st.booleans(), st.booleans(), st.sampled_from([0, 1e-4, 1]))
def test_any_small_log_gives_a_usable_fit(fit_quietly, rounds, item_effects, capped, l2):
    rows = [
        (index, item, place == chosen, place, (index * item) % 3, item % 2)
        for index, (items, size, chosen) in enumerate([((0, 1), 2, 0), *rounds])
        for place, item in enumerate(items[:size])
    ]
    log = pd.DataFrame(rows, columns=["round", "item", "selected", "position", "price", "odd"])
    fitted = fit_quietly(log, item_effects=item_effects, cap_features=["odd"] * capped, l2=l2)
    sizes = log.groupby("round").size() + (not fitted.conditional)
    assert -np.log(sizes).sum() - 1e-3 <= fitted.log_likelihood <= 0
    table = fitted.parameters
    assert not table[["low", "high", "std_error"]].isna().any(axis=None)
    assert not ((table.estimate < table.low) | (table.estimate > table.high)).any()
    assert np.isfinite(fitted.world.item_quality).all()
    assert fitted.held_out is None or np.isfinite(fitted.held_out).all()


def test_a_text_feature_is_fitted_as_its_indicators(log, fit_quietly):
    shelf = np.select([log.price < -1, log.price > 1], ["cheap", "dear"], "usual")
    text = log.assign(shelf=shelf)
    coded = log.assign(cheap=shelf == "cheap", dear=shelf == "dear")
    one = fit_quietly(text, ["shelf"], popularity=False)
    other = fit_quietly(coded, ["cheap", "dear"], popularity=False)
    assert list(one.coefficients.index) == ["shelf=cheap", "shelf=dear"]
    assert list(one.coefficients) == pytest.approx(list(other.coefficients))
    assert one.loss(text.query("market == 1")) == pytest.approx(
        other.loss(coded.query("market == 1"))
    )
