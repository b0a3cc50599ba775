"""The NumPy model and its compiled twin play the same episodes."""

import gymnasium as gym
import numpy as np
import pytest

from popbias_gym import SCENARIOS, PopularityBiasEnv, World
from popbias_gym.dynamics import Dynamics
from popbias_gym.worlds.designed import DESIGNS

N = 6
_rng = np.random.default_rng(0)
SMALL = {"scenario": "confounded", "n_items": N, "n_features": 2}
RETURNING = {**SMALL, "n_users": 4, "observe": "both", "repeats": False}
WORLDS = {
    **{name: {"scenario": name} for name in SCENARIOS if name not in DESIGNS},
    "position": {**RETURNING, "choice": "position", "examination": [0.4, 1, 0.7], "intercept": -1},
    "linear": {**RETURNING, "choice": "position", "link": "linear", "history": "random"},
    "cascade": {**RETURNING, "choice": "cascade", "candidates": 4, "intercept": -1},
    "candidates": {**RETURNING, "candidates": 5, "rank_bias": [-1, 0.5, 0], "intercept": -2},
    "saturated": {**RETURNING, "comparator": "quality", "popularity_utility": 0.5},
    "skill": {**SMALL, "skill_gain": 0.7, "skill_selections": 4},
    "myopic": {**SMALL, "comparator": "myopic", "skill_gain": 0.7, "popularity_utility": -0.5},
    "turnover": {**SMALL, "popularity_half_life": 9, "item_lifetime": 6},
    "fading logarithm": {**SMALL, "popularity_half_life": 4, "popularity_growth": "log"},
    "increments by item": {**SMALL, "popularity_increment": _rng.random(N)},
    "spillover": {**SMALL, "spillover": _rng.random((N, N)) * (1 - np.eye(N)) / 10},
    "even spillover": {**SMALL, "spillover": 0.02, "outside_increment": _rng.random(N) / 50},
    "noise": {**SMALL, "increment_noise": 0.5, "increment_schedule": _rng.random((7, N))},
    "scores": {"world": World.from_scores(_rng.integers(-1, 3, (5, N)), _rng.random((5, N)))},
    "arrays": {"world": World.from_arrays(*_rng.random((2, 3, N, 2)), [1, -1], [0.5, 2])},
    "resampled": {**SMALL, "resample_world": True, "reward": "click"},
}


def assert_close(ours, theirs):
    if isinstance(ours, dict):
        assert list(ours) == list(theirs)
        ours, theirs = ours.values(), theirs.values()
    elif not isinstance(ours, tuple):
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        assert np.abs(np.subtract(ours, theirs, dtype=float)).max() < 1e-12
        return
    for pair in zip(ours, theirs, strict=True):
        assert_close(*pair)


@pytest.mark.parametrize("name", WORLDS)
def test_trajectories_equal_the_compiled_twins(name):
    envs = [PopularityBiasEnv(**WORLDS[name], dynamics=kind) for kind in (Dynamics, None)]
    assert envs[0].observation_space == envs[1].observation_space
    assert envs[0].world.fingerprint == envs[1].world.fingerprint
    n_items, actions = envs[0].world.n_items, envs[0].action_space
    actions.seed(0)
    head_start = {"selection_counts": np.arange(n_items) % 3, "popularity": np.ones(n_items) / 9}
    for options in (None, head_start):
        assert_close(*(env.reset(seed=1, options=options) for env in envs))
        np.testing.assert_equal(*(env.history for env in envs))
        for _ in range(40):
            action = actions.sample()
            assert_close(*(env.step(action) for env in envs))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_vector_envs_equal_the_compiled_twins(mode):
    keywords = {**WORLDS["turnover"], "horizon": 7, "autoreset_mode": mode}
    envs = [gym.make_vec("PopularityBias-v0", 3, dynamics=d, **keywords) for d in (Dynamics, None)]
    envs[0].action_space.seed(0)
    assert_close(*(env.reset(seed=2) for env in envs))
    for _ in range(20):
        actions = envs[0].action_space.sample()
        steps = [env.step(actions) for env in envs]
        finals = [tuple(info.pop("final_obs", ())) for *_, info in steps]
        assert_close(*steps)
        assert_close(*finals)
