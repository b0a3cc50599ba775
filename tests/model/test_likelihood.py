import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import approx_fprime
from scipy.special import expit, log_softmax

from popbias_gym.model.likelihood import (
    cascade_examination,
    click_round_likelihood,
    item_likelihood,
    likelihood,
    sparse_information,
)

STARTS = np.array([0, 3, 4, 8, 10])
JACOBIAN = np.random.default_rng(0).normal(size=(10, 3))
PSI = np.array([0.5, -1.0, 0.2])


@pytest.mark.parametrize(("selected", "conditional"), [([0, 1, 3, 2], False), ([0, 0, 3, 1], True)])
def test_likelihood_gradient_and_information_match_finite_differences(selected, conditional):
    def plain(psi):
        rounds = np.split(JACOBIAN @ psi, STARTS[1:-1])
        outside = [] if conditional else [0]
        return sum(log_softmax([*d, *outside])[k] for d, k in zip(rounds, selected, strict=True))

    def gradient(psi):
        return likelihood(JACOBIAN @ psi, STARTS, selected, conditional).residuals @ JACOBIAN

    terms = likelihood(JACOBIAN @ PSI, STARTS, selected, conditional)
    assert terms.by_round.sum() == pytest.approx(plain(PSI))
    np.testing.assert_allclose(gradient(PSI), approx_fprime(PSI, plain), atol=1e-5)
    chances = terms.probabilities
    fisher = sparse_information(sparse.csr_array(JACOBIAN), chances, chances, STARTS, 3)
    np.testing.assert_allclose(fisher, -approx_fprime(PSI, gradient), atol=1e-5)


def test_a_selection_outside_its_round_is_refused():
    with pytest.raises(ValueError, match="do not describe rounds"):
        likelihood(JACOBIAN @ PSI, STARTS, [0, 2, 0, 0])


def outcome_chances(attraction, examination, cascade):
    """The chance of each pattern of selections, by listing who looks at and likes what."""
    chances = {}
    patterns = list(itertools.product([False, True], repeat=len(attraction)))
    for looks, likes in itertools.product(patterns, patterns):
        chance = np.prod(np.where(looks, examination, 1 - examination))
        chance *= np.prod(np.where(likes, attraction, 1 - attraction))
        selected = np.array(likes) & (np.cumsum(likes) == 1 if cascade else looks)
        chances[tuple(selected)] = chances.get(tuple(selected), 0.0) + chance
    return chances


@pytest.mark.parametrize("cascade", [False, True])
@pytest.mark.parametrize("linear", [False, True])
def test_click_models_match_a_listing_of_every_outcome(cascade, linear):
    disposition = np.array([0.7, 0.2, 0.5] if linear else [1.5, -2.0, 0.3])
    examination = np.array([1.0, 0.6, 0.3])

    def chances(z):
        return outcome_chances(z if linear else expit(z), examination, cascade)

    fisher, mean_weights = np.zeros((3, 3)), np.zeros(3)
    for outcome, chance in chances(disposition).items():
        flags, residuals, weights = np.array(outcome), np.empty(3), np.empty(3)
        value = click_round_likelihood(
            disposition, examination, flags.view(np.int8), cascade, linear, residuals, weights
        )
        slopes = approx_fprime(disposition, lambda z, key=outcome: np.log(chances(z)[key]))
        assert value == pytest.approx(np.log(chance))
        np.testing.assert_allclose(residuals, slopes, atol=1e-5)
        examined = cascade_examination(flags, np.array([0, 3])) if cascade else examination
        rows = zip(disposition, examined, flags, strict=True)
        terms = np.transpose([item_likelihood(*row, linear) for row in rows])
        assert terms[0].sum() == pytest.approx(value)
        np.testing.assert_array_equal(terms[1:], [residuals, weights])
        fisher += chance * np.outer(slopes, slopes)
        mean_weights += chance * weights
    np.testing.assert_allclose(np.diag(mean_weights), fisher, atol=1e-5)


def test_a_cascade_starts_afresh_in_each_round():
    examined = cascade_examination([0, 1, 1, 1, 0, 0, 0, 0, 1, 0], STARTS)
    assert examined.tolist() == [1, 1, 0, 1, 1, 1, 1, 1, 1, 0]


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.floats(-2, 2) | st.floats(-1e3, 1e3), st.floats(0.01, 1), st.booleans(), st.booleans())
def test_an_items_terms_are_finite_and_the_slope_is_that_of_the_value(z, chance, selected, linear):
    value, slope, weight = item_likelihood(z, chance, selected, linear)
    assert -np.inf < value <= 0 <= weight < np.inf
    sides = [
        (item_likelihood(z + h, chance, selected, linear)[0] - value) / h for h in (-1e-7, 1e-7)
    ]
    assert min(sides) - 1e-3 <= slope <= max(sides) + 1e-3
