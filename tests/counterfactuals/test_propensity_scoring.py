import numpy as np
import pandas as pd
import pytest
from scipy import stats

import popbias_gym
from popbias_gym.counterfactuals import comparison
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


def random_ranker(ask, log, **options):
    answer = ask(log, "random", **{"popularity": False, "worlds": 4, **options})
    return answer.summary.iloc[1], " ".join(answer.caveats)


@pytest.mark.parametrize(("has_positions", "scale"), [(True, 1), (False, 1), (False, "size")])
def test_random_slates_of_uneven_sizes_give_back_their_rate(ask, slates, has_positions, scale):
    log = slates([1, 1, 4, 4, 4] * 150)
    sizes = log.groupby("round").item.transform("size")
    log["propensity"] = (sizes if scale == "size" else scale) / 6
    row, _ = random_ranker(ask, log if has_positions else log.drop(columns="position"))
    assert [row.ips, row.dr] == pytest.approx([log.selected.sum() / 750] * 2, abs=0.015)


def test_without_positions_an_item_counts_wherever_it_was_shown(ask, slates, fixed):
    log = slates([2] * 1_500).drop(columns="position").sort_values(["round", "item"])
    row = ask(log.assign(propensity=1 / 3), fixed(5, 4), popularity=False, worlds=4).summary.iloc[1]
    assert row.ips == pytest.approx(log.groupby("item").selected.mean()[[4, 5]].sum(), abs=0.01)


@pytest.mark.parametrize(
    ("propensity", "cause"), [(1.0, "could not have shown"), (1 / 120, "whole slates")]
)
def test_weights_that_do_not_average_one_give_no_estimate(ask, slates, propensity, cause):
    row, caveats = random_ranker(ask, slates([3] * 300).assign(propensity=propensity))
    assert np.isnan([row.ips, row.dr]).all()
    assert cause in caveats


@pytest.mark.parametrize("is_placed", [True, False])
def test_a_wrong_model_is_caught_and_corrected(ask, fixed, is_placed):
    """Item 0 does well only at the top. Propensities show it even without the test for that."""
    rng = np.random.default_rng(0)
    items, (rounds, places) = rng.random((2_000, 4)).argsort(1)[:, :2], np.indices((2_000, 2))
    chances = np.where((items == 0) & (places == 0), 0.7, 0.1)
    columns = {"round": rounds, "position": places, "item": items}
    columns["selected"] = rng.random(items.shape) < chances
    log = pd.DataFrame({name: x.ravel() for name, x in columns.items()}).assign(propensity=0.25)
    with pytest.MonkeyPatch.context() as patch:
        if not is_placed:
            patch.setattr(comparison, "placement_caveats", lambda *_: [])
        answer = ask(log, fixed(1, 0), popularity=False, worlds=4)
    assert answer.summary.click_rate[1] == pytest.approx(1 - 0.9**2, abs=0.04)
    assert answer.sentence.endswith("fails to reproduce it.")
    assert "doubly robust" in answer.caveats[-1]
    assert ("better in some positions" in answer.caveats[0]) == is_placed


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
