import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.choice_models import CHOICES
from popbias_gym.model.choice import CHOICE_MODELS


def with_a_selection(log):
    return log[log.groupby(["market", "round"]).selected.transform("any")]


def log_likelihood(attraction, examination, selected, choice, conditional):
    """From the models' definitions; the arrays are (rounds, positions)."""
    chances = attraction * examination
    counted = selected.cumsum(1) - selected == 0 if choice == "cascade" else 1
    total = (np.log(np.where(selected, chances, 1 - chances)) * counted).sum()
    return total - conditional * np.log(1 - (1 - chances).prod(1)).sum()


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("choice", ["position", "cascade"])
def test_click_models_match_scipy(simulate_clicks, fit_quietly, choice, conditional):
    log = simulate_clicks(choice=choice)
    log = with_a_selection(log) if conditional else log
    fitted = fit_quietly(log, [], choice=choice, l2=0.5)
    items, seen, selected = (log[c].to_numpy().reshape(-1, 3) for c in ("item", "seen", "selected"))
    ramp = np.minimum(seen * fitted.popularity_increment / fitted.popularity_cap, 1)

    def value(w):
        examination = np.exp([0, *w[10:]]) if choice == "position" else 1
        attraction = special.expit(w[items] + w[8] + w[9] * ramp)
        return log_likelihood(attraction, examination, selected, choice, conditional)

    bounds = [(-4, 4)] * 10 + [(-3, 0)] * 2
    best = optimize.minimize(lambda w: w[:8] @ w[:8] / 4 - value(w), np.zeros(12), bounds=bounds).x
    assert fitted.conditional == conditional
    assert fitted.log_likelihood == pytest.approx(value(best), abs=0.01)
    assert fitted.popularity_cap == pytest.approx(best[9], abs=0.01)
    assert fitted.item_effects.to_numpy() == pytest.approx(best[:8], abs=0.01)
    if choice == "position":
        assert list(fitted.examination) == pytest.approx(np.exp([0, *best[10:]]), abs=0.005)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("choice", ["position", "cascade"])
def test_the_curvature_is_the_covariance_of_the_slopes_over_all_outcomes(choice, conditional):
    # The last position's examination is so far above 1 that it is held back.
    disposition = np.array([0.3, -1.0, 0.8])
    bias = np.array([0, -0.5, 0.9]) if choice == "position" else None
    total, covariance, mean_curvature = 0.0, np.zeros((3, 3)), np.zeros((3, 3))
    for flags in itertools.product([0, 1], repeat=3):
        if sum(flags) < conditional or (choice == "cascade" and sum(flags) > 1):
            continue
        log = read_slate_log(pd.DataFrame({"round": 0, "item": range(3), "selected": flags}))

        def value(z, b=bias, log=log):
            return CHOICES[choice].terms(log, conditional, z, b).by_round[0]

        terms = CHOICES[choice].terms(log, conditional, disposition, bias)
        slopes, chance = optimize.approx_fprime(disposition, value), np.exp(terms.by_round[0])
        assert terms.residuals == pytest.approx(slopes, abs=1e-5)
        if bias is not None:
            by_bias = optimize.approx_fprime(bias, lambda b, value=value: value(disposition, b))
            assert terms.residuals * terms.position_scale == pytest.approx(by_bias, abs=1e-5)
        total += chance
        covariance += chance * np.outer(slopes, slopes)
        mean_curvature += chance * np.array([terms.curvature().times(row) for row in np.eye(3)])
    assert total == pytest.approx(1)
    assert mean_curvature == pytest.approx(covariance, abs=1e-5)


_ROUND = st.tuples(st.permutations(range(4)), st.lists(st.booleans(), min_size=1, max_size=4))


@settings(max_examples=30)
@given(
    st.lists(_ROUND, max_size=30),
    st.sampled_from([None, "position", "cascade"]),
    st.sampled_from([None, 3]),
    st.booleans(),
)
def test_any_small_log_of_clicks_gives_a_usable_fit(fit_quietly, rounds, choice, half_life, ageing):
    rows = [
        (index, items[place], flag, place)
        for index, (items, flags) in enumerate([((0, 1), (True, False)), *rounds])
        for place, flag in enumerate(flags)
    ]
    log = pd.DataFrame(rows, columns=["round", "item", "selected", "position"])
    fitted = fit_quietly(log, [], choice=choice, popularity_half_life=half_life, ageing=ageing)
    assert -len(log) * np.log(2) - 1 <= fitted.log_likelihood <= 1e-6
    table = fitted.parameters
    assert not table[["low", "high", "std_error"]].isna().any(axis=None)
    assert not ((table.estimate < table.low) | (table.estimate > table.high)).any()
    assert fitted.held_out is None or np.isfinite(fitted.held_out).all()


@pytest.mark.parametrize("name", CHOICE_MODELS)
def test_every_choice_model_s_chances_agree_with_its_likelihood(name):
    choice, rng = CHOICES[name], np.random.default_rng(0)
    table = {"round": [0, 0, 0, 1, 1], "item": list("abcab"), "position": [0, 1, 2, 0, 1]}
    log = read_slate_log(pd.DataFrame({**table, "selected": False}))
    disposition = rng.normal(size=5)
    bias = -log.positions / 2 if choice.max_position_biases else None
    chances = choice.chance_of_any(choice.chances(disposition, bias, log.starts), log.starts)
    assert 1 - chances == pytest.approx(
        np.exp(choice.terms(log, False, disposition, bias).by_round)
    )
