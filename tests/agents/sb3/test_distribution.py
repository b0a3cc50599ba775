import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare

from agents.sb3.distribution import PlackettLuce


def chance(scores, slate):
    left, result = dict(enumerate(map(math.exp, scores))), 1.0
    for item in slate:
        result *= left[item] / sum(left.values())
        del left[item]
    return result


def every_slate(scores, size):
    slates = list(itertools.permutations(range(len(scores)), size))
    return slates, np.array([chance(scores, slate) for slate in slates])


@settings(max_examples=40)
@given(st.lists(st.floats(-8, 8), min_size=1, max_size=5), st.integers(1, 5))
def test_log_probabilities_entropy_and_mode_agree_with_enumeration(scores, size):
    size = min(size, len(scores))
    slates, chances = every_slate(scores, size)
    law = PlackettLuce(torch.tensor([scores] * len(slates), dtype=torch.float64), size)
    log_prob, entropy = law.log_prob_and_entropy(torch.tensor(slates))
    assert log_prob.numpy() == pytest.approx(np.log(chances), abs=1e-9)
    assert chances @ entropy.numpy() == pytest.approx(-chances @ np.log(chances), abs=1e-9)
    assert chance(scores, law.mode()[0].tolist()) == pytest.approx(chances.max())


def test_samples_follow_the_distribution():
    torch.manual_seed(0)
    scores, draws = [0.0, 1.0, -0.5, 0.3], 20_000
    slates, chances = every_slate(scores, 3)
    drawn = PlackettLuce(torch.tensor(scores).expand(draws, -1), 3).sample().numpy()
    counts = [(drawn == slate).all(1).sum() for slate in slates]
    assert sum(counts) == draws
    assert chisquare(counts, chances * draws).pvalue > 0.01


def test_extreme_scores_and_a_full_slate_give_finite_gradients():
    scores = torch.tensor([[1000.0, -1000.0, 0.0]], requires_grad=True)
    log_prob, entropy = PlackettLuce(scores, 3).log_prob_and_entropy(torch.tensor([[1, 0, 2]]))
    (log_prob + entropy).backward()
    assert log_prob.item() == -2000
    assert scores.grad.tolist() == [[-1, 1, 0]]
