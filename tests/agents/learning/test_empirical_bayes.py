import numpy as np
import pytest
from scipy import stats

from agents.learning.empirical_bayes import ScaleGroup, learn_scales, matched_scales


def test_the_matched_scales_give_the_posterior_means_of_the_hierarchical_prior():
    rng, count = np.random.default_rng(0), 400_000
    observed, errors = np.array([0.05, -0.2, 0.6]), np.array([0.1, 0.15, 0.2])
    # Importance sampling from the prior, as the module's docstring describes it.
    common = 0.1 * np.exp(0.4 * rng.standard_t(3, (count, 1)).clip(-12, 12))
    own = 0.5 * np.exp(0.6 * rng.standard_normal((count, 3)))
    draws = rng.standard_normal((count, 3)) * np.where(rng.random((count, 3)) < 0.1, own, common)
    expected = np.average(draws, axis=0, weights=stats.norm.pdf(observed, draws, errors).prod(1))

    scales = matched_scales(
        errors**-2, observed / errors**2, ScaleGroup(np.arange(3), 0.1, 0.5, 0.1)
    )
    assert observed * scales**2 / (scales**2 + errors**2) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("scale", [0.01, 0.1, 3])
def test_many_coefficients_reveal_their_common_scale_through_a_correlated_design(scale):
    rng = np.random.default_rng(0)
    design = (rng.normal(size=(400, 60)) + rng.normal(size=(400, 1))) * 0.2 / scale
    outcomes = design @ rng.normal(0, scale, 60) + rng.normal(size=400)
    scales, groups = np.full(60, 0.1), [ScaleGroup(np.arange(59), 0.1, 0.3, 0.001)]
    for _ in range(4):
        scales = learn_scales(design.T @ design, design.T @ outcomes, scales, groups)
    assert np.median(scales) == pytest.approx(scale, rel=0.35)
    assert scales[-1] == 0.1
