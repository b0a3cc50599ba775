import runpy
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from agents import PopularityRanker

pytestmark = pytest.mark.filterwarnings("ignore::popbias_gym.data.messages.DataWarning")


@pytest.fixture(scope="module")
def musiclab(root):
    return SimpleNamespace(**runpy.run_path(str(root / "examples" / "musiclab.py")))


def test_positions_follow_the_counts_before_each_download(musiclab):
    log = musiclab.slate_log(np.array([7, 3, 3, 5]), 1, True)
    assert log.query("round == 3").sort_values("position").item[:2].tolist() == [3, 7]
    assert log.query("round == 2").sort_values("position").item[:2].tolist() == [7, 3]


def test_outcomes_by_hand(musiclab):
    assert musiclab.outcomes([np.array([3, 1]), np.array([1, 1])]) == pytest.approx((0.125, 0.25))


def test_made_up_worlds_without_influence_are_simulated_as_they_are(musiclab):
    shares = 1 / np.arange(3, 51)
    songs = np.random.default_rng(0).choice(48, 9 * 200, p=shares / shares.sum())
    downloads = pd.DataFrame({"world": np.repeat(range(1, 10), 200), "song_index": songs})
    table = musiclab.study(downloads, False, 2)
    assert table.Gini["songs"] == pytest.approx(table.Gini["real, worlds 5-8"], abs=0.05)
    entropy = -np.average(np.log(shares / shares.sum()), weights=shares)
    assert table["held-out loss"]["songs"] == pytest.approx(entropy, abs=0.1)


def test_experiment_2_is_predicted(musiclab, real_data):
    downloads = pd.read_csv(real_data / "musiclab" / "downloads.csv").query("experiment == 2")
    logs = {
        world: musiclab.slate_log(rows.song_index.to_numpy(), world, world != 9)
        for world, rows in downloads.groupby("world")
    }
    fitted = musiclab.fit_worlds(logs, musiclab.FITTED, {})
    assert fitted.loss(pd.concat(logs[world] for world in musiclab.HELD_OUT)) <= 3.43
    assert "sorted by count" in fitted.caveats[0]
    env = gym.make("PopularityBias-v0", world=fitted.world)
    worlds = [musiclab.simulate(env, PopularityRanker(env, seed=s), 1000, s) for s in range(4)]
    # Four worlds leave a standard error of 0.014, beside a shortfall of 0.037.
    assert musiclab.outcomes(worlds)[0] == pytest.approx(0.510, abs=0.07)
