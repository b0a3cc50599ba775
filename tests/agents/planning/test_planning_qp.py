import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest

from agents import Context, DynamicQPRanker, PlanningQPRanker
from agents.planning.price_table import PriceTable
from agents.planning.prices import price_curves
from popbias_gym import PopularityBiasEnv, World, make_world
from popbias_gym.ranking.episode import run_episode

SMALL = {"scenario": "trending", "n_items": 8, "n_features": 2}


def test_from_clicks_alone_it_beats_the_myopic_oracle_on_trending():
    episodes = [
        run_episode(PlanningQPRanker(), make_world("trending", world_seed=seed), seed)
        for seed in range(3)
    ]
    welfare = sum(each.expected_utility.sum() for each in episodes)
    assert welfare > 1.1 * (welfare + sum(each.regret.sum() for each in episodes))


@pytest.mark.parametrize("keywords", [{}, {"item_lifetime": 30}, {"parameters": "per_position"}])
def test_it_is_dynamic_qp_where_nothing_fades(keywords):
    world = make_world("confounded", n_items=8, horizon=60, **keywords)
    planning, dynamic = (
        run_episode(cls(), world, 0) for cls in (PlanningQPRanker, DynamicQPRanker)
    )
    np.testing.assert_array_equal(planning.slate, dynamic.slate)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {"choice": "position", "candidates": 4},
        {"choice": "cascade", "n_users": 2, "repeats": False, "item_lifetime": np.inf},
        {"n_items": 3, "item_lifetime": 2},
        {"popularity_half_life": 0.5, "popularity_utility": 0.3, "skill_gain": 0.2},
        {"popularity_cap": 0},
        {"popularity_increment": 0},
        {"n_features": 0},
        {"horizon": 1},
    ],
    ids=str,
)
def test_predict_plays_the_benchmarks_episode_with_finite_prices(keywords):
    env = PopularityBiasEnv(**{**SMALL, "horizon": 25, **keywords}, on_duplicate="raise")
    ranker, (observation, _), rewards = PlanningQPRanker(env), env.reset(seed=3), []
    for _ in range(env.problem.horizon):
        observation, reward, *_ = env.step(ranker.predict(observation)[0])
        rewards.append(reward)
        assert np.isfinite(ranker._table.curves).all()
    assert run_episode(PlanningQPRanker(), env.world, 3).reward == pytest.approx(rewards)


def test_of_two_new_items_it_shows_the_one_that_would_teach_more():
    problem = make_world(**SMALL | {"n_items": 2, "slate_size": 1, "intercept": 0}).problem
    ranker, rng = PlanningQPRanker(problem), np.random.default_rng(0)
    rest = np.ones((2, 2)), np.zeros(2)
    # Only the first feature's weight is learned, and it turns out to be near 0.
    for _ in range(200):
        features = rng.uniform(-1, 1, (2, 2))
        features[0, 1] = 0
        context = Context(features, *rest, recent_selections=np.zeros(2), item_features=features)
        for selection in (0, None):
            ranker.update(context, [0], selection)
    for features in (np.eye(2), np.eye(2)[::-1]):
        ranker._table.next_plan[...] = 0
        context = Context(features, *rest, recent_selections=np.zeros(2), item_features=features)
        [shown] = ranker.rank(context)
        assert features[shown].tolist() == [0, 1]


def test_prices_are_interpolated_as_numpy_does_it():
    table, rng = PriceTable(make_world(**SMALL).problem), np.random.default_rng(0)
    table.curves[:] = rng.normal(size=table.curves.shape)
    counts = np.array([0, table.counts[5], 1, 7, *rng.random(4)])
    expected = [
        np.interp(n, table.counts, row) for n, row in zip(counts, table.curves, strict=True)
    ]
    assert table.prices(counts) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"item_features": None}, "needs item_features"),
        ({"item_features": np.full((8, 2), np.nan)}, "needs item_features"),
        ({"item_age": np.zeros(3)}, "item_age has shape"),
    ],
)
def test_a_context_that_it_cannot_plan_on_is_refused(change, message):
    env = PopularityBiasEnv(**SMALL)
    with pytest.raises(ValueError, match=message):
        PlanningQPRanker(env).rank(
            Context.from_observation(env.reset(seed=0)[0])._replace(**change)
        )


def test_it_goes_on_past_the_horizon_that_it_was_told(play):
    env = PopularityBiasEnv(**SMALL)
    ranker = PlanningQPRanker(dataclasses.replace(env.problem, horizon=10))
    play(ranker, env, env.reset(seed=0)[0], 40)
    assert not ranker._table.curves.any()
    assert ranker._table.next_plan > 40


def test_its_prior_is_dynamic_qps_after_one_reading_of_the_mean_ceiling():
    env = PopularityBiasEnv(**SMALL)
    context = Context.from_observation(env.reset(seed=0)[0])
    features, beliefs = context.popularity_features.mean(0), []
    for ranker in (DynamicQPRanker(env), PlanningQPRanker(env)):
        ranker.rank(context)
        mean, covariance = ranker._estimator.mean[2:4], ranker._estimator.covariance[2:4, 2:4]
        beliefs.append((features @ mean, features @ covariance @ features))
    (mean, variance), cap = beliefs[0], env.problem.popularity_cap
    gain = variance / (variance + (0.2 * cap) ** 2)
    expected = mean + gain * (0.6 * cap - mean), (1 - gain) * variance
    assert beliefs[1] == pytest.approx(expected, rel=1e-4)


def test_the_features_units_change_no_plan():
    world, slates = make_world(**SMALL), []
    quality, popularity = world.users.sample(30, 0)
    for a, b in np.ones((2, 2)), 2.0 ** np.array([[-20, 9], [15, -7]]):
        arrays = quality * a, popularity * b, world.theta / a, world.phi / b
        scaled = World.from_arrays(*arrays, popularity_increment=0.3)
        scaled = dataclasses.replace(scaled, popularity_half_life=50, intercept=-2, horizon=200)
        slates.append(run_episode(PlanningQPRanker(), scaled, 0).slate)
    np.testing.assert_array_equal(*slates)


@pytest.fixture
def plan(monkeypatch):
    """What a new ranker's first plan is worked out from, when every item is at its ceiling."""

    def first_plan(**keywords):
        env, seen = PopularityBiasEnv(**SMALL | keywords), {}

        def spy(choice, rivals, available, items, own, grid, discount):
            seen.update(rivals=rivals, items=items, own=own, discount=discount)
            return price_curves(choice, rivals, available, items, own, grid, discount)

        monkeypatch.setattr("agents.planning.planning_qp.price_curves", spy)
        observation, _ = env.reset(seed=0, options={"selection_counts": np.full(8, 10**4)})
        PlanningQPRanker(env).rank(Context.from_observation(observation))
        return SimpleNamespace(**seen)

    return first_plan


def test_an_item_is_priced_against_three_quarters_of_its_rivals_popularity(plan):
    first = plan()
    as_rival = (first.rivals.disposition - first.rivals.utility)[:, first.items]
    as_itself = (first.own.disposition - first.own.utility)[..., -1]
    assert as_itself.min() > 0.1
    np.testing.assert_allclose(as_rival, 0.75 * as_itself, rtol=1e-5)


@pytest.mark.parametrize("half_life", [10, 100])
def test_the_first_plan_looks_one_and_a_half_half_lives_ahead(plan, half_life):
    discount = plan(popularity_half_life=half_life).discount
    assert discount / (1 - discount) == pytest.approx(1.5 * half_life)
