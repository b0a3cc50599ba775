"""Comparing rankers on paired seeds."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from popbias_gym._files import PathLike
from popbias_gym.benchmarking.conditions import checked_keyword
from popbias_gym.benchmarking.metrics.custom import Metric
from popbias_gym.benchmarking.plan import DEFAULT_SEEDS, Plan
from popbias_gym.benchmarking.ranker_factories import Rankers
from popbias_gym.benchmarking.results import Results
from popbias_gym.envs.env import ENV_KEYWORDS


def benchmark(
    rankers: Rankers | None = None,
    *,
    scenario: str | Iterable[str] | None = None,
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
    **env_keywords: Any,
) -> Results:
    """Run every ranker on the same worlds and users, one episode for each scenario and seed.

    A run in which a ranker raises or returns a bad slate is warned of and listed in
    `Results.failures`, and the other runs finish. Ctrl-C raises a `KeyboardInterrupt` whose
    `results` holds what had finished.

    Args:
        rankers: A list, or a dict by label, of registered names, "name:argument", "file.py:Class",
            "module:Class", classes, factories of no arguments, and instances, which are copied
            for each run. By default, the built-in rankers that suit each scenario. One that
            needs what a world does not show is refused before any run.
        scenario: One name or several. Unless `ratings` or `world` is set, the default is "paper"
            and "confounded", or "returning" if `observe` asks for ids.
        seeds: How many, counted from `first_seed` (0), or a list. A seed picks the episode, and
            the world too unless `world_seed` or `world` fixes that.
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
        env_keywords: Any of the env's, such as `horizon`, `n_items` or `ratings`. With `ratings`
            and `observe="ids"`, those left out get defaults that suit recommenders, which
            `Results.settings` lists.
    """
    options = {name: value for name, value in locals().items() if name in _OPTIONS}
    return _run(rankers, {}, {"scenario": scenario, **options, **env_keywords})


# The keywords of `benchmark` that are not the env's, with their defaults.
_OPTIONS = {k: v for k, v in (benchmark.__kwdefaults__ or {}).items() if k not in ENV_KEYWORDS}


def sweep(rankers: Rankers | None, grid: Mapping[str, Iterable[Any]], **options: Any) -> Results:
    """`benchmark` at every combination of some env keywords, each a column of the results.

    Args:
        rankers: As for `benchmark`.
        grid: The values of each keyword, such as `{"popularity_cap": [0, 1, 3]}`.
            "dynamics.NAME" sweeps an argument of the dynamics.
        options: The other arguments of `benchmark`.
    """
    if not isinstance(grid, Mapping) or not grid:
        raise ValueError(f"grid={grid!r} sweeps nothing; write, say, {{'n_items': [20, 50]}}")
    for name in grid:
        checked_keyword("env keyword", name)
    return _run(rankers, grid, options)


def _run(rankers: Rankers | None, grid: Mapping[str, Any], keywords: dict[str, Any]) -> Results:
    for name in keywords:
        checked_keyword("keyword", name, _OPTIONS)
    options: dict[str, Any] = {name: keywords.pop(name, usual) for name, usual in _OPTIONS.items()}
    out = options.pop("out")
    results = Plan(rankers, keywords, grid, **options).run(out)
    for notice in results.notices:
        warnings.warn(notice, stacklevel=3)
    return results
