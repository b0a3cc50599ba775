from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.fitting.timeline import Timeline


def test_faded_counts_are_those_that_the_users_saw(fading_log):
    timeline = Timeline(read_slate_log(fading_log), "rounds")
    assert timeline.counts(25) == pytest.approx(fading_log.seen.to_numpy())
    kept = np.arange(timeline.log.n_rounds) % 3 == 1
    seen = fading_log.seen.to_numpy().reshape(-1, 3)[kept].ravel()
    assert timeline.rounds(kept).counts(25, "log") == pytest.approx(np.log1p(seen))


def test_counts_and_ages_in_time_by_hand():
    table = {"round": range(5), "item": list("aaaba"), "selected": [1, 1, 1, 0, 0]}
    log = read_slate_log(pd.DataFrame(table))
    # The first two rounds are at one instant, and do not see each other.
    times, counts = np.array([100.0, 100, 110, 115, 130]), np.array([0.0, 0, 2, 0, 3])
    timeline = Timeline(replace(log, times=times, counts=counts), "units")
    assert timeline.counts(10) == pytest.approx([0, 0, 1, 0, 2 / 8 + 1 / 4])
    assert timeline.ages().tolist() == [0, 0, 10, 0, 30]
    assert timeline.round_length(0) == 7.5


def test_given_counts_may_or_may_not_follow_the_selections(log):
    logs = (read_slate_log(log.assign(prior_selections=x)) for x in (log.seen + 40, log.seen * 10))
    assert [Timeline(each, "rounds").counts_follow_selections for each in logs] == [True, False]


def test_given_counts_fade_from_the_start_of_the_market():
    table = {"round": range(3), "item": "a", "selected": [0, 1, 0], "prior_selections": [8, 8, 9]}
    timeline = Timeline(read_slate_log(pd.DataFrame(table)), "rounds")
    assert timeline.counts(1) == pytest.approx([8, 4, 3])


def test_counts_fade_over_rounds_in_which_nothing_could_be_shown():
    rules = {"n_users": 10, "repeats": False, "popularity_half_life": 30, "intercept": 1}
    env = RecordSlates(gym.make("PopularityBias-v0", n_items=6, **rules))
    (before, _), rng, seen = env.reset(seed=0), np.random.default_rng(0), []
    for _ in range(120):
        after = env.step(rng.permutation(6)[:3])[0]
        seen += before["recent_selections"][after["slate"][after["slate"] < 6]].tolist()
        before = after
    log = read_slate_log(env.log)
    assert log.n_rounds < log.steps[-1] - 5
    assert Timeline(log, "rounds").counts(30) == pytest.approx(seen, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "ids", "markets", "ages"),
    [
        ("round", [4, 5, 8, 9], "aaaa", [0, 1, 4, 5]),
        ("step", [0, 1, 0, 3], "aabb", [0, 1, 0, 3]),
        ("round", [0, 1, 5, 8], "aabb", [0, 1, 0, 3]),
        ("impression", [4, 5, 8, 9], "aaaa", [0, 1, 2, 3]),
        ("round", [100, 102, 104, 106], "aaaa", [0, 1, 2, 3]),
        ("round", [17, 18, 90_210, 777_001], "aaaa", [0, 1, 2, 3]),
        ("round", [0, 1, 2.5, 4], "aaaa", [0, 1, 2, 3]),
        ("round", [0, 3, 1, 2], "aabb", [0, 1, 0, 1]),
    ],
)
@pytest.mark.filterwarnings("ignore::popbias_gym.DataWarning")
def test_gaps_take_time_only_where_the_ids_count_a_market_s_rounds(name, ids, markets, ages):
    table = {name: ids, "market": list(markets), "item": "a", "selected": [1, 0, 0, 1]}
    assert Timeline(read_slate_log(pd.DataFrame(table)), "rounds").ages().tolist() == ages
