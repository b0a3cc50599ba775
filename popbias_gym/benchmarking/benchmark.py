"""Comparing rankers on paired seeds."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict, Unpack

from popbias_gym._files import PathLike
from popbias_gym._keywords import lists_keywords
from popbias_gym.benchmarking.conditions import checked_keyword
from popbias_gym.benchmarking.metrics.custom import Metric
from popbias_gym.benchmarking.plan import DEFAULT_SEEDS, Plan
from popbias_gym.benchmarking.ranker_factories import Rankers
from popbias_gym.benchmarking.results import Results
from popbias_gym.envs.env import ENV_KEYWORDS
from popbias_gym.envs.keywords import GivenDynamics, OnDuplicate, Reward
from popbias_gym.worlds.keywords import WorldKeywords
from popbias_gym.worlds.scenarios import ScenarioName


class ConditionKeywords(WorldKeywords, total=False):
    """The env's keywords that can take effect in a benchmark, but for `scenario`."""

    reward: Reward
    on_duplicate: OnDuplicate
    dynamics: GivenDynamics


class BenchmarkOptions(TypedDict, total=False):
    """The keywords that `benchmark` names, for `sweep`. A test holds the two equal."""

    scenario: ScenarioName | Iterable[ScenarioName] | None
    seeds: int | Iterable[int]
    first_seed: int | None
    metrics: Mapping[str, Metric] | None
    tune: int | None
    tune_seeds: int | None
    jobs: int
    scheduler: str | None
    out: PathLike | None
    verify: bool
    tensorboard: PathLike | None
    progress: bool


class SweepKeywords(BenchmarkOptions, ConditionKeywords, total=False):
    """All the keywords of `benchmark`."""


_ENV_DEFAULTS = {"on_duplicate": "raise"}


@lists_keywords(_ENV_DEFAULTS)
def benchmark(
    rankers: Rankers | None = None,
    *,
    scenario: ScenarioName | Iterable[ScenarioName] | None = None,
    seeds: int | Iterable[int] = DEFAULT_SEEDS,
    first_seed: int | None = None,
    metrics: Mapping[str, Metric] | None = None,
    tune: int | None = None,
    tune_seeds: int | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
    verify: bool = True,
    tensorboard: PathLike | None = None,
    progress: bool = True,
    **env_keywords: Unpack[ConditionKeywords],
) -> Results:
    """Run every ranker on the same worlds and users, one episode for each scenario and seed.

    A run in which a ranker raises or returns a bad slate is warned of and listed in
    `Results.failures`, and the other runs finish. Ctrl-C raises a `KeyboardInterrupt` whose
    `results` holds what had finished.

    The env's keywords, such as `horizon`, `n_items` and `ratings`, can be given too. With `ratings`
    and `observe="ids"`, those left out get defaults that suit recommenders, which
    `Results.settings` lists.

    Args:
        rankers: A list, or a dict by label, of registered names, "name:argument", "file.py:Class",
            "module:Class", classes, factories of no arguments, and instances, which are copied
            for each run. By default, the built-in rankers that suit each scenario. One that
            needs what a world does not show is refused before any run.
        scenario: One name or several. Unless `ratings` or `world` is set, the default is "paper"
            and "confounded", or "returning" if `observe` asks for ids.
        seeds: How many, or a list. A seed picks the episode, and the world too unless
            `world_seed` or `world` fixes that.
        first_seed: The seed to count from; 0 by default.
        metrics: Your own, by name: each a function from a run's log to a number. They become
            columns of the results.
        tune: Trials for each ranker that has a search space, a class method `suggest(trial)`. In
            each scenario, its reported runs then have the settings of highest welfare.
        tune_seeds: How many seeds each trial is played at, 2 by default. None of them is reported.
        jobs: Local processes; -1 for one on each core. Results do not depend on it.
        scheduler: The address of a Dask scheduler to run on instead.
        out: A folder for each finished run, `runs.csv`, `report.html` and its plots. The same call
            resumes there, and one with more seeds, rankers, scenarios or metrics extends it.
        verify: Whether resuming first plays some stored runs again, which cover each ranker,
            setting and metric, and refuses the folder if one differs.
        tensorboard: A folder for TensorBoard's event files.
        progress: Whether to show a progress bar.
    """
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    return _run(rankers, {}, {"scenario": scenario, **options, **env_keywords})


# The keywords of `benchmark` that are not the env's, with their defaults.
_OPTIONS = {k: v for k, v in (benchmark.__kwdefaults__ or {}).items() if k not in ENV_KEYWORDS}


@lists_keywords(_ENV_DEFAULTS | (benchmark.__kwdefaults__ or {}))
def sweep(
    rankers: Rankers | None, grid: Mapping[str, Iterable[Any]], **options: Unpack[SweepKeywords]
) -> Results:
    """`benchmark` at every combination of some env keywords, each a column of the results.

    `scenario`, `seeds`, `out` and the other options are those of `benchmark`.

    Args:
        rankers: As for `benchmark`.
        grid: The values of each keyword, such as `{"popularity_cap": [0, 1, 3]}`.
            "dynamics.NAME" sweeps an argument of the dynamics.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid={grid!r} sweeps nothing; write, say, {{'n_items': [20, 50]}}")
    for name in grid:
        try:
            checked_keyword("env keyword", name)
        except ValueError as error:
            hint = f"; for an argument of the dynamics, write 'dynamics.{name}'"
            raise ValueError(f"{error}{hint * ('dynamics' in options)}") from None
    return _run(rankers, grid, dict(options))


def _run(rankers: Rankers | None, grid: Mapping[str, Any], keywords: dict[str, Any]) -> Results:
    for name in keywords:
        checked_keyword("keyword", name, _OPTIONS)
    options: dict[str, Any] = {name: keywords.pop(name, usual) for name, usual in _OPTIONS.items()}
    out = options.pop("out")
    results = Plan(rankers, keywords, grid, **options).run(out)
    for notice in results.notices:
        warnings.warn(notice, stacklevel=3)
    return results
