import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from popbias_gym import selection_probabilities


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
