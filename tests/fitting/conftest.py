import warnings

import numpy as np
import pandas as pd
import pytest

import popbias_gym
from docs.tables import _platforms
from popbias_gym.data.messages import DataWarning


def _simulate(
    seed=0,
    *,
    n_items=8,
    markets=3,
    rounds=500,
    rank_bias=(0.0, -0.4, -0.8),
    increment=0.08,
    cap=1.2,
    order=None,
):
    """A log from the model in plain NumPy. A price has the coefficient −0.5.

    `order(counts)` gives the slate, which is otherwise random; `cap` may depend on `fame`.
    """
    rng, size = np.random.default_rng(seed), len(rank_bias)
    effects, rows = np.linspace(-1.5, 0, n_items), []
    for market in range(markets):
        counts = np.zeros(n_items)
        for index in range(rounds):
            slate = (rng.permutation(n_items) if order is None else order(counts))[:size]
            price, fame = rng.normal(size=size), rng.random(size)
            popularity = np.minimum(increment * counts[slate], cap(fame) if callable(cap) else cap)
            disposition = np.append(effects[slate] - 0.5 * price + popularity + rank_bias, 0)
            selected = np.arange(size) == (disposition + rng.gumbel(size=size + 1)).argmax()
            where = [market] * size, [index] * size, range(size)
            rows += zip(*where, slate, selected, price, fame, counts[slate], strict=True)
            counts[slate[selected]] += 1
    names = ["market", "round", "position", "item", "selected", "price", "fame", "seen"]
    return pd.DataFrame(rows, columns=names)


def _simulate_clicks(
    seed=0,
    *,
    choice="position",
    n_items=8,
    markets=2,
    rounds=500,
    examination=(1.0, 0.7, 0.4),
    increment=0.05,
    cap=1.2,
    growth=lambda counts: counts,
    half_life=np.inf,
    ageing=None,
):
    """A log from a click model in plain NumPy, with the faded count that each row had as `seen`.

    With `ageing(age)`, items arrive evenly over the log and the eight newest are on offer.
    """
    rng, size = np.random.default_rng(seed), len(examination)
    effects, rows = rng.permutation(np.linspace(-2, -0.5, n_items)), []
    arrivals = np.maximum(np.arange(n_items) - 7, 0) * rounds / (n_items - 7)
    for market in range(markets):
        counts = np.zeros(n_items)
        for index in range(rounds):
            offered = np.flatnonzero(arrivals <= index)[-8:] if ageing else n_items
            slate = rng.permutation(offered)[:size]
            disposition = effects[slate] + np.minimum(increment * growth(counts[slate]), cap)
            disposition += ageing(index - arrivals[slate]) if ageing else 0
            liked = rng.logistic(size=size) < disposition
            looked = liked.cumsum() == 1 if choice == "cascade" else rng.random(size) < examination
            where = [market] * size, [index] * size, range(size)
            rows += zip(*where, slate, liked & looked, counts[slate], strict=True)
            counts *= 0.5 ** (1 / half_life)
            counts[slate] += liked & looked
    return pd.DataFrame(rows, columns=["market", "round", "position", "item", "selected", "seen"])


def _fit_quietly(log, features=("price",), **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return popbias_gym.fit(log, features, **options)


@pytest.fixture(scope="session")
def simulate():
    return _simulate


@pytest.fixture(scope="session")
def simulate_clicks():
    return _simulate_clicks


@pytest.fixture(scope="session")
def platform():
    return lambda seed=0, **kind: _platforms.simulate(_platforms.Platform(**kind), seed)


@pytest.fixture(scope="session")
def fading_log():
    return _simulate_clicks(rounds=700, markets=3, increment=0.4, cap=2, half_life=25)


@pytest.fixture(scope="session")
def fading_fit(fading_log):
    return _fit_quietly(fading_log, [], popularity_half_life="fit")


@pytest.fixture(scope="session")
def fit_quietly():
    return _fit_quietly


@pytest.fixture(scope="session")
def log():
    return _simulate()


@pytest.fixture(scope="session")
def conditional_log(log):
    return log[log.groupby(["market", "round"]).selected.transform("any")]


@pytest.fixture(scope="session")
def fitted(log):
    return popbias_gym.fit(log, features=["price"])
