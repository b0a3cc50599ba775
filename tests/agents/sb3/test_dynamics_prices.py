from functools import partial

import numpy as np
import pytest
import torch

from agents.sb3 import PopularityBiasVecEnv, SlatePlanner
from agents.sb3.item_network import as_batch
from popbias_gym import PopularityBiasEnv, World
from popbias_gym.dynamics import Churn


def trained(keywords, gamma, steps):
    envs = PopularityBiasVecEnv(32, comparator="none", **keywords)
    return SlatePlanner(envs, gamma=gamma, gradient_steps=32, exploration=0.3, seed=0).learn(steps)


def test_the_price_of_a_selection_is_the_value_that_it_costs(sated):
    model = trained(sated, 0.7 ** (1 / 3), 8_000)
    observation, _ = PopularityBiasEnv(**sated).reset(seed=0)
    observation["selection_counts"][:] = 8
    with torch.no_grad():
        prices = model.policy.dynamics_pricer(as_batch(model.policy, observation)[0])[0]
    # The next visit then gives about 1.15 less, and counts 0.7 times.
    expected = [-0.8, 0, 0, 0]
    assert (prices * model.policy.users.reward_scale).tolist() == pytest.approx(expected, abs=0.25)
    assert model.predict(observation)[0][0] == 1


def test_under_churn_it_gives_up_clicks_to_keep_users_only_with_a_discount():
    quality, ceiling = np.tile([[[1.0], [-1.0]]], (4, 1, 1)), np.tile([[[0.0], [1.0]]], (4, 1, 1))
    rules = {"rank_bias": [0.0], "observe": "both", "horizon": 60, "popularity_increment": 9.0}
    world = World.from_arrays(quality, ceiling, [1.0], [4.0], **rules)
    keywords = {"world": world, "dynamics": partial(Churn, rate=0.5), "reward": "click"}
    start = {"selection_counts": [3, 3]}
    observation, _ = PopularityBiasEnv(**keywords).reset(seed=0, options=start)
    shown = [trained(keywords, gamma, 4_000).predict(observation)[0][0] for gamma in (0, 0.99)]
    assert shown == [1, 0]


def test_random_candidates_get_no_such_prices(make):
    assert SlatePlanner(make(candidates=4)).policy.dynamics_pricer is None
