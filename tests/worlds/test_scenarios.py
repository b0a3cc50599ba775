import dataclasses

import numpy as np
import pytest
from scipy import stats

from popbias_gym import make_world


@pytest.mark.parametrize(
    ("name", "increment", "cap", "length"),
    [
        ("confounded", 0.15, 3, 0.7),
        ("low_diversity", 0.15, 3, 0.6),
        ("no_popularity", 0.15, 0, 0.7),
    ],
)
def test_signed_scenarios_have_their_stated_values(name, increment, cap, length):
    world = make_world(name, world_seed=5)
    assert (world.n_items, world.horizon, world.theta.shape) == (50, 10_000, (8,))
    assert world.rank_bias.tolist() == [0, -0.25, -0.5]
    assert world.problem.min_increment == increment
    assert world.phi.sum() == pytest.approx(cap)
    assert np.linalg.norm(world.theta) == pytest.approx(length)


def test_at_full_diversity_the_paper_scenario_is_the_papers_uniform_draw():
    world = make_world(user_diversity=1.0)
    quality, popularity = (features.ravel() * 8**0.5 for features in world.users.sample(50))
    assert stats.kstest(quality, "uniform").pvalue > 0.01
    assert stats.kstest(popularity, "uniform").pvalue > 0.01
    assert abs(np.corrcoef(quality, popularity)[0, 1]) < 4 / np.sqrt(quality.size)
    assert ((world.theta >= 0) & (world.theta <= 8**-0.5)).all()
    assert world.phi.sum() / 8**0.5 == pytest.approx(0.2)


def test_features_blend_traits_and_fresh_draws_as_stated():
    users = make_world("confounded", user_diversity=0.3).users
    quality, popularity = users.sample(50)
    f = (quality + 1) / 2
    fresh_f = (f - 0.7 * users.quality_traits) / 0.3
    fresh_h = ((popularity - 0.6 * f) / 0.4 - 0.7 * users.popularity_traits) / 0.3
    for fresh in (fresh_f, fresh_h):
        assert stats.kstest(fresh.ravel(), "uniform").pvalue > 0.01


@pytest.mark.parametrize("name", ["paper", "confounded", "misspecified"])
def test_item_quality_is_the_mean_over_users(name):
    world = make_world(name, n_items=6)
    sampled = [world.scores(*user)[0] for user in zip(*world.users.sample(3000), strict=True)]
    np.testing.assert_allclose(world.item_quality, np.mean(sampled, 0), atol=0.02)


def test_position_only_has_neither_quality_nor_popularity():
    world = make_world("position_only")
    assert not world.theta.any()
    assert not world.phi.any()


def test_theorem_1s_problems_differ_in_quality_but_look_alike_at_saturation():
    worlds = [make_world("unidentifiable", world_seed=seed) for seed in (4, 7)]
    user = [features[0] for features in worlds[0].users.sample(1)]
    (quality, ceiling), (other_quality, other_ceiling) = (world.scores(*user) for world in worlds)
    np.testing.assert_array_equal(quality, -other_quality)
    np.testing.assert_array_equal([quality + ceiling, other_quality + other_ceiling], 1)
    np.testing.assert_equal(*(dataclasses.asdict(world.problem) for world in worlds))


@pytest.mark.parametrize("parameters", ["shared", "per_position", "slate"])
def test_the_cap_and_norms_that_rankers_are_told_hold(parameters):
    world = make_world("confounded", n_items=5, parameters=parameters, popularity_cap=2)
    problem, positions = world.problem, 1 if parameters == "shared" else 3
    assert problem.popularity_cap == 2
    assert world.phi.reshape(positions, -1).sum(1).max() == pytest.approx(2)
    for values, bound in (
        (world.theta, problem.quality_norm),
        (world.phi, problem.popularity_norm),
    ):
        assert np.linalg.norm(values.reshape(positions, -1), axis=1).max() <= bound


def test_a_larger_slate_extends_the_rank_bias():
    assert make_world(slate_size=5).rank_bias.tolist() == [0, -0.25, -0.5, -0.75, -1]
