"""Each model against its definition, worked out another way."""

import numpy as np
import pytest
from scipy.special import expit

from agents import EASE, IPSMF, MF, PD, QPMF, BayesianMF
from agents.recommenders.factors import Adam
from agents.recommenders.unselected import Negatives
from agents.recommenders.variational import Posterior


def test_adam_follows_the_published_recurrence():
    rng = np.random.default_rng(0)
    weights, mean, square = rng.normal(size=37), 0, 0
    adam = Adam(weights)
    for step in range(1, 6):
        gradient = rng.normal(size=37)
        adam.gradient += gradient
        adam.step(0.1, 4, 0.5)
        slope = gradient / 4 + 0.5 * weights
        mean, square = 0.9 * mean + 0.1 * slope, 0.999 * square + 0.001 * slope**2
        weights = weights - 0.1 * mean / (1 - 0.9**step) / np.sqrt(square / (1 - 0.999**step))
    np.testing.assert_allclose(adam.weights, weights, atol=1e-4)


def test_ease_is_a_ridge_regression_of_each_item_on_the_others(small_problem, log_of):
    table = np.random.default_rng(0).random((15, 6)) < 0.4
    table[0] = False
    ease = EASE(small_problem(15, 6), regularisation=2)
    ease.fit(log_of((15, 6), *table.nonzero(), table[table]))
    scores = np.array([ease.score(user) for user in range(15)])
    for item in range(6):
        others = np.delete(table, item, 1).astype(float)
        weights = np.linalg.solve(others.T @ others + 2 * np.eye(5), others.T @ table[:, item])
        np.testing.assert_allclose(scores[:, item], others @ weights, atol=1e-5)
    assert scores[0].argsort(kind="stable").tolist() == table.sum(0).argsort(kind="stable").tolist()


def test_only_ips_sees_past_position(small_problem, log_of):
    # Item 1 is liked by 20% and item 0 by 10%, but item 1 is looked at a quarter as often.
    item, row = np.repeat([0, 1], 1000), np.tile(np.arange(1000), 2)
    log = log_of((1, 2), 0 * item, item, row < np.where(item, 50, 100), np.where(item, 0.25, 1))
    ratios = {}
    for kind in (MF, IPSMF):
        model = kind(small_problem(1, 2), epochs=60, batches=2, negatives=12, regularisation=100)
        model.fit(log)
        ratios[kind] = model.score(0)[1] / model.score(0)[0]
    assert ratios == pytest.approx({MF: 0.5, IPSMF: 2}, rel=0.25)


def test_pd_descends_its_loss(small_problem, log_of):
    log = log_of((2, 4), [0, 0, 1], [0, 1, 1], [1, 1, 1])
    model = PD(small_problem(2, 4), exponent=0.7, factors=3, negatives=4)
    model.fit(log)
    users, items = model._factors.users, model._factors.items
    for side, seed in ((users, 1), (items, 2)):
        side.weights[:] = np.random.default_rng(seed).normal(size=side.weights.shape)
    model._add_batch(log, np.arange(3), Negatives(log, ~log.selected, 1, np.random.default_rng(3)))
    negatives = np.random.default_rng(3).integers(4, size=(5, 3))[1:]

    def loss(vectors):
        products = users.weights @ vectors.T
        scores = np.where(products > 0, products + 1, np.exp(products))
        scores *= (np.array([2, 3, 1, 1]) / 3) ** 0.7
        return -np.log(expit(scores[log.user, log.item] - scores[log.user, negatives])).sum()

    steps = 1e-5 * np.eye(12).reshape(12, 4, 3)
    slopes = [(loss(items.weights + step) - loss(items.weights - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(items.gradient.ravel(), slopes, atol=1e-4)


def test_only_mf_qp_tells_quality_from_popularity(small_problem, log_of):
    # Even items are the better, but odd items gain up to 2 from popularity, and even ones nothing.
    rng, n_rows = np.random.default_rng(0), 30_000
    user, item, count = rng.integers([20, 10, 80], size=(n_rows, 3)).T
    examination = rng.choice([1, 0.5], n_rows)
    logit = np.where(item % 2, -2.6 + np.minimum(0.05 * count, 2), -2)
    selected = rng.random(n_rows) < examination * expit(logit)
    log = log_of((20, 10), user, item, selected, examination, count)
    blind, aware = (
        kind(small_problem(20, 10), exploration=0, sweeps=60) for kind in (BayesianMF, QPMF)
    )
    blind.fit(log)
    aware.fit(log)
    assert blind.score(0)[::2].max() < blind.score(0)[1::2].min()
    assert aware.score(0)[::2].mean() > aware.score(0)[1::2].mean()
    assert aware.ceilings[1::2].min() > 1.4 > 0.7 > aware.ceilings[::2].max()
    np.testing.assert_allclose(blind.score(0)[::2].mean(), expit(-2), rtol=0.2)


def test_the_posterior_mean_attraction_matches_sampling():
    rng = np.random.default_rng(0)
    posterior = Posterior(1, 3, 2, -1.0, rng)
    users, items = (
        np.array(
            [
                rng.multivariate_normal(*each, 20_000)
                for each in zip(side.mean, side.covariance, strict=True)
            ]
        )
        for side in (posterior.users, posterior.items)
    )
    sampled = expit((users * items).sum(2)).mean(1)
    np.testing.assert_allclose(expit(posterior.logits(0)[0]), sampled, atol=0.015)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (MF, {"factor": 3}, "did you mean 'factors'"),
        (MF, {"epochs": 0}, "epochs=0"),
        (PD, {"learning_rate": None}, "learning_rate=None"),
        (EASE, {"regularisation": 0}, "regularisation=0"),
        (QPMF, {"exploration": -1}, "exploration=-1"),
    ],
)
def test_bad_settings_are_refused(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings)


@pytest.mark.parametrize("kind", [MF, PD, BayesianMF, QPMF])
def test_a_log_of_another_size_starts_afresh(kind, small_problem, log_of):
    model = kind(small_problem(3, 4))
    model.fit(log_of((3, 4), [0, 2], [1, 3], [1, 0]))
    model.fit(log_of((3000, 400), [0, 2999], [1, 399], [1, 0]))
    assert np.isfinite(model.score(2999)).sum() == 400
    with pytest.raises(ValueError, match="the log's user=3000"):
        model.fit(log_of((3000, 400), [3000], [1], [1]))


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_so_many_negatives_are_random_items(log_of, share):
    # Users 0 and 1 have passed over items 0 and 1, and user 2 nothing.
    log = log_of((3, 1000), [0, 1, 1, 2], [0, 1, 5, 5], [0, 0, 1, 1])
    negatives = Negatives(log, ~log.selected, share, np.random.default_rng(0))
    users, items = negatives.for_anyone(np.arange(3), 1000)
    assert np.mean((users != items) | (users == 2)) == pytest.approx(share, abs=0.01)
    is_random = negatives.for_each(np.arange(3), 2000) != np.arange(3)
    assert is_random.mean(0) == pytest.approx([share, share, 1], abs=0.03)


@pytest.mark.parametrize(("continued", "expected"), [(True, 5_000), (False, 30_000)])
def test_a_continued_fit_does_not_grow_with_the_log(small_problem, log_of, continued, expected):
    class Counting(MF):
        def _add_batch(self, log, selected, negatives):
            seen.extend(selected.tolist())
            return super()._add_batch(log, selected, negatives)

    model = Counting(small_problem(2, 4), epochs=1, continued=continued)
    for size in (10, 30_000):
        seen = []
        model.fit(log_of((2, 4), np.arange(size) % 2, np.arange(size) % 4, np.ones(size)))
    assert len(set(seen)) == len(seen) == expected
    assert np.mean(seen) == pytest.approx(15_000, rel=0.03)
