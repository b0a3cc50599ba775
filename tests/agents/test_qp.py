import dataclasses
from itertools import permutations

import numpy as np
import pytest
from scipy import optimize
from scipy.special import log_softmax, softmax

import popbias_gym
from agents import GreedyRanker, ObliviousRanker, QPRanker, QPTheoryRanker
from agents.learning.projection import project
from popbias_gym import PopularityBiasEnv

FORMS = ["shared", "per_position", "slate"]


def embed(context, slates, parameters):
    """Rows whose product with ψ is each position's saturated disposition, (slates, M, P)."""
    shown = np.hstack(context[:2]).astype(float)[slates]
    count, size, _ = shown.shape
    if parameters == "shared":
        return shown
    if parameters == "slate":
        shown = np.repeat(shown.reshape(count, 1, -1), size, axis=1)
    return np.einsum("ij,sik->sijk", np.eye(size), shown).reshape(count, size, -1)


def with_no_selection(disposition):
    return np.column_stack([disposition, np.zeros(len(disposition))])


def kept_rounds(played, threshold, parameters="shared"):
    kept = [each for each in played if each[0].selection_counts[each[1]].min() >= threshold]
    rows = [embed(context, slate[None], parameters) for context, slate, _ in kept]
    return np.concatenate(rows), [info["position"] for *_, info in kept]


def scipy_fit(rows, positions, ranker):
    rank_bias, penalty = ranker.problem.rank_bias, ranker._estimator.prior_precision

    def loss(psi):
        log_chances = log_softmax(with_no_selection(rows @ psi + rank_bias), axis=1)
        return psi @ penalty @ psi / 2 - log_chances[range(len(rows)), positions].sum()

    return optimize.minimize(loss, np.zeros(rows.shape[2])).x


@pytest.mark.parametrize("parameters", FORMS)
def test_the_estimate_agrees_with_a_full_scipy_fit_on_saturated_rounds(parameters, play):
    env = PopularityBiasEnv("confounded", n_items=8, n_features=2, parameters=parameters)
    ranker = QPRanker(env, regularisation=2)
    played, _ = play(ranker, env, env.reset(seed=0)[0], 1500)
    rows, positions = kept_rounds(played, 3 / 0.15, parameters)
    estimator = ranker._estimator
    assert 500 < estimator.n_rounds == len(rows) < 1500
    assert 3 in positions
    np.testing.assert_allclose(
        ranker._design.matrix, estimator.prior_precision + np.einsum("sij,sik->jk", rows, rows)
    )
    np.testing.assert_allclose(
        ranker._design.inverse, np.linalg.inv(ranker._design.matrix), atol=1e-9
    )
    full = scipy_fit(rows, positions, ranker)
    errors = np.sqrt(estimator.covariance.diagonal())
    assert (np.abs(estimator.mean - full) < 0.05 * errors).all()


def test_newton_steps_stay_on_the_full_fit_once_the_history_is_full(play, monkeypatch):
    monkeypatch.setattr("agents.learning.estimator._HISTORY_SIZE", 500 * 12)
    env = PopularityBiasEnv("confounded", n_items=8, n_features=2)
    ranker = QPRanker(env)
    played, _ = play(ranker, env, env.reset(seed=0)[0], 3000)
    assert len(ranker._estimator.shown) == 501
    full = scipy_fit(*kept_rounds(played, 20), ranker)
    errors = np.sqrt(ranker._estimator.covariance.diagonal())
    assert (np.abs(ranker._estimator.mean - full) < 0.25 * errors).all()


def test_the_oblivious_ranker_fits_quality_alone_on_every_round(play):
    env = PopularityBiasEnv("confounded", n_items=8, n_features=2)
    ranker = ObliviousRanker(env)
    played, _ = play(ranker, env, env.reset(seed=0)[0], 600)
    rows, positions = kept_rounds(played, 0)
    full = scipy_fit(rows[..., :2], positions, ranker)
    np.testing.assert_allclose(ranker._estimator.mean, full, atol=0.005)


@pytest.mark.parametrize("radius", [[0.3, 4], [1, 0.5], [0.3, 0.5]])
def test_the_projection_is_close_to_the_papers_with_the_exact_g(radius, play):
    env = PopularityBiasEnv("confounded", n_items=8, n_features=2)
    ranker = QPRanker(env, regularisation=2)
    rows, _ = kept_rounds(play(ranker, env, env.reset(seed=0)[0], 800)[0], 20)
    estimate, covariance = ranker._estimator.mean, ranker._estimator.covariance

    def exact(psi):
        chances = softmax(with_no_selection(rows @ psi + env.world.rank_bias), axis=1)[:, :3]
        return ranker._estimator.prior_precision @ psi + np.einsum("si,sik->k", chances, rows)

    def minimum(g):
        def distance(psi):
            gap = g(psi) - g(estimate)
            return gap @ ranker._design.inverse @ gap

        inside = {
            "type": "ineq",
            "fun": lambda psi: np.square(radius) - (psi**2).reshape(2, 2).sum(1),
        }
        return optimize.minimize(distance, np.zeros(4), constraints=inside, tol=1e-12).x

    found = project(
        estimate, covariance, ranker._design.matrix, ranker._balls.ball, np.array(radius, float)
    )
    assert np.linalg.norm(found - estimate) > 0.2
    np.testing.assert_allclose(
        found, minimum(lambda psi: np.linalg.solve(covariance, psi)), atol=1e-4
    )
    assert np.linalg.norm(found - minimum(exact)) < 0.2 * np.linalg.norm(found - estimate)


def slate_values(ranker, rows):
    psi, covariance = ranker._estimator.mean, ranker._estimator.covariance
    if isinstance(ranker, QPTheoryRanker):
        psi = project(
            psi, covariance, ranker._design.matrix, ranker._balls.ball, ranker._balls.radius
        )
    chances = softmax(with_no_selection(rows @ psi + ranker.problem.rank_bias), axis=1)
    return (chances[:, :-1] * (rows @ (psi * (ranker._balls.ball % 2 == 0)))).sum(1)


@pytest.mark.parametrize(
    ("cls", "scenario", "parameters"),
    [
        *((QPRanker, scenario, "shared") for scenario in ("paper", "confounded", "low_diversity")),
        (QPRanker, "confounded", "per_position"),
        (QPRanker, "confounded", "slate"),
        (GreedyRanker, "confounded", "shared"),
    ],
)
def test_the_search_reaches_enumerations_optimum_in_99_percent_of_rounds(
    cls, scenario, parameters, play
):
    slates, hits = np.array(list(permutations(range(9), 3))), []
    # Misses come in runs within a world, so there are many worlds.
    for seed in range(12):
        env = PopularityBiasEnv(
            scenario, n_items=9, n_features=3, parameters=parameters, world_seed=seed
        )
        ranker, (observation, _) = cls(env), env.reset(seed=seed)
        for _ in range(40):
            context = popbias_gym.Context.from_observation(observation)
            rows = embed(context, np.vstack([ranker.rank(context), slates]), parameters)
            squares = (rows @ np.linalg.inv(ranker._design.matrix) * rows).sum((1, 2))
            bonus = np.sqrt(squares / (3 if parameters == "slate" else 1))
            objective = slate_values(ranker, rows) + ranker.exploration * bonus
            hits.append(objective[0] > objective.max() - 1e-9)
            _, observation = play(ranker, env, observation, 20)
    assert np.mean(hits) >= 0.99


def test_the_bonus_covers_every_item_of_a_long_catalogue(play):
    env = PopularityBiasEnv(n_items=600)
    ranker = QPRanker(env, saturation=0)
    context = play(ranker, env, env.reset(seed=0)[0], 20)[0][-1][0]
    features = np.hstack(context[:2])
    expected = (features @ np.linalg.inv(ranker._design.matrix) * features).sum(1)
    ranker.rank(context)
    np.testing.assert_allclose(ranker._scores.variance, expected)


def test_a_given_penalty_follows_each_features_mean_square_and_the_cap():
    quality, popularity = np.full((1, 4, 2), [1, 10]), np.full((1, 4, 1), 0.5)
    world = popbias_gym.World.from_arrays(quality, popularity, [0, 0], [6])
    ranker = QPRanker(world.problem, regularisation=2)
    ranker.rank(popbias_gym.Context(quality[0], popularity[0], np.zeros(4)))
    np.testing.assert_allclose(ranker._estimator.prior_precision, np.diag([24, 2400, 1]))


def test_the_default_penalty_gives_way_to_large_weights(play):
    world = popbias_gym.make_world("no_popularity", n_features=4)
    env = PopularityBiasEnv(world=dataclasses.replace(world, theta=6 * world.theta))
    errors = []
    for ranker in (QPRanker(env), QPRanker(env, regularisation=6)):
        play(ranker, env, env.reset(seed=0)[0], 400)
        errors.append(np.linalg.norm(ranker._estimator.mean[:4] - env.world.theta))
    assert errors[0] < 0.4 * errors[1]


def test_tau_min_is_certain_saturation_by_default_and_as_printed_in_theory():
    env = PopularityBiasEnv()
    assert QPRanker(env)._tau_min == 10
    assert QPRanker(PopularityBiasEnv("trending"))._tau_min == 0
    assert QPTheoryRanker(env)._tau_min == pytest.approx(1658, abs=0.5)


@pytest.mark.parametrize("parameters", FORMS)
def test_the_theory_ranker_uses_the_printed_bonus_averaged_over_users(parameters, play):
    env = PopularityBiasEnv("no_popularity", n_items=5, n_features=2, parameters=parameters)
    ranker = QPTheoryRanker(env)
    played, observation = play(ranker, env, env.reset(seed=0)[0], 63)
    contexts = [*(each[0] for each in played), popbias_gym.Context.from_observation(observation)]
    slates = np.vstack([ranker.rank(contexts[-1]), list(permutations(range(5), 3))])
    rows = np.array([embed(context, slates, parameters) for context in contexts])
    squares = (rows @ np.linalg.inv(ranker._design.matrix) * rows).sum((2, 3)).mean(0)
    features = np.vstack([np.hstack(context[:2]) for context in contexts]).astype(float)
    x_q, x_p = features[:, :2], features[:, 2:]
    rho = np.linalg.eigvals(np.linalg.pinv(x_q) @ x_p @ np.linalg.pinv(x_p) @ x_q).real.max()
    width, share = (12, 3) if parameters == "slate" else (4, 1)
    regularisation = 1 / np.sqrt(2)
    logs = np.log(20) + 3 * width * np.log(1 + 64 / (regularisation * width))
    gamma = 4 * np.e**4 * 9 * (np.sqrt(3 * regularisation) * 2 + 2 * np.sqrt(logs))
    scale = (4 * np.sqrt(3) + 1 / np.sqrt(1 - rho)) * gamma
    assert ranker._bonus_scale() == pytest.approx(scale)
    objective = slate_values(ranker, rows[-1]) + scale * np.sqrt(squares / share)
    assert objective[0] == pytest.approx(objective.max(), abs=1e-6)


def test_ignoring_popularity_costs_linear_regret_and_qp_does_not_pay_it():
    runs = popbias_gym.benchmark(
        ["qp", "oblivious", "random"], scenario="confounded", seeds=4, progress=False
    ).runs
    means = runs.groupby("ranker")[["regret", "regret_first_half"]].mean()
    second_half = means.regret - means.regret_first_half
    assert means.regret["qp"] < 0.2 * means.regret["random"]
    assert second_half["qp"] < 0.25 * means.regret_first_half["qp"]
    assert second_half["qp"] < 0.5 * second_half["oblivious"]
