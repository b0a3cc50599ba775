import itertools

import numpy as np
import pytest
import torch
from scipy.special import softmax

from agents.sb3 import PopularityBiasVecEnv, SlateQ
from popbias_gym import PopularityBiasEnv

QUALITY = np.array([1.5, 1.1, 0.8, -0.5]) - [[0], [2]]
SLATES = list(itertools.permutations(range(4), 2))


def value_iteration(gamma):
    """For the world `sated`: Q̄ by state and outcome, with no selection last, and Q by slate."""
    values = np.zeros(2)
    for _ in range(200):
        outcomes = np.pad(QUALITY, ((0, 0), (0, 1))) + gamma * values[[1, 0, 0, 0, 0]]
        slates = [
            [softmax([own[a], own[b] - 1, 0]) @ worth[[a, b, 4]] for a, b in SLATES]
            for own, worth in zip(QUALITY, outcomes, strict=True)
        ]
        values = np.max(slates, axis=1)
    return outcomes, np.array(slates)


def test_it_learns_the_values_of_dynamic_programming(sated):
    envs = PopularityBiasVecEnv(32, comparator="none", **sated)
    model = SlateQ(envs, gamma=0.7, exploration=0.7, train_freq=1, tau=0.2, seed=0).learn(12_000)
    outcomes, slates = value_iteration(0.7)
    assert SLATES[slates[0].argmax()] == (1, 2)
    assert SLATES[value_iteration(0)[1][0].argmax()] == (0, 1)
    observation, _ = PopularityBiasEnv(**sated).reset(seed=0)
    for state in (0, 1):
        observation |= {"sated": np.array([state]), "selection_counts": np.full(4, 8)}
        policy, (batch, _) = model.policy, model.policy.obs_to_tensor(observation)
        with torch.no_grad():
            inputs = policy.network.inputs(batch)
            gains = np.append(policy.network.scores(inputs)[0, :, 0], 0)
            learned = gains + policy.value_of_none(policy.network, inputs, batch).item()
        assert learned == pytest.approx(outcomes[state], abs=0.15)
        assert policy.state_values(batch).item() == pytest.approx(slates[state].max(), abs=0.15)
        shown = SLATES.index(tuple(model.predict(observation)[0]))
        assert slates[state, shown] > slates[state].max() - 0.03


def test_the_next_state_is_the_users_own_wherever_ids_are_shown(make):
    with_ids = make(n_users=5, observe="both")
    assert SlateQ(with_ids).replay_buffer.follow_users
    assert not SlateQ(with_ids, follow_users=False).replay_buffer.follow_users
    assert not SlateQ(make()).replay_buffer.follow_users
    with pytest.raises(ValueError, match="follow_users needs users' ids"):
        SlateQ(make(), follow_users=True)


def test_a_reward_for_the_whole_slate_is_warned_of(make):
    with pytest.warns(UserWarning, match="paid for the whole slate"):
        SlateQ(make(reward="expected_utility"))


def test_exploration_is_the_share_of_trainings_slates_that_are_random():
    envs = PopularityBiasVecEnv(400, n_items=20, n_features=1)
    model = SlateQ(envs, exploration=0.25, learning_starts=0, buffer_size=400, seed=0)
    model._last_obs = envs.reset()
    explored, best = model._sample_action(0, n_envs=400)[0], model.predict(model._last_obs)[0]
    assert (explored != best).any(1).mean() == pytest.approx(0.25, abs=0.07)
