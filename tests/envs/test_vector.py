import copy
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from hypothesis import given, settings
from hypothesis import strategies as st

import popbias_gym
from agents import QualityRanker, RandomRanker
from popbias_gym.envs.vector import PopularityBiasVectorEnv

ID = "PopularityBias-v0"
SMALL = {"scenario": "confounded", "n_items": 6, "n_features": 2, "horizon": 4}
NEXT, SAME, DISABLED = AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP, AutoresetMode.DISABLED


def native_and_sync(mode=NEXT, num_envs=3, **keywords):
    native = gym.make_vec(ID, num_envs, autoreset_mode=mode, **keywords)
    sync = gym.make_vec(ID, num_envs, "sync", vector_kwargs={"autoreset_mode": mode}, **keywords)
    return native, sync


def assert_same(ours, theirs):
    assert data_equivalence(ours, theirs, exact=True), (ours, theirs)


def reset_both(native, sync, seed=None, **options):
    # SyncVectorEnv removes the mask from the options that it is given.
    assert_same(*(env.reset(seed=seed, options=dict(options)) for env in (native, sync)))


def step_both(native, sync, steps):
    for _ in range(steps):
        actions = native.action_space.sample()
        ours = native.step(actions)
        assert_same(ours, sync.step(actions))
        assert ours[0] in native.observation_space
        if native.metadata["autoreset_mode"] is DISABLED and ours[3].any():
            reset_both(native, sync, reset_mask=ours[3])


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"reward": "click"},
        {"reward": "expected_utility", "popularity_utility": 0.5},
        {"parameters": "per_position", "popularity_increment": np.full((3, 6), 0.2).tolist()},
        {"parameters": "slate", "slate_size": 2},
        {"n_popularity_features": 3, "skill_gain": 0.5, "skill_selections": 2},
        {"spillover": np.full((6, 6), 0.1) - np.eye(6) / 10, "outside_increment": 0.05},
        {"increment_noise": 0.5, "increment_schedule": [1, 2, 0.5, 3]},
        {"scenario": "misspecified"},
        {"n_features": 0, "popularity_cap": 0},
        {"slate_size": 6, "horizon": 1},
        {"max_episode_steps": 3},
        {"resample_world": True},
        {"scenario": "trending", "item_lifetime": 3, "popularity_half_life": 2},
        {"scenario": "returning", "n_users": 2, "slate_size": 3, "intercept": 1, "reward": "click"},
        {
            "scenario": "returning",
            "n_users": 2,
            "slate_size": 2,
            "candidates": 3,
            "observe": "both",
        },
        {"scenario": "returning", "n_users": 2, "slate_size": 3, "resample_world": True},
        {"resample_world": True, "max_episode_steps": 3},
    ],
    ids=lambda keywords: "-".join(keywords) or "plain",
)
def test_trajectories_are_those_of_single_envs(mode, keywords):
    native, sync = native_and_sync(mode, **{**SMALL, **keywords})
    assert isinstance(native, PopularityBiasVectorEnv) != ("resample_world" in keywords)
    assert native.observation_space == sync.observation_space
    assert native.action_space == sync.action_space
    native.action_space.seed(0)
    reset_both(native, sync, seed=7)
    step_both(native, sync, 11)


def test_a_world_of_listed_users_gives_the_same_trajectories():
    rng = np.random.default_rng(0)
    world = popbias_gym.World.from_arrays(
        rng.random((4, 5, 2)), rng.random((4, 5, 1)), [1, -1], [2], horizon=3
    )
    native, sync = native_and_sync(world=world)
    reset_both(native, sync, seed=[5, 5, 9])
    step_both(native, sync, 9)


@settings(max_examples=25)
@given(
    mode=st.sampled_from(AutoresetMode),
    moves=st.lists(
        st.tuples(
            st.lists(st.booleans(), min_size=3, max_size=3).filter(any),
            st.lists(st.none() | st.integers(0, 99), min_size=3, max_size=3),
            st.sampled_from(
                [{}, {"selection_counts": [3, 0, 1, 0, 0, 9]}, {"popularity": [1] * 6}]
            ),
            st.integers(0, 6),
        ),
        max_size=4,
    ),
)
def test_any_mix_of_partial_resets_and_steps_matches_single_envs(mode, moves):
    native, sync = native_and_sync(mode, **SMALL)
    native.action_space.seed(0)
    reset_both(native, sync, seed=1)
    for mask, seeds, options, steps in moves:
        reset_both(native, sync, seeds, reset_mask=np.array(mask), **options)
        step_both(native, sync, steps)


@pytest.mark.parametrize("resample_world", [False, True])
@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([0, 1, 6], "out of range"),
        ([0, 1, -1], "out of range"),
        ([0, 1, np.nan], "NaN"),
        ([0, 1, 1], "repeats an item"),
        ([0, 1], "rectangular"),
    ],
)
def test_a_refused_action_changes_no_episode(resample_world, last, message):
    keywords = {**SMALL, "horizon": 1, "on_duplicate": "raise", "resample_world": resample_world}
    envs = gym.make_vec(ID, 2, autoreset_mode=SAME, **keywords)
    envs.reset(seed=0)
    envs.step([[0, 1, 2]] * 2)
    twin = copy.deepcopy(envs)
    with pytest.raises(ValueError, match=message):
        envs.step([[0, 1, 2], last])
    assert_same(envs.step([[0, 1, 2]] * 2), twin.step([[0, 1, 2]] * 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1]}, "one for each env"),
        ({"seed": [1, -1]}, "seed=-1"),
        ({"seed": "a"}, "not a whole number"),
        ({"seed": 1, "options": {"reset_mask": [1, 0]}}, "True or False"),
        ({"seed": 1, "options": {"reset_mask": [True]}}, "True or False"),
        ({"seed": 1, "options": {"popularity": [1]}}, "one for each item"),
        ({"seed": 1, "options": {"counts": [1] * 6}}, "unknown reset option"),
    ],
)
def test_a_refused_reset_changes_no_episode(arguments, message):
    native, sync = native_and_sync(num_envs=2, **SMALL)
    reset_both(native, sync, seed=0)
    with pytest.raises(ValueError, match=message):
        native.reset(**arguments)
    step_both(native, sync, 7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_envs": 0}, "num_envs=0"),
        ({"num_envs": 10**9}, "16,384"),
        ({"num_envs": 16_000, "n_items": 10_000}, "over the limit"),
        ({"num_envs": 16_000, "n_items": 10_000, "resample_world": True}, "over the limit"),
        ({"autoreset_mode": "next_step"}, "did you mean 'NextStep'"),
        ({"n_item": 5}, "did you mean 'n_items'"),
        ({"reward": "clicks"}, "did you mean 'click'"),
    ],
)
def test_bad_keywords_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make_vec(ID, **keywords)


def test_an_episode_must_be_started_before_it_is_stepped():
    envs, actions = gym.make_vec(ID, 2, autoreset_mode="Disabled", horizon=1), [[0, 1, 2]] * 2
    with pytest.raises(gym.error.ResetNeeded):
        envs.step(actions)
    with pytest.raises(gym.error.ResetNeeded):
        envs.reset(options={"reset_mask": [True, False]})
    envs.reset()
    envs.step(actions)
    envs.reset(options={"reset_mask": [True, False]})
    with pytest.raises(gym.error.ResetNeeded, match="env 1 has ended"):
        envs.step(actions)


def test_the_ignored_action_of_an_autoreset_may_repeat_items():
    envs = gym.make_vec(ID, 1, on_duplicate="raise", horizon=1)
    envs.reset(seed=0)
    envs.step([[0, 1, 2]])
    assert not envs.step([[0, 0, 0]])[4]["repaired"].any()


def test_no_array_is_shared_with_the_caller():
    native, sync = native_and_sync(SAME, **SMALL)
    reset_both(native, sync, seed=0)
    for _ in range(6):
        actions = np.zeros((3, 3), np.int64)
        observation, *middle, info = ours = native.step(actions)
        assert not actions.any()
        assert_same(ours, sync.step(actions))
        for array in (*observation.values(), *middle, *info.values()):
            if isinstance(array, np.ndarray):
                array.fill(1)


@pytest.mark.parametrize("render_mode", [None, "ansi", "rgb_array"])
def test_each_env_renders_as_a_single_env_does(render_mode):
    native, sync = native_and_sync(num_envs=2, render_mode=render_mode, **SMALL)
    reset_both(native, sync, seed=0)
    step_both(native, sync, 2)
    reset_both(native, sync, reset_mask=np.array([False, True]))
    assert_same(native.render(), sync.render())


def test_a_pickled_env_carries_on_where_it_was():
    native, sync = native_and_sync(**SMALL)
    reset_both(native, sync, seed=0)
    step_both(native, sync, 2)
    step_both(pickle.loads(pickle.dumps(native)), sync, 7)


def test_it_is_rebuilt_from_its_spec_in_json():
    envs = gym.make_vec(f"popbias_gym:{ID}", 2, autoreset_mode="SameStep", **SMALL)
    rebuilt = gym.make_vec(gym.envs.registration.EnvSpec.from_json(envs.spec.to_json()))
    assert rebuilt.metadata["autoreset_mode"] is SAME
    assert_same(rebuilt.reset(seed=3), envs.reset(seed=3))


@pytest.mark.parametrize("resample_world", [False, True])
def test_rankers_find_the_problem_and_the_world_under_a_vector_wrapper(resample_world):
    envs = gym.make_vec(ID, 3, resample_world=resample_world, **SMALL)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(envs)
    assert RandomRanker(envs).problem.n_items == 6
    ranker, (observation, _) = QualityRanker(envs), envs.reset(seed=0)
    for _ in range(9):
        observation, *_, info = envs.step(ranker.predict(observation)[0])
        assert not info["regret"].any()
    assert list(envs.length_queue) == [4] * 6


def regrets(envs):
    envs.reset(seed=0)
    return [envs.step(np.tile([0, 1, 2], (5, 1)))[4]["regret"].tolist() for _ in range(6)]


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("scenario", ["confounded", "trending"])
def test_threads_change_nothing(mode, scenario):
    keywords = {**SMALL, "scenario": scenario, "autoreset_mode": mode}
    shared, alone = (gym.make_vec(ID, 5, threads=count, **keywords) for count in (3, 1))
    reset_both(shared, alone, seed=0)
    step_both(pickle.loads(pickle.dumps(shared)), alone, 11)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_threads_work_in_a_process_started_after_they_ran(method):
    envs = gym.make_vec(ID, 5, threads=2, **SMALL)
    expected = regrets(envs)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(regrets, [envs]).get(timeout=120) == expected


def test_threads_are_refused_where_envs_step_in_turn():
    with pytest.raises(ValueError, match="threads cannot take effect"):
        gym.make_vec(ID, 2, threads=2, resample_world=True)
