import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popbias_gym
from popbias_gym.counterfactuals.propensity_scoring import PropensityWeights
from popbias_gym.data.slate_log import read_slate_log


def test_by_hand():
    table = {
        "round": [0, 0, 1, 1, 2, 2],
        "position": [0, 1] * 3,
        "item": list("abbaab"),
        "selected": [1, 0, 0, 1, 0, 1],
        "propensity": [0.5, 0.5, 0.2, 0.2, 0.25, 0.25],
    }
    log, always_a_then_b = read_slate_log(pd.DataFrame(table)), np.array([1.0, 1, 0, 0, 1, 1])
    exclusive, independent = (PropensityWeights(log, always_a_then_b, 2, x) for x in (False, True))
    assert exclusive.inverse_propensity().mean == pytest.approx(2 / 6 + 4 / 6)
    assert independent.inverse_propensity().mean == pytest.approx(1 - 4 / 6 * 2 / 6)
    assert exclusive.correction(np.full(6, 0.3)).shift == pytest.approx(1 - 0.6)
    assert "never has" in PropensityWeights(log, np.array([1.0, 0, 0, 0, 1, 0]), 2, False).fault


@pytest.mark.parametrize("clicks", [0, 7])
def test_equal_weights_give_wilson_s_interval(clicks):
    table = {"round": range(50), "item": "a", "selected": np.arange(50) < clicks, "pscore": 0.5}
    weights = PropensityWeights(read_slate_log(pd.DataFrame(table)), np.full(50, 0.5), 1, False)
    _, *ends = weights.inverse_propensity()
    assert ends == pytest.approx(stats.binomtest(clicks, 50).proportion_ci(method="wilson"))


def test_a_ranker_that_heeds_features_is_scored_on_each_round_s_own(ask):
    class Cheapest(popbias_gym.Ranker):
        def rank(self, context):
            return np.argsort(context.quality_features[:, -1])[:2]

    rng = np.random.default_rng(0)
    price, top = rng.normal(size=(600, 2)), rng.integers(2, size=(600, 1))
    selected = rng.random((600, 2)) < [0.9, 0.2] / (1 + np.exp(2 * price))
    rounds, positions = np.indices((600, 2))
    columns = {"round": rounds, "position": positions, "item": positions ^ top, "price": price}
    log = pd.DataFrame({name: x.ravel() for name, x in {**columns, "selected": selected}.items()})
    answer = ask(log.assign(propensity=0.5), Cheapest, features="price", popularity=False, worlds=4)
    rates = selected[price[:, 0] < price[:, 1]].mean(0)
    assert answer.summary.ips[1] == pytest.approx(1 - np.prod(1 - rates))
