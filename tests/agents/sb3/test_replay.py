import numpy as np
import pytest
from gymnasium import spaces

from agents.sb3.replay import SuccessorBuffer, rounds_that_fit

N_ITEMS, N_ENVS, GAMMA = 4, 2, 0.5
SPACE = spaces.Dict({"user": spaces.Discrete(3), "number": spaces.Box(0, 999, (1,))})


def filled(size, follow_users):
    """A buffer after 40 rounds of each env, and each round as (episode, user, item, reward)."""
    rng, rounds = np.random.default_rng(0), []
    slates = spaces.MultiDiscrete([N_ITEMS] * 2)
    buffer = SuccessorBuffer(size, SPACE, slates, "cpu", N_ENVS, follow_users=follow_users)
    for step in range(40):
        users, rewards = rng.integers(3, size=N_ENVS), rng.normal(size=N_ENVS)
        shown = rng.permuted(np.tile(np.arange(N_ITEMS), (N_ENVS, 1)), axis=1)[:, :2]
        before = {"user": users, "number": N_ENVS * step + np.arange(N_ENVS)[:, None]}
        after = {"slate": shown, "selection": shown[:, 1]}
        buffer.add(before, after, np.zeros((N_ENVS, 2)), rewards, [step % 15 == 14] * N_ENVS, [])
        for env in range(N_ENVS):
            rounds.append(
                ((env, step // 15), users[env] * follow_users, shown[env, 1], rewards[env])
            )
    return buffer, rounds


@pytest.mark.parametrize("follow_users", [False, True])
@pytest.mark.parametrize("size", [10, 200])
def test_returns_are_those_of_a_search_through_all_rounds(size, follow_users):
    buffer, rounds = filled(size, follow_users)
    batch = buffer.transitions(400, GAMMA, 3, baseline=0.25)
    numbers = batch.observations["number"][:, 0].int().tolist()
    assert set(numbers) <= set(range(80 - size, 80))
    for row, number in enumerate(numbers):
        chain = [n for n in range(number, 80) if rounds[n][:2] == rounds[number][:2]][:4]
        expected = np.zeros(N_ITEMS)
        for steps, (*_, item, reward) in enumerate(rounds[n] for n in chain[:-1]):
            expected += GAMMA**steps * 0.25 / N_ITEMS
            expected[item] += GAMMA**steps * (reward - 0.25)
        assert batch.returns[row].numpy() == pytest.approx(expected, abs=1e-5)
        assert batch.later_observations["number"][row] == chain[-1]
        assert batch.discounts[row] == GAMMA ** (len(chain) - 1)
        assert batch.complete[row] == (len(chain) > 1)


def test_the_items_returns_add_up_to_the_whole():
    buffer, _ = filled(200, True)
    np.random.seed(0)  # noqa: NPY002
    whole = buffer.transitions(50, GAMMA, 3).returns
    np.random.seed(0)  # noqa: NPY002
    parts = buffer.transitions(50, GAMMA, 3, baseline=0.7).returns
    assert parts.sum(1).tolist() == pytest.approx(whole.tolist(), abs=1e-5)


def test_with_no_discount_even_an_episodes_last_round_counts():
    buffer, rounds = filled(200, True)
    batch = buffer.transitions(400, 0.0, 3)
    rewards = [rounds[n][3] for n in batch.observations["number"][:, 0].int().tolist()]
    assert batch.complete.all()
    assert batch.returns.tolist() == pytest.approx(rewards, abs=1e-6)


def test_a_buffer_holds_no_more_than_800_mb_of_observations():
    wide = spaces.Dict({"features": spaces.Box(0, 1, (2**18,), np.float32)})
    slates = spaces.MultiDiscrete([5])
    assert SuccessorBuffer(10**6, wide, slates, "cpu", follow_users=False).buffer_size == 762
    assert rounds_that_fit(wide, wide, wide["features"]) == 254
