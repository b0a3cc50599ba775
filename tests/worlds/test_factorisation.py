import numpy as np
import pytest
from scipy import sparse, stats

from popbias_gym.worlds import factorisation
from popbias_gym.worlds.factorisation import Factors, factorise


def test_ridge_solves_each_rows_own_regression(monkeypatch):
    monkeypatch.setattr(factorisation, "_BLOCK", 20)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(7, 9)) * (rng.random((7, 9)) < 0.5)
    matrix, other = sparse.csr_array(dense), rng.normal(size=(9, 3))
    solved = factorisation._ridge(matrix, matrix.data, other, 4 * np.eye(3))
    for row, weights in zip(dense, solved, strict=True):
        design = np.vstack([other[row != 0], 2 * np.eye(3)])
        expected = np.linalg.lstsq(design, np.append(row[row != 0], [0, 0, 0]), rcond=None)[0]
        np.testing.assert_allclose(weights, expected, atol=1e-12)


def test_implicit_factors_are_stationary_for_the_weighted_loss():
    rng = np.random.default_rng(0)
    chosen = (rng.random((20, 10)) < 0.3).astype(float)
    start = rng.normal(size=(10, 2))
    users, items, _ = factorisation._fit_implicit(sparse.csr_array(chosen), start, 1.0, 3)
    errors = (1 + 4 * chosen) * (users @ items.T - chosen)
    np.testing.assert_allclose(errors.T @ users + items, 0, atol=1e-10)


def test_held_out_error_nears_the_noise_on_low_rank_ratings():
    rng = np.random.default_rng(0)
    truth = 3 + rng.normal(size=(200, 1)) + rng.normal(size=(200, 2)) @ rng.normal(size=(2, 60))
    noisy = truth + 0.3 * rng.normal(size=truth.shape)
    ratings = sparse.csr_array(noisy * (rng.random(truth.shape) < 0.6))
    factors, scores, *_ = factorise(ratings, 4, False, np.arange(60))
    assert 0.28 < scores.factors < 0.37
    assert scores.baseline == pytest.approx(noisy.std(0).mean(), rel=0.15)
    assert np.std(factors.offset + factors.users @ factors.items.T - truth) < 0.15


def test_held_out_ratings_do_not_reach_the_fit():
    noise = sparse.csr_array(np.random.default_rng(0).normal(size=(60, 50)))
    scores = factorise(noise, 12, False, np.arange(50)).scores
    assert scores.factors > 0.97 * scores.baseline


def test_auc_is_the_mann_whitney_statistic():
    scores = np.random.default_rng(0).integers(5, size=30).astype(float)
    train, held_out = np.zeros((2, 1, 30))
    train[0, :5] = held_out[0, 5:12] = 1
    factors = Factors(np.ones((1, 1)), scores[:, None])
    auc = factorisation._auc(
        factors, sparse.csr_array(train), sparse.coo_array(held_out), np.arange(30)
    )
    assert auc == pytest.approx(stats.mannwhitneyu(scores[5:12], scores[12:]).statistic / (7 * 18))
