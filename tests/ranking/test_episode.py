import sys

import gymnasium as gym
import numpy as np
import pytest

from popbias_gym import Ranker, make_world
from popbias_gym.dynamics import Dynamics
from popbias_gym.ranking.episode import RankerError, run_episode


@pytest.fixture
def world():
    return make_world("confounded", horizon=60, n_items=8)


class BySum(Ranker):
    def rank(self, context):
        return np.argsort(-context.quality_features.sum(1))[:3]


class FifthRound(Ranker):
    def __init__(self, act):
        self.act, self.round = act, 0

    def rank(self, context):
        self.round += 1
        return self.act() if self.round == 5 else [0, 1, 2]


def test_rounds_and_updates_are_those_of_a_plain_gym_loop(world):
    updates = []

    class Recording(BySum):
        def update(self, context, slate, selection):
            updates.append((context.selection_counts.sum(), slate.tolist(), selection))

    episode = run_episode(Recording(), world, 3)
    env = gym.make("PopularityBias-v0", world=world)
    observation, _ = env.reset(seed=3)
    for index, update in enumerate(updates):
        before = observation["selection_counts"].sum()
        slate = np.argsort(-observation["quality_features"].reshape(8, -1).sum(1))[:3]
        observation, reward, _, truncated, info = env.step(slate)
        selection = observation["selection"]
        assert update == (before, slate.tolist(), None if selection == 8 else selection)
        expected = {**info, "reward": reward, "selection": selection}
        assert {name: getattr(episode, name)[index] for name in expected} == expected
    assert truncated
    assert None in [selection for *_, selection in updates]


def test_a_ranker_that_overwrites_all_it_is_given_changes_nothing(world):
    class Scribbler(BySum):
        needs_world = True

        def reset(self, problem, rng):
            problem.rank_bias[:] = 9

        def update(self, context, slate, selection):
            for array in (*context, slate):
                array[:] = 7

    expected = run_episode(BySum(), world, 0)
    np.testing.assert_equal(run_episode(Scribbler(), world, 0), expected)
    np.testing.assert_equal(run_episode(BySum(), world, 0), expected)


def test_the_rankers_generator_does_not_give_away_the_episodes(world):
    ranker = BySum()
    run_episode(ranker, world, 4)
    assert ranker.rng.integers(2**63) != np.random.default_rng(4).integers(2**63)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: [1, 2, 1], r"bad slate: \[1, 2, 1\] repeats an item"),
        (lambda: [1, 2], r"bad slate: has shape \(2,\)"),
        (lambda: [0, 1, 8], "bad slate: holds 8, which is out of range"),
        (lambda: [0, 1, np.nan], "bad slate: holds nan"),
        (lambda: None, "bad slate: None must hold item ids"),
        (lambda: int("x"), "ValueError: invalid literal"),
        (lambda: sys.exit(2), "SystemExit: 2"),
    ],
)
def test_a_fault_is_reported_with_its_round(world, act, cause):
    with pytest.raises(RankerError, match=f"^round 5: {cause}"):
        run_episode(FifthRound(act), world, 0)


def test_repeats_are_repaired_and_counted_on_request(world):
    episode = run_episode(FifthRound(lambda: [1, 1, 1]), world, 0, on_duplicate="repair")
    assert np.flatnonzero(episode.repaired).tolist() == [4]


def test_ctrl_c_inside_a_kernel_is_not_the_rankers_fault(world):
    def as_numba_does():
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    with pytest.raises(KeyboardInterrupt):
        run_episode(FifthRound(as_numba_does), world, 0)


@pytest.mark.parametrize("dynamics", [None, Dynamics])
def test_ndcg_is_that_of_the_slate_as_shown_among_the_available_items(dynamics):
    world = make_world("confounded", horizon=60, n_items=8, candidates=4, skill_gain=0.5)
    ranker, expected = BySum(), []

    def note(context, slate, selection):
        quality = context.quality_features @ world.theta + context.selection_counts / 200
        gain, discount = np.maximum(quality, 0), 1 / np.log2([2, 3, 4])
        ideal = np.sort(gain[context.available])[:-4:-1] @ discount
        expected.append(gain[slate] @ discount / ideal if ideal else np.nan)

    ranker.update = note
    episode = run_episode(ranker, world, 0, on_duplicate="repair", dynamics=dynamics)
    np.testing.assert_allclose(episode.ndcg, expected, atol=1e-6)
    assert episode.repaired.any()


def test_reading_features_where_only_ids_are_shown_gives_a_warning():
    world = make_world("returning", n_items=8, n_users=5, slate_size=3, horizon=2)
    with pytest.warns(UserWarning, match="context.quality_features, which is empty") as caught:
        run_episode(BySum(), world, 0, on_duplicate="repair")
    assert caught[0].filename == __file__
