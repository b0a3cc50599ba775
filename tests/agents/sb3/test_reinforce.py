import itertools

import pytest
import torch

from agents.sb3 import PopularityBiasVecEnv, TopKReinforce
from agents.sb3.reinforce import surrogate
from popbias_gym import PopularityBiasEnv

RETURNS = torch.tensor([1.0, -0.5, 2.0, 0.3], dtype=torch.float64)
LOG_BETA = torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64).log()


def gradients(size, cap):
    """The estimate's mean over all draws from β, for one item; and the exact gradient under π."""
    scores = torch.tensor([1.2, -0.4, 0.1, 0.0], dtype=torch.float64, requires_grad=True)
    draws = torch.tensor(list(itertools.product(range(4), repeat=size)))
    log_pi = scores.log_softmax(0)[draws]
    terms = surrogate(log_pi, LOG_BETA[draws], RETURNS[draws], cap)
    mean = LOG_BETA[draws].sum(1).exp() @ terms / size
    # A slate shows each item that was drawn, once.
    worth = torch.stack([RETURNS[draw.unique()].sum() for draw in draws])
    objective = log_pi.sum(1).exp() @ worth
    return [torch.autograd.grad(each, scores, retain_graph=True)[0] for each in (mean, objective)]


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_gradient_is_that_of_enumeration(size):
    estimate, exact = gradients(size, cap=100)
    assert estimate.tolist() == pytest.approx(exact.tolist(), abs=1e-12)


def test_the_cap_holds_back_an_item_that_was_rarely_logged():
    estimate, exact = gradients(2, cap=2)
    assert estimate[0] < exact[0] - 0.05


@pytest.mark.parametrize(("gamma", "first"), [(0.0, 0), (0.7, 1)])
def test_it_passes_over_the_sating_item_only_with_a_discount(sated, gamma, first):
    envs = PopularityBiasVecEnv(32, comparator="none", **sated)
    model = TopKReinforce(envs, gamma=gamma, train_freq=1, seed=0).learn(4_000 if gamma else 2_000)
    observation, _ = PopularityBiasEnv(**sated).reset(seed=0)
    observation["selection_counts"][:] = 8
    assert model.predict(observation, deterministic=True)[0][0] == first
