"""The slates' likelihood and its variational bound, against brute force."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special

from popbias_gym.fitting.slate_likelihood import LoggedSlates, slate_likelihood
from popbias_gym.fitting.taste_posterior import EvidenceBound, TastePosterior, tastes_so_far

ORDERS = np.array(list(itertools.permutations(range(4))))


def slates_of_two(users, orders):
    """Each of `orders` ranks all four items, of which the first two are shown."""
    count = len(users)
    shown, others = orders[:, :2].ravel(), orders[:, 2:].astype(np.int32)
    starts, is_ranked = 2 * np.arange(count + 1), np.ones(count, bool)
    return LoggedSlates(starts, shown, np.array(users), is_ranked, others, np.full(count, 2))


def log_likelihoods(slates, *weights):
    rounds = np.arange(len(slates.users))
    return slate_likelihood(slates, rounds, *weights, *map(np.zeros_like, weights))


def test_the_chances_of_all_slates_sum_to_one():
    rng, slates = np.random.default_rng(0), slates_of_two([0] * len(ORDERS), ORDERS)
    weights = rng.normal(size=(1, 2)), rng.normal(size=(4, 2)), rng.normal(size=5)
    relative = np.exp(log_likelihoods(slates, *weights))
    assert relative.mean() == pytest.approx(1)
    assert relative.std() > 0.1


def test_the_bounds_gradient_is_its_slope():
    rng = np.random.default_rng(1)
    bound = EvidenceBound(slates_of_two([0, 1, 0, -1, 0], rng.permutation(ORDERS)[:5]), 3, 2)

    def value_and_gradient(flat):
        slopes = np.zeros_like(flat)
        parts = [
            (each[:6].reshape(3, 2), each[6:8], each[8:16].reshape(4, 2), each[16:])
            for each in (flat, slopes)
        ]
        return bound(*parts[0], *parts[1]), slopes

    point = rng.normal(size=21)
    slope = optimize.approx_fprime(point, lambda flat: value_and_gradient(flat)[0])
    np.testing.assert_allclose(value_and_gradient(point)[1], slope, atol=1e-5)


def test_at_its_best_the_bound_is_near_the_evidence_and_has_the_posterior_mean():
    """Many users were shown the same slate once, so that their draws average out."""
    n_users, items, others = 2_000, np.array([[1.0], [0.5], [-0.5], [-1.0]]), np.r_[np.zeros(4), -9]
    bound = EvidenceBound(slates_of_two(range(n_users), ORDERS[[0] * n_users]), n_users + 1, 1)

    def loss(shared):
        weights = np.full((n_users + 1, 1), shared[0]), shared[1:], items, others
        return shared[0] ** 2 / 2 - bound(*weights, *map(np.zeros_like, weights)) / n_users

    best = optimize.minimize(loss, np.zeros(2))
    nodes, masses = special.roots_hermitenorm(40)
    at_nodes = slates_of_two(range(40), ORDERS[[0] * 40])
    joint = masses / masses.sum() * np.exp(log_likelihoods(at_nodes, nodes[:, None], items, others))
    assert -best.fun == pytest.approx(np.log(joint.sum()), abs=0.03)
    assert best.x[0] == pytest.approx(joint @ nodes / joint.sum(), abs=0.03)


def test_tastes_so_far_are_the_posterior_means_after_each_visit():
    """Many users were shown the same slates, so that their draws average out."""
    n_users, items, others = 500, np.array([[1.0], [0.5], [-0.5], [-1.0]]), np.r_[np.zeros(4), -9]
    orders = ORDERS[[0, 2, 23, 9, 21]]
    users, visits = np.indices((n_users, len(orders))).reshape(2, -1)
    posterior = TastePosterior(np.zeros((n_users + 1, 1)), np.array([0.9]), items, others)
    found = tastes_so_far(slates_of_two(users, orders[visits]), posterior, visits)

    nodes, joint = special.roots_hermitenorm(40)
    for order, mean in zip(orders, found.reshape(n_users, -1).mean(0), strict=True):
        at_nodes = slates_of_two(range(40), np.tile(order, (40, 1)))
        joint = joint * np.exp(log_likelihoods(at_nodes, nodes[:, None], items, others))
        assert mean == pytest.approx(joint @ nodes / joint.sum(), abs=0.08)


@pytest.mark.parametrize("seed", range(5))
def test_tastes_so_far_ignore_later_slates_and_unknown_users(seed):
    rng, users, visits = np.random.default_rng(seed), [0] * 30 + [-1], np.r_[np.arange(30), 0]
    items, others, cut = rng.normal(size=(4, 2)), np.r_[np.zeros(4), -3], rng.integers(1, 25)
    posterior = TastePosterior(rng.normal(size=(2, 2)), np.full(2, 0.5), items, others)
    first, second = ORDERS[rng.integers(len(ORDERS), size=(2, 31))]
    second[:cut] = first[:cut]
    one, other = (
        tastes_so_far(slates_of_two(users, x), posterior, visits) for x in (first, second)
    )
    np.testing.assert_allclose(one[:cut], other[:cut], atol=0.01)
    assert np.abs(one - other).max() > 0.1
    assert not one[-1].any()
