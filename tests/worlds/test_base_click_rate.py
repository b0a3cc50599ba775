"""`base_click_rate`, against the clicks that random slates get in the env itself."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popbias_gym import World, make_world


@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": "confounded", "popularity_cap": 4},
        {"scenario": "confounded", "popularity_cap": 0, "n_users": 7},
        {"scenario": "confounded", "parameters": "per_position"},
        {"scenario": "confounded", "parameters": "slate", "n_items": 6},
        {"scenario": "confounded", "skill_gain": 1, "skill_selections": 1},
        {"scenario": "confounded", "choice": "cascade", "link": "linear"},
        {"scenario": "returning", "n_items": 300, "n_users": 3000},
    ],
    ids=str,
)
def test_random_slates_get_that_click_rate_once_items_are_at_their_ceilings(keywords):
    env = gym.make("PopularityBias-v0", base_click_rate=0.3, **keywords).unwrapped
    n_items, size = env.world.n_items, env.world.slate_size
    env.reset(seed=0, options={"selection_counts": np.full(n_items, 1000)})
    slates = np.random.default_rng(1).random((10_000, n_items)).argsort()[:, :size]
    rate = np.mean([env.step(slate)[4]["position"] < size for slate in slates])
    assert rate == pytest.approx(0.3, abs=0.015)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0.001, 0.999), st.floats(-30, 30), st.floats(0, 5))
def test_for_equal_items_the_intercept_has_a_closed_form(rate, quality, ceiling):
    world = World.from_scores(np.full((1, 4), quality), ceiling, rank_bias=[0, 0])
    expected = np.log(rate / (1 - rate) / 2) - quality - ceiling
    found = make_world(world=world, base_click_rate=rate).intercept
    assert found == pytest.approx(expected, abs=1e-4)


def test_it_takes_the_place_of_a_scenarios_intercept_and_changes_nothing_else():
    world = make_world("trending", base_click_rate=0.1)
    assert world.intercept != make_world("trending").intercept
    assert world.fingerprint == make_world("trending", intercept=world.intercept).fingerprint


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"base_click_rate": 0}, "above 0 and below 1$"),
        ({"base_click_rate": 1}, "above 0 and below 1$"),
        ({"base_click_rate": 30}, "use 0 to 1"),
        ({"base_click_rate": "0.3"}, "not a number"),
        ({"base_click_rate": 0.3, "intercept": 0}, "drop one"),
        (
            {"base_click_rate": 0.8, "choice": "position", "examination": [0.5, 0.5]},
            "chances of examination; use a rate above 0 and below 0.75",
        ),
    ],
)
def test_a_rate_that_cannot_be_had_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        make_world(**keywords)
