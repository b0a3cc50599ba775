"""`popbias suite`."""

from pathlib import Path
from typing import Annotated

import typer

from popbias_gym.cli.console import plain_messages, print_table, say
from popbias_gym.cli.options import JOBS, RESULTS, TUNE, Names, section, split_names
from popbias_gym.worlds.tasks import TASKS

_RANKERS = (
    "Rankers that start each episode knowing nothing: names, file.py:Class or module:Class; "
    "LABEL= before one renames it. With none, the built-in rankers' scores are shown."
)
_TRAIN = (
    "Agents to train first: built-in names, or file.py:function with the arguments "
    "(env_keywords, steps, seed)."
)
_TASKS = f"Any of {', '.join(TASKS)}.  [default: all; with --train, the last four]"
_OUT = (
    "Folder for the results; the same command resumes there.  "
    "[default: one under results/ for each distinct suite]"
)

_score, _running = section("What to score"), section("Running")


def suite(
    rankers: Annotated[Names, typer.Argument(metavar="[RANKER]...", help=_RANKERS)] = None,
    train: Annotated[Names, _score("A,B", _TRAIN)] = None,
    tasks: Annotated[Names, _score("A,B", _TASKS)] = None,
    tune: Annotated[int | None, _score("N", TUNE)] = None,
    jobs: Annotated[int | None, _running("N", JOBS)] = None,
    scheduler: Annotated[str | None, _running("ADDRESS", "A Dask scheduler.")] = None,
    out: Annotated[Path | None, _running("DIR", _OUT)] = None,
) -> None:
    """Score rankers on eight tasks that each need a skill, beside the built-in ones."""
    with plain_messages():
        from popbias_gym.benchmarking.exported_tables import text_grid
        from popbias_gym.suites.suite import LATEX, REPORT, SCORES, SuitePlan

        rankers, train, tasks = (one and split_names(one) for one in (rankers, train, tasks))
        plan = SuitePlan(rankers or None, train, tasks, tune, jobs, scheduler, progress=True)
        folder = out or plan.own_folder(RESULTS)
        card = plan.run(folder)
        for board in card._boards:
            say(f"\n{board.caption}\n")
            headings, *rows = text_grid(board.sheet(all_intervals=False))
            print_table(headings, rows)
            for line in board.legend:
                say(line)
            for standing in board.own:
                say()
                print_table(*board.by_skill(standing))
            for standing in board.featured:
                say(f"\nFinding: {board.finding(standing)}")
        say(f"\nReport: {folder / REPORT}\nScores: {folder / SCORES}\nLaTeX:  {folder / LATEX}")
        for notice in card.notices:
            say(f"Warning: {notice}", error=True)
    if card._has_failures:
        raise typer.Exit(1)
