from dataclasses import replace

import numpy as np
import pytest

from agents import PopularityRanker, RandomRanker
from popbias_gym import Increments
from popbias_gym.counterfactuals.trials import Trial, chances_of_a_click, counts_when_shown, learns


@pytest.mark.parametrize(
    ("choice", "half_life", "growth"),
    [("softmax", 20, "log"), ("position", 20, "linear"), ("cascade", None, "linear")],
)
def test_chances_are_those_of_the_env(world, choice, half_life, growth):
    """With a quality of 1 for all, the env's expected utility is its expected selections."""
    rules = {"choice": choice, "popularity_half_life": half_life, "intercept": -2, "horizon": 150}
    size = 1 if choice == "position" else 2
    increments = Increments(0.1, growth=growth)
    bias = -np.arange(size) * (choice == "softmax")
    made = world([1.0] * 4, cap=2, popularity_increment=increments, rank_bias=bias, **rules)
    start = np.array([3.0, 0, 0, 8])
    episode, _ = Trial(made, 0, start, 0.0).episode(RandomRanker, 0)
    slates = episode.slate.astype(np.int64)
    counts = counts_when_shown(slates, episode.selected.copy(), start, made.decay)
    assert chances_of_a_click(made, episode, counts) == pytest.approx(episode.expected_utility)


def test_learning_is_found_from_behaviour(world, fixed):
    class Late(fixed):
        """Heeds its selections only after a long time."""

        rounds = 0

        def update(self, context, slate, selection):
            self.rounds += 1
            if self.rounds > 250 and selection is not None:
                self.slate = self.slate[::-1]

    trial = Trial(replace(world(), horizon=300), 0, np.zeros(6), 0.0)
    makers = RandomRanker, lambda: fixed(0, 1), PopularityRanker, lambda: Late(0, 1)
    assert [learns(make, trial) for make in makers] == [False, False, True, True]
