import gymnasium as gym
import numpy as np
import pytest

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.envs.wrappers import ScaledCounts


def make(**keywords):
    return gym.make("PopularityBias-v0", n_items=5, n_features=2, **keywords)


def play(env, rounds=30, **reset):
    """What was shown in each round, with what the user saw; random actions repeat items."""
    before, _ = env.reset(**reset)
    env.action_space.seed(0)
    for _ in range(rounds):
        after, *_ = env.step(env.action_space.sample())
        for item in after["slate"]:
            features = [
                before[f"{kind}_features"].reshape(5, 2)[item, 1]
                for kind in ("quality", "popularity")
            ]
            yield [item, item == after["selection"], before["selection_counts"][item], *features]
        before = after


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.parquet"])
@pytest.mark.parametrize("options", [None, {"selection_counts": [3, 0, 0, 9, 1]}])
def test_a_saved_log_holds_what_happened(tmp_path, name, options):
    env = RecordSlates(make())
    expected = [*play(env, seed=1), *play(env, seed=2, options=options)]
    env.save(tmp_path / name)
    log = read_slate_log(tmp_path / name, ["quality_1", "popularity_1"])
    found = np.column_stack([log.items, log.is_selected, log.counts, log.features])
    assert found == pytest.approx(np.array(expected, float), abs=1e-7)
    assert (log.n_markets, log.n_rounds) == (2, 60)
    assert ("prior_selections" in env.log) == bool(options)


def test_recording_changes_nothing():
    assert list(play(RecordSlates(make()), seed=3)) == list(play(make(), seed=3))


def test_refused_actions_and_empty_episodes_leave_no_rows():
    env = RecordSlates(make(), features=False)
    env.reset()
    with pytest.raises(ValueError, match="out of range"):
        env.step([0, 1, 9])
    assert env.log.empty
    list(play(env, 1))
    assert list(env.log) == ["round", "item", "selected", "position", "market"]
    assert env.log.market.tolist() == [0, 0, 0]


def test_resampled_worlds_do_not_share_items():
    env = RecordSlates(make(resample_world=True))
    list(play(env, seed=0))
    list(play(env))
    assert env.log.item.nunique() == 10


def test_each_env_of_a_vector_keeps_a_log():
    envs = gym.make_vec("PopularityBias-v0", 2, "sync", wrappers=[RecordSlates], horizon=3)
    envs.reset(seed=0)
    for _ in range(5):
        envs.step([[0, 1, 2], [3, 4, 5]])
    first, second = envs.get_attr("log")
    assert (set(first.item), set(second.item)) == ({0, 1, 2}, {3, 4, 5})
    assert first.groupby("market").size().tolist() == [9, 3]


def test_other_envs_are_refused():
    with pytest.raises(ValueError, match="wraps one PopularityBias env"):
        RecordSlates(gym.make_vec("PopularityBias-v0", 2))
    with pytest.raises(ValueError, match="apply it before"):
        RecordSlates(ScaledCounts(make()))


def test_several_selections_users_and_short_slates_are_recorded():
    keywords = {"n_users": 3, "n_items": 5, "slate_size": 3, "intercept": 0}
    env = RecordSlates(gym.make("PopularityBias-v0", scenario="returning", **keywords))
    observation, expected = env.reset(seed=0)[0], []
    for index in range(30):
        user = observation["user"]
        observation = env.step([0, 1, 2])[0]
        shown = enumerate(zip(observation["slate"], observation["selected"], strict=True))
        expected += [[index, user, k, item, flag] for k, (item, flag) in shown if item < 5]
    assert env.log[["round", "user", "position", "item", "selected"]].values.tolist() == expected
    assert len(expected) < 90


def test_an_item_that_takes_anothers_place_has_a_name_of_its_own():
    env = RecordSlates(gym.make("PopularityBias-v0", scenario="trending", item_lifetime=4))
    observation, expected = env.reset(seed=0)[0], []
    for index in range(20):
        arrival = index - int(observation["item_age"][7])
        expected.append(f"7@{arrival}" if arrival else "7")
        observation = env.step([7, 1, 2])[0]
    assert env.log.query("position == 0").item.tolist() == expected
    assert len(set(expected)) > 2


def test_propensities_are_kept_where_the_action_was_shown(tmp_path):
    env = RecordSlates(make(), propensity=lambda _, action: (1 + np.array(action)) / 10)
    env.reset(seed=0)
    env.step([4, 0, 2])
    env.step([1, 1, 3])
    env.save(tmp_path / "log.csv")
    found = read_slate_log(tmp_path / "log.csv").propensities
    assert found == pytest.approx([0.5, 0.1, 0.3, 0.2, np.nan, 0.4], nan_ok=True)


def test_a_wrong_propensity_is_refused_before_the_step():
    with pytest.raises(ValueError, match=r"propensity is 1\.5"):
        RecordSlates(make(), propensity=1.5)
    env = RecordSlates(make(horizon=1), propensity=lambda _, action: np.array(action) / 4)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="a chance above 0"):
        env.step([0, 1, 2])
    assert env.step([1, 2, 3])[3]
    assert len(env.log) == 3
