"""Lanes compile to what they do as Python."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from popbias_gym._numba.lanes import (
    aligned_zeros,
    count_bits,
    lane,
    larger,
    load,
    load_column,
    reaching,
    repeat,
    store,
    total,
)
from popbias_gym.model.scores import item_scores


def use_all(source, weights, target):
    lanes = load(source, 3) * load(weights, 1) + repeat(0.5) * load_column(source, 1, 2)
    store(lanes, target, 2)
    bits = reaching(lanes, repeat(2.0))
    return total(lanes), bits, count_bits(bits), lane(larger(lanes, load(weights, 0)), 5)


compiled = numba.njit(use_all)


@given(
    arrays(np.float32, (3, 4), elements=st.floats(-9, 9, width=32)),
    arrays(float, 9, elements=st.floats(-9, 9)),
)
def test_compiled_lanes_equal_numpys_to_the_last_bit(source, weights):
    ours, theirs = np.zeros((2, 12), np.float32)
    assert compiled(source, weights, ours) == use_all(source, weights, theirs)
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("rows", [1, 2, 5, 9])
def test_aligned_arrays_start_on_a_cache_line(rows):
    array = aligned_zeros(rows, 3)
    assert (array.shape, array.ctypes.data % 64) == ((rows, 3), 0)


@pytest.mark.parametrize("width", [0, 3, 8, 13, 32])
def test_scores_are_the_matrix_product_at_any_width(width):
    rng = np.random.default_rng(0)
    features, weights = rng.random((7, width), np.float32), rng.normal(size=width)
    np.testing.assert_allclose(item_scores(features, weights), features @ weights, atol=1e-14)
