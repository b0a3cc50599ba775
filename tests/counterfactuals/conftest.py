import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import popbias_gym
from docs.tables._platforms import Platform, simulate
from popbias_gym import DataWarning, World
from popbias_gym.envs.recording import RecordSlates


def _world(effects=(-1.0, -1.4, -1.8, -2.2, -2.6, -3.0), cap=1.0, **attributes):
    features = np.array(effects)[None, :, None]
    attributes = {"rank_bias": [0, -0.5], "popularity_increment": 0.1, **attributes}
    return World.from_arrays(features, np.ones_like(features), [1], [cap], **attributes)


def _record(world, rounds=400, markets=1, seed=0):
    """A log of random slates, with their propensities."""
    env = RecordSlates(gym.make("PopularityBias-v0", world=world), propensity=1 / world.n_items)
    rng = np.random.default_rng(seed)
    for market in range(markets):
        env.reset(seed=seed + market)
        for _ in range(rounds):
            env.step(rng.permutation(world.n_items)[: world.slate_size])
    return env.log


def _slates(sizes, seed=0):
    """Random slates of these sizes from 6 items, under softmax choice without popularity."""
    rng, rows = np.random.default_rng(seed), []
    for index, size in enumerate(sizes):
        slate = rng.permutation(6)[:size]
        disposition = np.append(-2.5 + 0.4 * slate - 0.5 * np.arange(size), 0)
        chosen = (disposition + rng.gumbel(size=size + 1)).argmax()
        rows += [(index, item, place, place == chosen) for place, item in enumerate(slate)]
    return pd.DataFrame(rows, columns=["round", "item", "position", "selected"])


def _quietly(function):
    def call(*arguments, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return function(*arguments, **options)

    return call


class Fixed(popbias_gym.Ranker):
    def __init__(self, *slate):
        self.slate = slate

    def rank(self, context):
        return self.slate


@pytest.fixture(scope="session")
def world():
    return _world


@pytest.fixture(scope="session")
def record():
    return _record


@pytest.fixture(scope="session")
def slates():
    return _slates


@pytest.fixture(scope="session")
def fixed():
    return Fixed


@pytest.fixture(scope="session")
def fit():
    return _quietly(popbias_gym.fit)


@pytest.fixture(scope="session")
def ask():
    def ask(*arguments, **options):
        return popbias_gym.what_if(*arguments, **{"worlds": 6, "progress": False, **options})

    return _quietly(ask)


@pytest.fixture(scope="session")
def platform():
    return lambda seed=0, **kind: simulate(Platform(**kind), seed)


@pytest.fixture(scope="session")
def personalised(platform, fit):
    sizes = {"n_items": 16, "n_rounds": 2_000, "n_users": 40}
    simulated = platform(tastes="segments", logger="personalised", exploring=0.1, **sizes)
    return simulated, fit(simulated.log, popularity=False)


@pytest.fixture(scope="session")
def log():
    return _record(_world(), markets=5)


@pytest.fixture(scope="session")
def fitted(log, fit):
    return fit(log, time_effects=False, item_trends=False)
