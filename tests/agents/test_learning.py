"""Estimates, saved files and input checks, which all learning rankers share."""

import json
import pickle

import joblib
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import agents
from agents import Context, DynamicQPRanker, QPRanker
from popbias_gym import PopularityBiasEnv, World, make_world
from popbias_gym._files import read_archive, write_archive

CLASSES = [
    agents.QPRanker,
    agents.QPTheoryRanker,
    agents.GreedyRanker,
    agents.ObliviousRanker,
    agents.DynamicQPRanker,
    agents.ThompsonRanker,
    agents.PlanningQPRanker,
]
SMALL = {"scenario": "confounded", "n_items": 5, "n_features": 2, "popularity_increment": 1}
# Users run out of items here, so slates get short and then empty.
RETURNING = {
    **{"scenario": "returning", "observe": "both", "intercept": -1},
    **{"n_items": 8, "n_users": 6, "slate_size": 3},
}


def predicted(ranker, env, observation, rounds):
    slates = []
    for _ in range(rounds):
        observation = env.step(ranker.predict(observation)[0])[0]
        slates.append(observation["slate"].tolist())
    return slates, observation


def test_intervals_cover_the_truth_about_as_often_as_they_say(play):
    covered = []
    for seed in range(30):
        env = PopularityBiasEnv("confounded", n_items=20, n_features=3, world_seed=seed)
        ranker = DynamicQPRanker(env)
        context = play(ranker, env, env.reset(seed=seed)[0], 600)[0][-1][0]
        quality, ceiling = env.world.scores(*context[:2])
        truths = quality, np.minimum(0.15 * context.selection_counts, ceiling), ceiling
        estimates = ranker.estimates(context, level=0.8)
        pairs = zip(truths, estimates, strict=True)
        covered.append([((e.low <= truth) & (truth <= e.high)).mean() for truth, e in pairs])
    assert np.mean(covered, axis=0) == pytest.approx([0.8] * 3, abs=0.15)


@pytest.mark.parametrize("cls", CLASSES)
@pytest.mark.parametrize(
    ("keywords", "rounds"),
    [
        ({**SMALL, "parameters": "per_position"}, 0),
        ({**SMALL, "parameters": "per_position"}, 70),
        (RETURNING, 20),
        ({"scenario": "trending", "n_items": 5, "n_features": 2}, 70),
    ],
    ids=str,
)
def test_a_loaded_ranker_continues_identically(cls, keywords, rounds, tmp_path):
    envs = [PopularityBiasEnv(**keywords) for _ in range(2)]
    ranker = cls(envs[0], seed=5)
    slates, observation = predicted(ranker, envs[0], envs[0].reset(seed=0)[0], rounds)
    envs[1].reset(seed=0)
    for slate in slates:
        envs[1].step(np.minimum(slate, envs[1].problem.n_items - 1))
    ranker.save(tmp_path / "ranker")
    loaded = cls.load(tmp_path / "ranker")
    assert (
        predicted(loaded, envs[1], observation, 99)[0]
        == predicted(ranker, envs[0], observation, 99)[0]
    )
    context = Context.from_observation(observation)
    np.testing.assert_array_equal(loaded.estimates(context), ranker.estimates(context))


@pytest.mark.parametrize("cls", [cls for cls in CLASSES if cls is not agents.QPTheoryRanker])
@settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(seed=st.integers(0, 999))
def test_the_features_units_change_no_slate(cls, seed):
    rng, world = np.random.default_rng(seed), make_world(**SMALL | {"n_items": 12}, world_seed=seed)
    quality, popularity = world.users.sample(30, seed)
    # One feature is rare, so its unit is not known from the first users.
    quality[3:, :, 0] = 0
    shown = []
    # Powers of two, from about 10⁻⁸ to 10⁸, scale a float32 without rounding it.
    for a, b in (np.ones((2, 2)), 2.0 ** rng.integers(-27, 28, (2, 2))):
        arrays = quality * a, popularity * b, world.theta / a, world.phi / b
        env = PopularityBiasEnv(world=World.from_arrays(*arrays, popularity_increment=1))
        shown.append(predicted(cls(env), env, env.reset(seed=seed)[0], 150)[0])
    assert shown[0] == shown[1]


@pytest.mark.parametrize("name", ["QPRanker", "DynamicQPRanker"])
def test_rankers_of_format_2_open_with_what_they_had_learned(name, fixtures):
    expected = json.loads((fixtures / "rankers-v2" / "expected.json").read_text())[name]
    ranker = getattr(agents, name).load(fixtures / "rankers-v2" / f"{name}.npz")
    context = Context.from_observation(PopularityBiasEnv(**RETURNING).reset(seed=1)[0])
    assert ranker.estimates(context).quality.high == pytest.approx(expected["quality_high"])
    assert ranker.rank(context).tolist() == expected["slate"]
    [pending] = ranker._predictor.pending
    assert [pending.user, pending.available.tolist()] == expected["pending"]


@pytest.mark.parametrize("name", ["QPRanker", "QPTheoryRanker", "ThompsonRanker"])
def test_rankers_of_format_1_learn_on_and_can_be_saved_again(name, fixtures, tmp_path):
    ranker = getattr(agents, name).load(fixtures / "rankers-v1" / f"{name}.npz")
    ranker.save(tmp_path / "again")
    before, runs = ranker._round, []
    for each in (ranker, type(ranker).load(tmp_path / "again")):
        env = PopularityBiasEnv(**SMALL)
        env.reset(seed=0)
        runs.append(predicted(each, env, env.step([0, 1, 2])[0], 200)[0])
    assert runs[0] == runs[1]
    assert ranker._round >= before + 199


@pytest.mark.parametrize("name", ["QPRanker", "QPTheoryRanker", "ThompsonRanker"])
def test_rankers_of_format_1_open_with_what_they_had_learned(name, fixtures):
    expected = json.loads((fixtures / "rankers-v1" / "expected.json").read_text())[name]
    ranker = getattr(agents, name).load(fixtures / "rankers-v1" / f"{name}.npz")
    context = Context.from_observation(PopularityBiasEnv(**SMALL).reset(seed=1)[0])
    assert ranker.estimates(context).quality.high == pytest.approx(expected["quality_high"])
    assert ranker.rank(context).tolist() == expected["slate"]


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 3}, {}, "upgrade popbias-gym"),
        ({"class": "GreedyRanker"}, {}, "holds a GreedyRanker"),
        ({"n_rounds": 10**6}, {}, "damaged ranker"),
        ({"options": {"exploration": -1}}, {}, "damaged ranker"),
        ({}, {"mean": np.zeros(3)}, "mean is not a finite array"),
        ({}, {"covariance": np.full((4, 4), np.nan)}, "covariance is not a finite array"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(header, arrays, message, fixtures, tmp_path):
    saved_header, saved = read_archive(fixtures / "rankers-v1" / "QPRanker.npz", "ranker", 1)
    write_archive(tmp_path / "bad", "ranker", 1, saved_header | header, saved | arrays)
    with pytest.raises(ValueError, match=message):
        QPRanker.load(tmp_path / "bad")


@pytest.mark.parametrize(
    ("change", "slate", "selection", "message"),
    [
        ({"quality_features": np.zeros((4, 2))}, [0, 1, 2], 0, "shapes"),
        ({"popularity_features": np.full((5, 2), np.nan)}, [0, 1, 2], 0, "NaN"),
        ({"selection_counts": -np.ones(5)}, [0, 1, 2], 0, "negative count"),
        ({}, [0, 1, 5], 0, "out of range"),
        ({}, [0, 1], 0, "slate_size=3"),
        ({}, [0, 1, 2], 4, "not in the slate"),
    ],
)
def test_a_bad_update_is_refused_and_teaches_nothing(change, slate, selection, message):
    env = PopularityBiasEnv(**SMALL)
    ranker, context = DynamicQPRanker(env), Context.from_observation(env.reset(seed=0)[0])
    before = pickle.dumps(ranker)
    with pytest.raises(ValueError, match=message):
        ranker.update(context._replace(**change), slate, selection)
    ranker.estimates(context)
    assert pickle.dumps(ranker) == before


@pytest.mark.parametrize("cls", [QPRanker, DynamicQPRanker])
@pytest.mark.parametrize(
    "convert",
    [
        lambda array: np.repeat(array, 2, axis=0)[::2],
        lambda array: np.asfortranarray(array.astype(array.dtype.newbyteorder())),
        lambda array: array.astype(float),
        np.ndarray.tolist,
    ],
    ids=["strided", "Fortran and byte-swapped", "float64", "lists"],
)
def test_arrays_of_any_layout_or_type_teach_the_same(cls, convert, play):
    env = PopularityBiasEnv(**SMALL)
    ranker, other = cls(env), cls(env)
    for context, slate, info in play(ranker, env, env.reset(seed=0)[0], 80)[0]:
        converted = Context(*map(convert, context))
        assert other.rank(converted).tolist() == slate.tolist()
        other.update_round(converted, convert(slate), convert(np.arange(3) == info["position"]))
    assert ranker._estimator.n_rounds > 8
    assert other._estimator.mean.tolist() == ranker._estimator.mean.tolist()


class Forwarding(QPRanker):
    def __init__(self, env=None, **options):
        super().__init__(env, **options)


class Renaming(QPRanker):
    def __init__(self, env=None, bonus=0.7):
        super().__init__(env, exploration=bonus)


def test_a_subclass_keeps_its_settings_or_is_refused(tmp_path):
    Forwarding(PopularityBiasEnv(), exploration=5, saturation=2).save(tmp_path / "ranker")
    loaded = Forwarding.load(tmp_path / "ranker")
    assert (loaded.exploration, loaded._tau_min) == (5, 2)
    with pytest.raises(ValueError, match=r"self\.bonus"):
        Renaming(PopularityBiasEnv()).save(tmp_path / "ranker")


def test_a_ranker_and_its_env_run_on_from_read_only_memory_maps(tmp_path):
    env = PopularityBiasEnv(**SMALL)
    ranker = QPRanker(env)
    _, observation = predicted(ranker, env, env.reset(seed=0)[0], 50)
    joblib.dump((ranker, env), tmp_path / "both")
    mapped = joblib.load(tmp_path / "both", mmap_mode="r")
    assert predicted(*mapped, observation, 50)[0] == predicted(ranker, env, observation, 50)[0]


def test_a_round_that_is_still_open_is_learned_from_after_a_memory_map(tmp_path):
    env = PopularityBiasEnv(choice="position")
    ranker, context = QPRanker(env), Context.from_observation(env.reset(seed=0)[0])
    ranker.update(context, ranker.rank(context), None)
    joblib.dump(ranker, tmp_path / "ranker")
    mapped = joblib.load(tmp_path / "ranker", mmap_mode="r")
    assert mapped.rank(context).tolist() == ranker.rank(context).tolist()


def test_an_update_that_is_replaced_mid_episode_hears_of_the_next_round():
    env, heard = PopularityBiasEnv(**SMALL), []
    ranker, context = QPRanker(env), Context.from_observation(env.reset(seed=0)[0])
    ranker.update = lambda context, slate, selection: heard.append(selection)
    ranker.update_round(context, np.array([2, 1, 0]), np.array([False, True, False]))
    assert heard == [1]


@pytest.mark.parametrize(
    "keywords",
    [
        {"n_features": 1000, "parameters": "per_position"},
        {"n_items": 40_000, "slate_size": 1000, "n_features": 1},
        {"n_items": 30_000, "slate_size": 1, "n_features": 1, "parameters": "slate"},
    ],
)
def test_sizes_past_the_limits_are_refused(keywords):
    with pytest.raises(ValueError, match="over the limit"):
        QPRanker(PopularityBiasEnv(**keywords))
