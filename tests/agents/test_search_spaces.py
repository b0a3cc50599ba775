"""Every learner can be tuned, starting from its defaults."""

import inspect

import optuna
import pytest

import agents

LEARNERS = [
    *(agents.QPRanker, agents.QPTheoryRanker, agents.GreedyRanker, agents.ObliviousRanker),
    *(agents.DynamicQPRanker, agents.ThompsonRanker, agents.PlanningQPRanker),
    agents.ItemThompsonRanker,
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cls", LEARNERS)
def test_a_search_space_holds_the_defaults_and_only_valid_keywords(cls):
    defaults = {name: each.default for name, each in inspect.signature(cls).parameters.items()}
    defaults |= getattr(cls, "_default_settings", dict)()
    # A fixed trial warns of a number outside its range.
    first = cls.suggest(optuna.trial.FixedTrial(defaults))
    assert first
    assert first.items() <= defaults.items()
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    for trial in (study.ask() for _ in range(10)):
        keywords = cls.suggest(trial)
        assert keywords == trial.params
        assert keywords.items() <= vars(cls(**keywords)).items()
