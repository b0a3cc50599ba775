import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from popbias_gym import make_world, selection_probabilities


@given(st.lists(st.floats(-1000, 1000), min_size=1, max_size=8))
def test_probabilities_are_a_softmax_with_no_selection_at_zero(disposition):
    np.testing.assert_allclose(
        selection_probabilities(disposition), softmax([*disposition, 0]), atol=1e-12
    )


def test_a_disposition_of_one_is_selected_with_chance_e_over_one_plus_e():
    assert selection_probabilities([1])[0] == pytest.approx(np.e / (1 + np.e))


@pytest.mark.parametrize("bad", [[np.nan], [np.inf], [[1, 2]], ["a"], 1.0])
def test_bad_dispositions_are_refused(bad):
    with pytest.raises(ValueError, match="disposition"):
        selection_probabilities(bad)


@pytest.mark.parametrize(
    ("rules", "offsets", "prominence", "examined"),
    [
        ({"rank_bias": [0, np.log(2), 0]}, [-1, np.log(2) - 1, -1], [0.5, 1, 0.5], [1, 1, 1]),
        ({"choice": "position", "examination": [1, 0.2, 0]}, [-1] * 3, [1, 0.2, 0], [1, 0.2, 0]),
        ({"choice": "cascade"}, [-1] * 3, [1, 1, 1], [1, 1, 0]),
    ],
)
def test_a_world_and_its_problem_say_how_positions_act(rules, offsets, prominence, examined):
    world = make_world(intercept=-1, **rules)
    for model in (world.choice_model, world.problem.choice_model):
        assert (model.name, model.slate_size) == (world.choice, 3)
        assert model.offsets == pytest.approx(offsets)
        assert model.prominence == pytest.approx(prominence)
        assert model.examined(np.array([[False, True, False]])).tolist() == [examined]
