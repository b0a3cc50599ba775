"""The learners under each choice model, and where items are not all available."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit

from agents import Context, DynamicQPRanker, GreedyRanker, ObliviousRanker, QPRanker
from popbias_gym import PopularityBiasEnv, make_world

PROBLEM = make_world("confounded", n_items=6, n_features=2, intercept=-0.5).problem


def chances(problem, disposition):
    """Each position's chance of being selected, from the models' definitions."""
    z = disposition + problem.intercept
    if problem.choice == "softmax":
        weights = np.exp(z + problem.rank_bias[: len(z)])
        return weights / (1 + weights.sum())
    attraction = expit(z) if problem.link == "logistic" else z.clip(1e-9, 1 - 1e-9)
    if problem.choice == "position":
        return problem.examination[: len(z)] * attraction
    return attraction * np.cumprod([1, *(1 - attraction[:-1])])


@pytest.mark.parametrize(
    "rules",
    [
        {"choice": "softmax"},
        {"choice": "position"},
        {"choice": "cascade"},
        {"choice": "position", "link": "linear", "intercept": 0.5},
    ],
    ids=str,
)
def test_the_estimate_is_scipys_under_the_worlds_choice_model_with_short_slates(rules):
    problem, rng = dataclasses.replace(PROBLEM, repeats=False, **rules), np.random.default_rng(0)
    ranker, rounds = ObliviousRanker(problem, regularisation=0.1), []
    for _ in range(300):
        features, slate = rng.uniform(-1, 1, (6, 2)), rng.permutation(6)[: rng.integers(1, 4)]
        chance = chances(problem, features[slate] @ [0.2, -0.1])
        if problem.choice == "position":
            selected = rng.random(len(slate)) < chance
        else:
            selected = rng.multinomial(1, [*chance, 1 - chance.sum()])[:-1] > 0
        ranker.update_round(Context(features, features, np.zeros(6)), slate, selected)
        rounds.append((features[slate], selected))

    def loss(theta):
        total = theta @ ranker._estimator.prior_precision @ theta / 2
        for features, selected in rounds:
            chance = chances(problem, features @ theta)
            if problem.choice == "position":
                total -= np.log(np.where(selected, chance, 1 - chance)).sum()
            else:
                total -= np.log(chance[selected].sum() or 1 - chance.sum())
        return total

    quality = ranker.estimates(Context(np.eye(6, 2), np.eye(6, 2), np.zeros(6)), 0.6827).quality
    best, errors = optimize.minimize(loss, np.zeros(2), tol=1e-3).x, quality.high - quality.mean
    assert (np.abs(quality.mean[:2] - best) < 0.15 * errors[:2]).all()
    step = np.eye(2) * 0.01
    curvature = [(loss(best + h) - 2 * loss(best) + loss(best - h)) / 0.01**2 for h in step]
    assert errors[:2] == pytest.approx(np.power(curvature, -0.5), rel=0.15)


@pytest.mark.parametrize("cls", [DynamicQPRanker, QPRanker, GreedyRanker])
@pytest.mark.parametrize("choice", ["softmax", "position", "cascade"])
def test_available_items_come_first(cls, choice):
    ranker = cls(dataclasses.replace(PROBLEM, choice=choice, repeats=False))
    rng = np.random.default_rng(0)
    for count in [*range(7)] * 5:
        available = rng.permutation(6) < count
        context = Context(*rng.random((2, 6, 2)), np.full(6, 50), available=available)
        slate = ranker.rank(context)
        assert len(set(slate.tolist())) == 3
        assert available[slate].tolist() == [place < count for place in range(3)]
        ranker.update(context, slate[:count], slate[0] if count else None)


def test_under_a_click_model_each_item_is_learned_from_once_it_has_saturated():
    ranker = QPRanker(dataclasses.replace(PROBLEM, choice="position"), regularisation=1)
    features = np.random.default_rng(0).random((2, 6, 2), np.float32)
    context = Context(*features, np.array([0, 50, 0, 0, 0, 0]))
    ranker.update(context, [0, 1, 2], 0)
    ranker.rank(context)
    row, seen = np.hstack(features[:, 1]), ranker._design.matrix - ranker._estimator.prior_precision
    np.testing.assert_allclose(seen, np.outer(row, row) / np.log2(3), rtol=1e-5)


def test_update_for_each_selection_teaches_what_the_whole_round_does():
    problem, rng = dataclasses.replace(PROBLEM, choice="position"), np.random.default_rng(0)
    whole, piecemeal = DynamicQPRanker(problem), DynamicQPRanker(problem)
    for _ in range(30):
        context = Context(*rng.random((2, 6, 2)), rng.integers(20, size=6))
        slate, selected = rng.permutation(6)[:3], rng.random(3) < 0.5
        whole.update_round(context, slate, selected)
        for selection in slate[selected].tolist() or [None]:
            piecemeal.update(context, slate, selection)
    np.testing.assert_array_equal(whole.estimates(context), piecemeal.estimates(context))


def test_a_subclass_that_defines_update_hears_of_every_round():
    class Listening(QPRanker):
        def update(self, context, slate, selection):
            heard.append(selection)
            super().update(context, slate, selection)

    heard, context = [], Context(*np.ones((2, 6, 2)), np.zeros(6))
    for selected in ([False, True, False], [False] * 3):
        Listening(PROBLEM).update_round(context, np.array([3, 4, 5]), np.array(selected))
    assert heard == [4, None]


@pytest.mark.parametrize(
    ("selected", "message"), [([True, True, False], "at most one"), ([True], "a flag for each")]
)
def test_flags_that_do_not_fit_the_round_are_refused(selected, message):
    context = Context(*np.ones((2, 6, 2)), np.zeros(6))
    with pytest.raises(ValueError, match=message):
        QPRanker(PROBLEM).update_round(context, [0, 1, 2], selected)


def test_a_world_without_features_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match='observe="both"'):
        DynamicQPRanker(PopularityBiasEnv("returning", n_items=20, n_users=20))
