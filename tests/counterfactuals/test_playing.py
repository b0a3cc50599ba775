import numpy as np
import pytest

import popbias_gym
from agents import PopularityRanker, RandomRanker
from popbias_gym.counterfactuals.playing import learns, play
from popbias_gym.counterfactuals.stage import Stage
from popbias_gym.fitting.result import model_of


def test_learning_is_found_from_behaviour(fitted, fixed):
    class Late(fixed):
        """Heeds its selections only after a long time."""

        rounds = 0

        def update(self, context, slate, selection):
            self.rounds += 1
            if self.rounds > 250 and selection is not None:
                self.slate = self.slate[::-1]

    stage = Stage(model_of(fitted).centre, model_of(fitted).offers, 0)
    makers = RandomRanker, lambda: fixed(0, 1), PopularityRanker, lambda: Late(0, 1)
    assert [learns(make, stage) for make in makers] == [False, False, True, True]


def test_a_ranker_meets_the_log_s_users_and_is_not_shown_their_tastes(personalised):
    seen = []

    class Watcher(popbias_gym.Ranker):
        def rank(self, context):
            seen.append((context.user, context.quality_features))
            return [0, 1, 2]

    simulated, fitted = personalised
    play(Watcher, Stage(model_of(fitted).centre, model_of(fitted).offers, 0), 0)
    users, features = zip(*seen, strict=True)
    assert [int(fitted.world.user_ids[user]) for user in users] == list(simulated.log.user[::3])
    assert np.ptp(features, axis=0) == pytest.approx(0)
