"""The compiled round against the printed equations, in the forms that `Dynamics` lacks too."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

from popbias_gym import Context, PopularityBiasEnv, World
from popbias_gym.model import draws
from popbias_gym.model.availability import repair

N, M = 5, 2
SLATES = [list(slate) for slate in permutations(range(N), M)]
_rng = np.random.default_rng(0)
GENERAL = {
    "increments by item": {"popularity_increment": _rng.random(N)},
    "increments by position": {"popularity_increment": _rng.random((M, N))},
    "spillover": {"spillover": _rng.random((N, N)) * (1 - np.eye(N)) / 10},
    "even spillover": {"spillover": 0.02},
    "outside": {"outside_increment": _rng.random(N) / 50},
    "noise": {"increment_noise": 0.5},
    "schedule": {"increment_schedule": lambda t: 2 / (1 + t)},
    "schedule by item": {"increment_schedule": _rng.random((7, N))},
    "utility": {"popularity_utility": 0.7},
    "skill": {"skill_gain": 0.8, "skill_selections": 6},
    "widths": {"n_features": 2, "n_popularity_features": 5},
    "other widths": {"n_features": 4, "n_popularity_features": 1},
    "unordered rank bias": {"rank_bias": [-1.0, 0.5]},
    "misspecified": {"scenario": "misspecified"},
    "per position": {"parameters": "per_position", "skill_gain": 0.5, "popularity_utility": 0.3},
    "slate": {"parameters": "slate", "skill_gain": 0.5, "popularity_utility": 0.3},
}


def linear(features, parameters):
    if parameters.ndim == 3:
        return parameters.reshape(M, -1) @ features.ravel()
    return (features * parameters).sum(1)


class Replay:
    """Assumptions 2 and 3 and Eq. 1, as printed."""

    def __init__(self, world):
        self.world, self.counts, self.sums = world, np.zeros(N), np.zeros((M, N))

    def outcome(self, context, slate, saturated=False):
        world = self.world
        x_q, x_p = (features[slate].astype(float) for features in context[:2])
        quality, popularity = linear(x_q, world.theta), linear(x_p, world.phi)
        if world.interaction is not None:
            quality += (x_q * np.roll(x_q, 1, axis=1)) @ world.interaction
        skill = 1 if saturated else np.minimum(self.counts[slate] / world.skill_selections, 1)
        quality += world.skill_gain * skill
        if not saturated:
            popularity = np.minimum(self.sums[range(M), slate], popularity)
        chances = softmax([*(quality + popularity + world.rank_bias), 0])
        return np.append(quality + world.popularity_utility * popularity, 0), chances

    def best(self, context):
        return max(SLATES, key=lambda slate: np.dot(*self.outcome(context, slate, True)))

    def play(self, context, slate, key, t):
        def draw(purpose, index):
            return draws.uniform(np.uint64(draws.round_stream(key, t, purpose)), index)

        utility, chances = self.outcome(context, slate)
        position = np.searchsorted(np.cumsum(chances), draw(draws.SELECTION, 0))
        increments, gains = self.world.increments, np.zeros((M, N))
        if position < M:
            item = slate[position]
            gains += np.broadcast_to(increments.spillover, (N, N))[item]
            gains[:, item] = np.broadcast_to(increments.own, (M, N))[:, item]
            if increments.growth == "log":
                gains[:, item] *= np.log(self.counts[item] + 2) - np.log(self.counts[item] + 1)
            self.counts[item] += 1
        noise = 1 + increments.noise * (
            2 * np.array([draw(draws.INCREMENT, i) for i in range(N)]) - 1
        )
        factor = increments.schedule[min(t, len(increments.schedule) - 1)]
        self.sums += (gains + increments.outside) * noise * factor
        return position, utility[position], utility @ chances


@pytest.mark.parametrize("keywords", [{}, *GENERAL.values()], ids=["default", *GENERAL])
def test_every_round_matches_a_plain_replay(keywords):
    env = PopularityBiasEnv(
        **{"scenario": "confounded", "n_items": N, "slate_size": M, "horizon": 60, **keywords}
    )
    observation, _ = env.reset(seed=1)
    key = np.random.default_rng(1).integers(2**63)
    ranker, comparator = Replay(env.world), Replay(env.world)
    for t, index in enumerate(np.random.default_rng(2).integers(len(SLATES), size=60)):
        context = Context.from_observation(observation)
        position, utility, value = ranker.play(context, SLATES[index], key, t)
        best = comparator.best(context)
        assert env.world.quality_slate(*context[:2]).tolist() == best
        *_, best_value = comparator.play(context, best, key, t)
        observation, reward, *_, info = env.step(SLATES[index])
        assert info["position"] == position
        assert observation["selection"] == [*SLATES[index], N][position]
        assert (reward, info["expected_utility"], info["regret"]) == pytest.approx(
            (utility, value, best_value - value), abs=1e-12
        )
        np.testing.assert_array_equal(observation["selection_counts"], ranker.counts)


def test_selection_frequencies_match_equation_1():
    quality, ceiling, rank_bias = np.array([[0.5, -1, 0.2], [0.3, 1, 0], [0, 0.4, -0.5]])
    world = World.from_arrays(
        quality[None, :, None], ceiling[None, :, None], [1], [1], rank_bias, popularity_increment=1
    )
    env = PopularityBiasEnv(world=world)
    env.reset(seed=0, options={"selection_counts": [1, 1, 1]})
    slate = [2, 0, 1]
    seen = np.bincount([env.step(slate)[4]["position"] for _ in range(20_000)])
    weights = np.exp([*((quality + ceiling)[slate] + rank_bias), 0])
    assert stats.chisquare(seen, 20_000 * weights / weights.sum()).pvalue > 0.01
    weights[0] *= 1.15
    assert stats.chisquare(seen, 20_000 * weights / weights.sum()).pvalue < 1e-6


@given(st.lists(st.integers(0, 5), min_size=1, max_size=6))
def test_repair_keeps_first_occurrences_and_leaves_no_repeat(items):
    slate = np.array(items)
    assert repair(slate, 6) == (len(set(items)) < len(items))
    assert len(set(slate)) == len(items)
    assert set(slate) <= set(range(6))
    assert all(slate[items.index(item)] == item for item in items)
