import numpy as np
import pytest

from popbias_gym.counterfactuals.posterior_intervals import posterior_interval


@pytest.mark.parametrize(
    ("luck", "least", "most"), [(0, 0.92, 0.98), (1, 0.92, 0.98), (4, 0.93, 1)]
)
def test_an_interval_covers_a_fresh_world_s_mean_whatever_the_luck(luck, least, most):
    rng, hits, widths = np.random.default_rng(0), [], []
    for _ in range(400):
        values = rng.normal(size=(16, 1)) + luck * rng.normal(size=(16, 2))
        _, low, high = posterior_interval(values)
        hits.append(low < rng.normal() < high)
        widths.append(high - low)
    assert least < np.mean(hits) <= most
    # One episode's own range would be wider.
    assert np.mean(widths) < 4.5 + luck * 1.5
