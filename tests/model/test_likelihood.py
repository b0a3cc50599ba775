import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime
from scipy.special import log_softmax

from popbias_gym.model.likelihood import information, likelihood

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
    for jacobian in (JACOBIAN, sparse.csr_array(JACOBIAN)):
        fisher = information(jacobian, terms.probabilities, STARTS)
        np.testing.assert_allclose(fisher, -approx_fprime(PSI, gradient), atol=1e-5)


def test_a_selection_outside_its_round_is_refused():
    with pytest.raises(ValueError, match="do not describe rounds"):
        likelihood(JACOBIAN @ PSI, STARTS, [0, 2, 0, 0])
