import numpy as np
import pytest

from popbias_gym.counterfactuals.replay import counts_follow_selections, logged_values, replay
from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.timeline import Timeline


@pytest.mark.parametrize("choice", ["softmax", "position", "cascade"])
def test_replays_feed_back_their_own_selections(world, record, fit, choice):
    """At the true parameters, a replay is a fresh log, however few selections the old one had."""
    rules = {"choice": choice, "popularity_half_life": 40, "popularity_increment": 0.4}
    log = record(world(cap=2, rank_bias=[0, 0], **rules), rounds=300, markets=6)
    drawn = fit(log, choice=choice, popularity_half_life=40)._centre
    fresh = np.mean(replay(drawn, True, range(20)), axis=0)
    assert fresh.mean() == pytest.approx(log.selected.mean(), rel=0.05)
    # Counts that stay as logged give each row its fitted chance, and so vary less.
    held = np.array(replay(drawn, False, range(20)))
    assert held.reshape(20, -1, 2).any(2).mean() == pytest.approx(
        logged_values(drawn, 0)[0, 0], abs=0.01
    )
    spreads = [
        np.std([np.bincount(drawn.timeline.series, each) for each in rows], axis=0).mean()
        for rows in (replay(drawn, True, range(20)), held)
    ]
    assert spreads[0] > 1.3 * spreads[1]


def test_a_conditional_replay_has_a_selection_in_every_round(log, fit):
    kept = log[log.groupby(["market", "round"]).selected.transform("any")]
    [selected] = replay(fit(kept, popularity=False)._centre, True, range(1))
    assert (selected.reshape(-1, 2).sum(1) == 1).all()


def test_given_counts_may_or_may_not_follow_the_selections(log):
    own = (log.groupby(["market", "item"]).selected.cumsum() - log.selected).astype(int)
    follow = [
        counts_follow_selections(Timeline(read_slate_log(log.assign(prior_selections=x)), "rounds"))
        for x in (own + 40, own * 10)
    ]
    assert follow == [True, False]
