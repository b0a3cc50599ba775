"""Estimates, saved files and input checks, which all learning rankers share."""

import json

import numpy as np
import pytest

import agents
from agents import Context, DynamicQPRanker, QPRanker
from popbias_gym import PopularityBiasEnv
from popbias_gym._files import read_archive, write_archive

CLASSES = [
    agents.QPRanker,
    agents.QPTheoryRanker,
    agents.GreedyRanker,
    agents.ObliviousRanker,
    agents.DynamicQPRanker,
    agents.ThompsonRanker,
]
SMALL = {"scenario": "confounded", "n_items": 5, "n_features": 2, "popularity_increment": 1}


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
@pytest.mark.parametrize("rounds", [0, 70])
def test_a_loaded_ranker_continues_identically(cls, rounds, tmp_path):
    envs = [PopularityBiasEnv(**SMALL, parameters="per_position") for _ in range(2)]
    ranker = cls(envs[0], seed=5)
    slates, observation = predicted(ranker, envs[0], envs[0].reset(seed=0)[0], rounds)
    envs[1].reset(seed=0)
    for slate in slates:
        envs[1].step(slate)
    ranker.save(tmp_path / "ranker")
    loaded = cls.load(tmp_path / "ranker")
    assert (
        predicted(loaded, envs[1], observation, 99)[0]
        == predicted(ranker, envs[0], observation, 99)[0]
    )
    context = Context.from_observation(observation)
    np.testing.assert_array_equal(loaded.estimates(context), ranker.estimates(context))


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
        ({"version": 2}, {}, "upgrade popbias-gym"),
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
    before = ranker.estimates(context)
    with pytest.raises(ValueError, match=message):
        ranker.update(context._replace(**change), slate, selection)
    np.testing.assert_array_equal(ranker.estimates(context), before)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="limit of 4,096"):
        QPRanker(PopularityBiasEnv(n_features=1000, parameters="per_position"))
