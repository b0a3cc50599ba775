import dataclasses
import warnings

import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit, log_softmax

import popbias_gym
from agents import Context, DynamicQPRanker, IdentifiabilityWarning, ThompsonRanker
from agents.dynamic import _shape_noise
from agents.learning.linear_model import smooth_minimum
from popbias_gym import PopularityBiasEnv, World, best_slate


@pytest.mark.parametrize(("earned", "ceiling"), [(0.5, 1.0), (1.0, 1.1), (1.3, 1.2), (9.0, 1.0)])
def test_the_smooth_minimum_is_the_mean_under_gaussian_errors(earned, ceiling):
    ceilings = np.random.default_rng(0).normal(ceiling, 0.3, 200_000)
    sampled = np.minimum(earned, ceilings).mean(), (earned < ceilings).mean()
    assert smooth_minimum(earned, ceiling, 0, 0.3) == pytest.approx(sampled, abs=0.004)


def test_the_estimate_is_within_two_standard_errors_of_scipys_for_the_sharp_minimum(play):
    env = PopularityBiasEnv("confounded", n_items=100, n_features=2, popularity_increment=0.05)
    ranker = DynamicQPRanker(env)
    played, _ = play(ranker, env, env.reset(seed=0)[0], 3000)
    x_q, x_p, counts = (np.array([each[0][k][each[1]] for each in played], float) for k in range(3))
    positions, estimator = [info["position"] for *_, info in played], ranker._estimator

    def loss(psi):
        popularity = np.minimum(np.exp(psi[4]) * counts, x_p @ psi[2:4])
        disposition = np.pad(x_q @ psi[:2] + popularity + env.world.rank_bias, ((0, 0), (0, 1)))
        gap = psi - estimator.prior_mean
        log_chances = log_softmax(disposition, axis=1)[range(3000), positions]
        return gap @ estimator.prior_precision @ gap / 2 - log_chances.sum()

    full = optimize.minimize(loss, [*env.world.theta, *env.world.phi, np.log(0.05)]).x
    assert (np.abs(estimator.mean - full) < 2 * np.sqrt(estimator.covariance.diagonal())).all()


def test_the_slate_is_best_once_quality_is_raised_by_what_showing_would_reveal(play):
    env = PopularityBiasEnv("confounded", n_items=300, popularity_utility=0.3)
    ranker, (observation, _) = DynamicQPRanker(env, exploration=2), env.reset(seed=0)
    for _ in range(30):
        _, observation = play(ranker, env, observation, 20)
        x_q, x_p, counts = context = Context.from_observation(observation)
        psi, covariance = ranker._estimator.mean, ranker._estimator.covariance
        ceiling, earned = x_p @ psi[8:16], np.exp(psi[16]) * counts.astype(float)
        rising = earned <= ceiling
        slopes = np.column_stack([x_q, x_p * ~rising[:, None], earned * rising])
        revealed = np.abs((x_q @ covariance[:8] * slopes).sum(1))
        growth = np.log(1.25 + ranker._round / 300)
        optimism = 2 * np.where(rising, np.sqrt(growth), 0.6)
        revealed /= np.sqrt((slopes @ covariance * slopes).sum(1))
        quality = x_q @ psi[:8] + optimism * revealed
        utility = quality + 0.3 * ceiling
        filler = utility < (utility * expit(quality + ceiling)).max()
        popularity = np.where(filler, np.minimum(earned + 3 * np.exp(psi[16]), ceiling), ceiling)
        expected = best_slate(utility, quality + popularity, env.world.rank_bias)
        assert ranker.rank(context).tolist() == expected.tolist()


def test_it_learns_the_increment_and_ceilings_under_bounds_loose_by_five(play):
    for seed in range(6):
        env = PopularityBiasEnv("confounded", world_seed=seed)
        ranker = DynamicQPRanker(
            dataclasses.replace(env.problem, min_increment=0.03, popularity_cap=15)
        )
        context = play(ranker, env, env.reset(seed=seed)[0], 2000)[0][-1][0]
        estimates = ranker.estimates(context._replace(selection_counts=np.ones(50)))
        assert estimates.popularity.mean == pytest.approx(0.15, rel=0.5)
        assert estimates.ceiling.mean.mean() == pytest.approx(1.5, abs=0.5)


def test_negative_ceilings_are_learned_as_the_env_applies_them(play):
    quality, popularity = np.random.default_rng(0).normal(size=(2, 100, 20, 2))
    world = World.from_arrays(
        quality, popularity, [0.5, -0.3], [0.8, 0.4], popularity_increment=0.1
    )
    env = PopularityBiasEnv(world=world)
    ranker = DynamicQPRanker(env)
    play(ranker, env, env.reset(seed=0)[0], 4000)
    assert ranker._estimator.mean[:4] == pytest.approx([0.5, -0.3, 0.8, 0.4], abs=0.12)


def test_an_unusual_first_user_does_not_fix_the_prior(play):
    env = PopularityBiasEnv("confounded")
    ranker, (observation, _) = DynamicQPRanker(env), env.reset(seed=0)
    observation["popularity_features"] *= 0.01
    context = play(ranker, env, observation, 1500)[0][-1][0]
    truth = env.world.scores(*context[:2])[1]
    assert np.abs(ranker.estimates(context).ceiling.mean - truth).mean() < 0.25


@pytest.mark.parametrize("scenario", ["confounded", "low_diversity"])
def test_the_prior_widens_where_one_feature_carries_all_popularity(scenario, play):
    covered, found = [], []
    for seed in range(6):
        world = popbias_gym.make_world(scenario, world_seed=seed)
        env = PopularityBiasEnv(world=dataclasses.replace(world, phi=3 * np.eye(8)[seed]))
        ranker = DynamicQPRanker(env)
        context = play(ranker, env, env.reset(seed=seed)[0], 2500)[0][-1][0]
        found.append(np.linalg.inv(ranker._estimator.prior_precision).diagonal()[8:16].argmax())
        estimates, truths = ranker.estimates(context), env.world.scores(*context[:2])
        pairs = zip((estimates.quality, estimates.ceiling), truths, strict=True)
        covered.append([((e.low <= truth) & (truth <= e.high)).mean() for e, truth in pairs])
    assert np.mean(covered, axis=0).min() > 0.8
    # Users who are alike do not reveal which feature it is so soon.
    assert scenario == "low_diversity" or np.mean(np.equal(found, range(6))) > 0.8


@pytest.mark.parametrize("cls", [DynamicQPRanker, ThompsonRanker])
@pytest.mark.parametrize(
    ("keywords", "identifiable"),
    [
        ({"scenario": "unidentifiable"}, False),
        ({"scenario": "confounded", "confounding": 1}, False),
        ({"scenario": "confounded", "confounding": 1, "popularity_cap": 0}, True),
        ({"scenario": "trending", "confounding": 1}, True),
        ({"scenario": "low_diversity"}, True),
        ({"scenario": "paper"}, True),
    ],
    ids=str,
)
def test_it_warns_once_where_popularity_can_mimic_quality(cls, keywords, identifiable, play):
    env = PopularityBiasEnv(**keywords)
    ranker = cls(env)
    assert ranker.identifiable in (None, True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        play(ranker, env, env.reset(seed=0)[0], 70)
    assert ranker.identifiable is identifiable
    assert [each.category for each in caught] == [IdentifiabilityWarning] * (not identifiable)


def test_a_shared_feature_that_appears_late_is_warned_of():
    ranker = DynamicQPRanker(PopularityBiasEnv(n_items=10, n_features=3))

    def play(is_late):
        for quality, popularity in np.random.default_rng(0).random((70, 2, 10, 3)):
            quality[:, 0] = popularity[:, 0] = quality[:, 0] * is_late
            context = Context(quality, popularity, np.zeros(10))
            ranker.update(context, ranker.rank(context), None)

    play(is_late=False)
    assert ranker.identifiable
    with pytest.warns(IdentifiabilityWarning):
        play(is_late=True)


@pytest.mark.filterwarnings("ignore::agents.IdentifiabilityWarning")
def test_intervals_stay_wide_where_saturated_rounds_cannot_tell(play):
    env = PopularityBiasEnv("unidentifiable", popularity_increment=2)
    ranker = DynamicQPRanker(env)
    context = play(ranker, env, env.reset(seed=0)[0], 2000)[0][-1][0]
    quality = ranker.estimates(context).quality
    assert (quality.high - quality.low > 0.8).all()


def test_where_popularity_fades_it_learns_from_recent_counts_and_ranks_as_things_are(play):
    env = PopularityBiasEnv("trending", n_features=3)
    ranker = DynamicQPRanker(env)
    context = play(ranker, env, env.reset(seed=0)[0], 2500)[0][-1][0]
    assert np.exp(ranker._estimator.mean[-1]) == pytest.approx(0.3, rel=0.2)
    ranker.exploration, estimates = 0, ranker.estimates(context)
    truth = np.minimum(0.3 * context.recent_selections, env.world.scores(*context[:2])[1])
    assert estimates.popularity.mean == pytest.approx(truth, abs=0.6)
    quality, popularity = estimates.quality.mean, estimates.popularity.mean
    expected = env.problem.best_slate(quality, quality + popularity)
    assert ranker.rank(context).tolist() == expected.tolist()
    with pytest.raises(ValueError, match="needs recent_selections"):
        ranker.rank(Context(*context))


def test_thompsons_draws_use_the_cholesky_factor():
    mean, noise, *rows = np.random.default_rng(0).normal(size=(9, 5))
    covariance = np.cov(rows, rowvar=False)
    expected = mean + 0.5 * np.linalg.cholesky(covariance) @ noise
    _shape_noise(mean, covariance, 0.5, noise)
    np.testing.assert_allclose(noise, expected)


def test_learning_from_every_round_beats_the_papers_ranker():
    names = ["dynamic-qp", "thompson", "qp"]
    results = popbias_gym.benchmark(
        names, scenario="confounded", seeds=4, horizon=3000, progress=False
    )
    regret = results.runs.groupby("ranker").regret.mean()
    assert regret["dynamic-qp"] < 0.5 * regret["qp"]
    assert regret["thompson"] < 0.8 * regret["qp"]


@pytest.mark.parametrize(
    "keywords",
    [
        {"parameters": "per_position"},
        {"parameters": "slate"},
        {"skill_gain": 1.0},
        {"popularity_utility": 1.0},
    ],
    ids=str,
)
def test_learners_learn_in_the_general_model(keywords):
    names = ["dynamic-qp", "thompson", "qp", "random"]
    small = {"scenario": "confounded", "n_items": 8, "n_features": 2, "slate_size": 2}
    runs = popbias_gym.benchmark(
        names, seeds=2, horizon=3000, progress=False, **small, **keywords
    ).runs
    second_half = (runs.regret - runs.regret_first_half).groupby(runs.ranker).mean()
    assert (second_half.drop("random") < 0.3 * second_half["random"]).all()
