"""A Gymnasium env, a ranker interface and a benchmark for popularity bias in recommenders."""

from importlib import import_module, metadata
from typing import TYPE_CHECKING, Any

import gymnasium

from popbias_gym.data.messages import DataWarning
from popbias_gym.dynamics import Dynamics
from popbias_gym.envs.env import PopularityBiasEnv
from popbias_gym.model.choice import selection_probabilities
from popbias_gym.model.inequality import gini
from popbias_gym.model.slates import best_slate
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.log import Log
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.recommender import Recommender
from popbias_gym.ranking.top_items import top_available
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.history import History
from popbias_gym.worlds.identifiability import identifiability
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.scenarios import SCENARIOS
from popbias_gym.worlds.tasks import TASKS as _TASKS
from popbias_gym.worlds.world import World

if TYPE_CHECKING:
    from popbias_gym.benchmarking.benchmark import benchmark, sweep
    from popbias_gym.benchmarking.metrics.run_log import RunLog
    from popbias_gym.benchmarking.results import Results
    from popbias_gym.counterfactuals.answer import Answer
    from popbias_gym.counterfactuals.what_if import what_if
    from popbias_gym.fitting.fit import fit
    from popbias_gym.fitting.result import Fit
    from popbias_gym.suites.scorecard import Scorecard
    from popbias_gym.suites.suite import suite

__all__ = [
    "SCENARIOS",
    "Answer",
    "Context",
    "DataWarning",
    "Dynamics",
    "Fit",
    "History",
    "Increments",
    "Log",
    "PopularityBiasEnv",
    "Problem",
    "Ranker",
    "Recommender",
    "Results",
    "RunLog",
    "Scorecard",
    "World",
    "benchmark",
    "best_slate",
    "fit",
    "gini",
    "identifiability",
    "make_world",
    "selection_probabilities",
    "suite",
    "sweep",
    "top_available",
    "what_if",
]

# These load pandas, so they are imported at first use.
_LAZY = {
    "benchmark": "benchmarking.benchmark",
    "sweep": "benchmarking.benchmark",
    "Results": "benchmarking.results",
    "RunLog": "benchmarking.metrics.run_log",
    "suite": "suites.suite",
    "Scorecard": "suites.scorecard",
    "fit": "fitting.fit",
    "Fit": "fitting.result",
    "Answer": "counterfactuals.answer",
    "what_if": "counterfactuals.what_if",
}


def _lazy(name: str) -> Any:
    if name == "__version__":
        return metadata.version("popbias-gym")
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)


# A type checker that saw `__getattr__` would accept any misspelt name.
if TYPE_CHECKING:
    __version__: str
else:
    __getattr__ = _lazy


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY, "__version__"})


def _register(name: str, **keywords: str) -> None:
    gymnasium.register(
        f"{name}-v0",
        entry_point="popbias_gym.envs.env:PopularityBiasEnv",
        vector_entry_point="popbias_gym.envs.vector:make_vector_env",
        kwargs=keywords,
    )


_register("PopularityBias")
# The suite's tasks have ids of their own, for tools that take no keywords.
for _task in _TASKS:
    _register("PopularityBias-" + _task.title().replace("_", ""), scenario=_task)
