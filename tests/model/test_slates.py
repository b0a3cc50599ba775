from itertools import permutations

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from popbias_gym import best_slate
from popbias_gym.model.assignment import ANY_GAIN, assign_by_table, top_items


def values(utility, disposition, rank_bias, slates):
    def at(scores):
        size = len(rank_bias)
        if scores.ndim == 3:
            return sum(scores[:, slot, slates[:, slot]].T for slot in range(size))
        return np.broadcast_to(scores, (size, scores.shape[-1]))[np.arange(size), slates]

    padded = np.column_stack([at(disposition) + rank_bias, np.zeros(len(slates))])
    return (softmax(padded, axis=1)[:, :-1] * at(utility)).sum(1)


@pytest.mark.parametrize("form", [0, 1, 2], ids=["shared", "per_position", "slate"])
@pytest.mark.parametrize("scale", [1, 10, 1000])
@given(seed=st.integers(0, 999), shift=st.sampled_from([-2, 0, 2]), ties=st.booleans())
def test_best_slate_matches_brute_force(form, scale, seed, shift, ties):
    rng = np.random.default_rng(seed)
    n_items = int(rng.integers(1, 8))
    size = int(rng.integers(1, min(n_items, 4) + 1))
    utility, disposition = rng.uniform(-1, 1, (2, *(size,) * form, n_items))
    rank_bias = rng.uniform(-2, 2, size)
    if ties:
        utility, disposition, rank_bias = utility.round(), disposition.round(), rank_bias.round()
    problem = utility + shift, disposition * scale, rank_bias
    slate = best_slate(*problem)
    assert len(set(slate)) == size
    optimum = values(*problem, np.array(list(permutations(range(n_items), size)))).max()
    assert values(*problem, slate[None])[0] == pytest.approx(optimum, abs=1e-9)


def test_the_best_slate_is_not_the_items_of_highest_quality():
    # The second-best item is so popular that it would take selections from the best.
    assert best_slate([1.0, 0.3, 0.2], [1.0, 4.0, 0.2], [0, 0]).tolist() == [0, 2]


def test_ties_go_to_the_lowest_ids():
    assert best_slate(np.ones(5), np.zeros(5), np.zeros(3)).tolist() == [0, 1, 2]


@given(st.integers(0, 999))
def test_assignment_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 12)
    gain = rng.normal(size=(size, size + rng.integers(6))).round(rng.integers(3))
    slate = np.zeros(size, np.int64)
    assign_by_table(gain, slate)
    assert len(set(slate)) == size
    optimum = gain[linear_sum_assignment(gain, maximize=True)].sum()
    assert gain[np.arange(size), slate].sum() == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], [1, 2], [0, 0, 0]), "slate_size=3 exceeds n_items=2"),
        (([1, 2], [1, 2, 3], [0]), "both need"),
        (([1, np.nan], [1, 2], [0]), "utility holds nan"),
        (([1, 2], [1, 2], []), "rank_bias"),
        ((np.ones((3, 3, 200)), np.ones((3, 3, 200)), [0, 0, 0]), "limit of 1,000,000"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        best_slate(*arguments)


compiled_top_items = numba.njit(lambda gain, floor, top: top_items(gain, floor, top))


@given(
    st.lists(st.sampled_from([-np.inf, np.nan]) | st.integers(-9, 9), min_size=1, max_size=20),
    st.integers(1, 150),
    st.integers(1, 12),
    st.sampled_from([ANY_GAIN, -np.inf, 0.0, 7.0]),
)
def test_top_items_are_the_first_of_a_stable_sort(choices, n_items, size, floor):
    gain = np.random.default_rng(n_items).choice(np.array(choices, float), n_items)
    top = np.empty(size, np.int64)
    count = compiled_top_items(gain, floor, top)
    order = np.argsort(-gain, kind="stable")
    assert top[:count].tolist() == order[gain[order] >= floor][:size].tolist()
