"""Signatures, `help` and the checks of values agree with the keywords' declarations."""

import inspect
import pydoc
import re

import pandas as pd
import pytest

import popbias_gym
from popbias_gym import PopularityBiasEnv, benchmark, make_world, suite, sweep
from popbias_gym._keywords import declared
from popbias_gym.envs.env import ENV_KEYWORDS

ENV = declared(PopularityBiasEnv.__init__)
ONLY_THE_ENVS = {"resample_world", "render_mode"}
RATINGS = pd.DataFrame({"user": [1, 2], "item": [1, 2], "rating": [4, 5]})


def with_source(name, value):
    is_of_ratings = name in ("titles", "columns", "feedback", "layout", "tastes")
    return {"ratings": RATINGS if is_of_ratings else None, name: value}


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("function", [PopularityBiasEnv, make_world, benchmark, suite])
def test_help_explains_every_keyword_of_the_signature_and_no_other(function):
    entries = re.findall(r"^    (\w+)(?: \(.*?\))?: ", inspect.getdoc(function), re.MULTILINE)
    assert sorted(entries) == sorted(parameters(function))


def test_help_gives_types_choices_and_defaults():
    text = " ".join(pydoc.render_doc(PopularityBiasEnv, renderer=pydoc.plaintext).split())
    assert "on_duplicate='repair', resample_world=False," in text
    assert "horizon (int): The number of rounds" in text
    assert all(f'"{name}"' in text for name in popbias_gym.SCENARIOS)
    assert parameters(PopularityBiasEnv)["horizon"].annotation == int | None


def test_each_function_has_the_envs_keywords_that_can_take_effect_in_it():
    assert tuple(parameters(PopularityBiasEnv)) == ENV_KEYWORDS
    assert ENV.keys() - parameters(benchmark).keys() == ONLY_THE_ENVS
    of_play = {"reward", "on_duplicate", "dynamics"}
    assert parameters(make_world).keys() == ENV.keys() - ONLY_THE_ENVS - of_play


def test_sweep_and_suite_declare_the_benchmarks_options_as_it_does():
    options = dict(list(parameters(benchmark).items())[1:])
    assert dict(list(parameters(sweep).items())[2:]) == options
    shared = options.keys() & parameters(suite).keys()
    assert shared == {"tune", "jobs", "scheduler", "out", "progress"}
    assert all(parameters(suite)[name] == options[name] for name in shared)


@pytest.mark.parametrize("name", [name for name, keyword in ENV.items() if keyword.choices])
def test_the_words_that_a_type_lists_are_those_that_the_env_accepts(name):
    with pytest.raises(ValueError, match=f"unknown {name} '\\?'") as refusal:
        PopularityBiasEnv(**with_source(name, "?"))
    # The env takes "none" out before its world sees it.
    declared_words = declared(make_world).get(name, ENV[name]).choices
    assert str(refusal.value).partition("choose from ")[2].split(", ") == list(declared_words)


@pytest.mark.parametrize("name", declared(make_world))
def test_no_declared_keyword_is_ignored(name):
    with pytest.raises((ValueError, TypeError)) as refusal:
        make_world(**with_source(name, object()))
    assert "cannot take effect" not in str(refusal.value)
