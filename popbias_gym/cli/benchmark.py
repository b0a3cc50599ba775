"""`popbias benchmark`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from popbias_gym.cli import world_options as shared
from popbias_gym.cli.console import plain_messages, say
from popbias_gym.cli.options import JOBS, RESULTS, TUNE, Names, section, split_names
from popbias_gym.worlds.scenarios import SCENARIOS

_SCENARIO = f"Any of {', '.join(SCENARIOS)}.  [default: paper,confounded]"
_RANKERS = (
    "Names, NAME:ARGUMENT, file.py:Class or module:Class; LABEL= before one renames it.  "
    "[default: the built-in ones that suit the world]"
)
_SWEEP = (
    "Compare at each of these values of an env keyword, or of dynamics.ARGUMENT; may be repeated."
)
_HORIZON = "Rounds in a run.  [default: the world's own, usually 10000]"
_OUT = (
    "Folder for the results; the same command resumes there.  "
    "[default: one under results/ for each distinct benchmark]"
)
_VERIFY = "Before resuming, check that some stored runs of each ranker and setting repeat."

_WORLD_SEED = "Fix the world; seeds vary the users."

_compare, _running = section("What to compare"), section("Running")


def benchmark(
    rankers: Annotated[Names, _compare("A,B", _RANKERS)] = None,
    seeds: Annotated[int, _compare("N", "Runs of each ranker in each scenario.")] = 10,
    first_seed: Annotated[int, _compare("N", "The seed to count from.")] = 0,
    tune: Annotated[int | None, _compare("N", TUNE)] = None,
    tune_seeds: Annotated[int | None, _compare("N", "Runs in each trial.  [default: 2]")] = None,
    horizon: Annotated[int | None, _compare("N", _HORIZON)] = None,
    comparator: Annotated[
        str | None, _compare("NAME", "Whom regret is against: quality or myopic.")
    ] = None,
    sweep: Annotated[Names, _compare("KEY=A,B", _SWEEP)] = None,
    scenario: Annotated[Names, shared.of_world("A,B", _SCENARIO)] = None,
    ratings: shared.Ratings = None,
    titles: shared.Titles = None,
    columns: shared.Columns = None,
    world: shared.WorldFile = None,
    world_seed: Annotated[int | None, shared.of_world("N", _WORLD_SEED)] = None,
    n_items: shared.NItems = None,
    n_users: shared.NUsers = None,
    slate_size: shared.SlateSize = None,
    observe: shared.Observe = None,
    choice: shared.Choice = None,
    examination: shared.Examination = None,
    intercept: shared.Intercept = None,
    base_click_rate: shared.BaseClickRate = None,
    repeats: shared.Repeats = None,
    candidates: shared.Candidates = None,
    history: shared.HistoryKind = None,
    popularity_half_life: shared.HalfLife = None,
    item_lifetime: shared.Lifetime = None,
    dynamics: shared.DynamicsName = None,
    settings: shared.Settings = None,
    jobs: Annotated[int | None, _running("N", JOBS)] = None,
    scheduler: Annotated[str | None, _running("ADDRESS", "A Dask scheduler.")] = None,
    out: Annotated[Path | None, _running("DIR", _OUT)] = None,
    verify: Annotated[bool, _running(None, _VERIFY)] = True,
    tensorboard: Annotated[Path | None, _running("DIR", "Log curves there.")] = None,
) -> None:
    """Compare rankers on paired seeds, and write runs.csv and report.html."""
    arguments = dict(locals())
    with plain_messages():
        from popbias_gym.benchmarking.plan import Plan
        from popbias_gym.cli.benchmark_summary import print_summary

        arguments["scenario"] = split_names(scenario) if scenario else None
        plan = Plan(
            split_names(rankers) if rankers else None,
            shared.env_keywords(arguments),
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
        folder = out or plan.own_folder(RESULTS)
        results = plan.run(folder)
        print_summary(results, folder)
    if len(results.failures):
        raise typer.Exit(1)


def _grid(sweeps: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for setting in sweeps:
        name, text = shared.assignment("--sweep", setting, "KEY=A,B, as in n_items=20,50", grid)
        whole = shared.literal(text)
        is_listed = isinstance(whole, list | tuple)
        grid[name] = list(whole) if is_listed else list(map(shared.literal, split_names([text])))
    return grid
