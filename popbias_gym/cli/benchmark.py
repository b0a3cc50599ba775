"""`popbias benchmark`."""

import ast
from pathlib import Path
from typing import Annotated, Any

import typer

from popbias_gym import _checks
from popbias_gym.cli.console import plain_messages, say
from popbias_gym.cli.options import Names, column_mapping, section, split_names
from popbias_gym.dynamics.arguments import is_argument
from popbias_gym.dynamics.factory import BUILT_IN
from popbias_gym.envs.env import ENV_KEYWORDS
from popbias_gym.worlds.scenarios import SCENARIOS

_DEFAULT_PARENT = Path("results")

_SCENARIO = f"Any of {', '.join(SCENARIOS)}.  [default: paper,confounded]"
_RANKERS = (
    "Names, NAME:ARGUMENT, file.py:Class or module:Class; LABEL= before one renames it.  "
    "[default: the built-in ones that suit the world]"
)
_TUNE = "First give each ranker so many trials of settings, on other seeds; needs the extra tuning."
_SWEEP = (
    "Compare at each of these values of an env keyword, or of dynamics.ARGUMENT; may be repeated."
)
_HORIZON = "Rounds in a run.  [default: the world's own, usually 10000]"
_COLUMNS = (
    "The table's own name, or place from 0, for user, item, rating or title; rating= alone "
    "ignores the ratings."
)
_OBSERVE = (
    "What rankers see of a user: features, ids or both. With --ratings, ids benchmarks "
    "recommenders, and prints the defaults that it chooses."
)
_EXAMINATION = "The chance that each position is looked at, for --choice position."
_BASE_CLICK_RATE = "Sets the intercept, so that random slates get this click rate at the ceilings."
_HISTORY = "What users did before round 1: random, ratings or none."
_DYNAMICS = f"What changes over time: {', '.join(BUILT_IN)}, or your own file.py:Class."
_SET = "Any other env keyword, or dynamics.ARGUMENT; may be repeated."
_JOBS = "Local processes; -1 for one on each core.  [default: the cores that the work can fill]"
_OUT = (
    "Folder for the results; the same command resumes there.  "
    "[default: one under results/ for each distinct benchmark]"
)
_VERIFY = "Before resuming, check that some stored runs of each ranker and setting repeat."

_compare, _world = section("What to compare"), section("The world")
_rules, _running = section("Its rules (by default, the scenario's own)"), section("Running")


def benchmark(
    rankers: Annotated[Names, _compare("A,B", _RANKERS)] = None,
    seeds: Annotated[int, _compare("N", "Runs of each ranker in each scenario.")] = 10,
    first_seed: Annotated[int, _compare("N", "The seed to count from.")] = 0,
    tune: Annotated[int | None, _compare("N", _TUNE)] = None,
    tune_seeds: Annotated[int | None, _compare("N", "Runs in each trial.  [default: 2]")] = None,
    horizon: Annotated[int | None, _compare("N", _HORIZON)] = None,
    comparator: Annotated[
        str | None, _compare("NAME", "Whom regret is against: quality or myopic.")
    ] = None,
    sweep: Annotated[Names, _compare("KEY=A,B", _SWEEP)] = None,
    scenario: Annotated[Names, _world("A,B", _SCENARIO)] = None,
    ratings: Annotated[Path | None, _world("FILE", "A table of user, item and rating.")] = None,
    titles: Annotated[Path | None, _world("FILE", "A table of item and title.")] = None,
    columns: Annotated[Names, _world("ROLE=NAME,...", _COLUMNS)] = None,
    world: Annotated[Path | None, _world("FILE", "A saved world.")] = None,
    world_seed: Annotated[int | None, _world("N", "Fix the world; seeds vary the users.")] = None,
    n_items: Annotated[int | None, _world("N", "Items in the world.")] = None,
    n_users: Annotated[int | None, _world("N", "Users, who return, in a scenario.")] = None,
    slate_size: Annotated[int | None, _world("N", "Items shown in a round.")] = None,
    observe: Annotated[str | None, _rules("WHAT", _OBSERVE)] = None,
    choice: Annotated[str | None, _rules("MODEL", "softmax, position or cascade.")] = None,
    examination: Annotated[str | None, _rules("P,P,...", _EXAMINATION)] = None,
    intercept: Annotated[float | None, _rules("X", "Lower makes selections rarer.")] = None,
    base_click_rate: Annotated[float | None, _rules("P", _BASE_CLICK_RATE)] = None,
    repeats: Annotated[
        bool | None, _rules(None, "Whether a user can select an item again.")
    ] = None,
    candidates: Annotated[int | None, _rules("N", "Items available in a round.")] = None,
    history: Annotated[str | None, _rules("KIND", _HISTORY)] = None,
    popularity_half_life: Annotated[
        float | None, _rules("ROUNDS", "When a selection counts for half.")
    ] = None,
    item_lifetime: Annotated[
        float | None, _rules("ROUNDS", "Mean time until an item is replaced.")
    ] = None,
    dynamics: Annotated[str | None, _rules("NAME", _DYNAMICS)] = None,
    settings: Annotated[Names, _rules("KEY=VALUE", _SET, "--set")] = None,
    jobs: Annotated[int | None, _running("N", _JOBS)] = None,
    scheduler: Annotated[str | None, _running("ADDRESS", "A Dask scheduler.")] = None,
    out: Annotated[Path | None, _running("DIR", _OUT)] = None,
    verify: Annotated[bool, _running(None, _VERIFY)] = True,
    tensorboard: Annotated[Path | None, _running("DIR", "Log curves there.")] = None,
) -> None:
    """Compare rankers on paired seeds, and write runs.csv and report.html."""
    keywords = {name: value for name, value in locals().items() if name in ENV_KEYWORDS}
    with plain_messages():
        from popbias_gym.benchmarking.plan import Plan
        from popbias_gym.cli.benchmark_summary import print_summary

        keywords |= {
            "scenario": split_names(scenario) if scenario else None,
            "columns": column_mapping(columns),
            "examination": None if examination is None else _value(examination),
        }
        plan = Plan(
            split_names(rankers) if rankers else None,
            _with_settings(keywords, settings or []),
            grid=_grid(sweep or []),
            seeds=seeds,
            first_seed=first_seed,
            tune=tune,
            tune_seeds=tune_seeds,
            jobs=jobs,
            scheduler=scheduler,
            tensorboard=tensorboard,
            verify=verify,
            progress=True,
        )
        for condition in plan.manifest.conditions.values():
            for sentence in condition.summary:
                say(sentence)
        folder = out or plan.own_folder(_DEFAULT_PARENT)
        results = plan.run(folder)
        print_summary(results, folder)
    if len(results.failures):
        raise typer.Exit(1)


def _with_settings(keywords: dict[str, Any], settings: list[str]) -> dict[str, Any]:
    for setting in settings:
        name, text = _assignment("--set", setting, "KEY=VALUE, as in slate_size=5", keywords)
        keywords[name] = _value(text)
    return keywords


def _grid(sweeps: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for setting in sweeps:
        name, text = _assignment("--sweep", setting, "KEY=A,B, as in n_items=20,50", grid)
        whole = _value(text)
        is_listed = isinstance(whole, list | tuple)
        grid[name] = list(whole) if is_listed else list(map(_value, split_names([text])))
    return grid


def _assignment(option: str, setting: str, form: str, earlier: dict[str, Any]) -> tuple[str, str]:
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not text:
        raise ValueError(f"{option} {setting} has no value; write {form}")
    name = key.replace("-", "_")
    if not is_argument(name):
        _checks.one_of("env keyword", name, ENV_KEYWORDS)
    if earlier.get(name) is not None:
        raise ValueError(f"{name} is given twice; drop one")
    return name, text


def _value(text: str) -> Any:
    """A Python literal, such as 0.5 or 0,-0.3,-0.6, or else the text itself."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
