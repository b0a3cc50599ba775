"""`popbias what-if`."""

from pathlib import Path
from typing import Annotated

import typer

from popbias_gym.cli import fit_options as shared
from popbias_gym.cli.console import plain_messages, print_table, say
from popbias_gym.cli.options import JOBS, Names, section, split_names

_RANKERS = (
    "Names, NAME:ARGUMENT, file.py:Class or module:Class; LABEL= before one renames it.  "
    "[default: dynamic-qp,popularity,random]"
)
_WORLDS = "Worlds to draw from the posterior.  [default: 40, falling to 8 for a long log]"
_OUT = "Folder for the results.  [default: results/what-if-NAME]"

_compare, _running = section("What to compare"), section("Running")


def what_if(
    log: shared.Log,
    rankers: Annotated[Names, _compare("A,B", _RANKERS)] = None,
    worlds: Annotated[int | None, _compare("N", _WORLDS)] = None,
    seed: Annotated[int, _compare("N", "Fixes the worlds and the episodes.")] = 0,
    features: shared.Features = None,
    cap_features: shared.CapFeatures = None,
    columns: shared.Columns = None,
    markets_without_popularity: shared.Controls = None,
    choice: shared.Choice = "auto",
    popularity: shared.Popularity = True,
    popularity_cap: shared.Cap = True,
    popularity_growth: shared.Growth = "linear",
    popularity_half_life: shared.FittedHalfLife = None,
    ageing: shared.Ageing = None,
    time_effects: shared.TimeEffects = None,
    item_trends: shared.ItemTrends = None,
    tastes: shared.UserTastes = None,
    item_effects: shared.ItemEffects = True,
    position_bias: shared.PositionBias = "auto",
    l2: shared.L2 = 0.0,
    jobs: Annotated[int | None, _running("N", JOBS)] = None,
    out: Annotated[Path | None, _running("DIR", _OUT)] = None,
) -> None:
    """Say whether other rankers would have served a log's users better, and write report.html."""
    given = dict(locals())
    with plain_messages():
        from popbias_gym.counterfactuals.answer import REPORT, summary_cells
        from popbias_gym.counterfactuals.what_if import what_if as ask

        folder = out or shared.results_folder("what-if", log)
        answer = ask(
            log,
            split_names(rankers) if rankers else None,
            worlds=worlds,
            seed=seed,
            jobs=jobs,
            out=folder,
            **shared.fit_keywords(given),
        )
        say("\n".join([*answer.fit.reading, *answer.fit.notes[:2], "", answer.sentence, ""]))
        print_table(*summary_cells(answer.summary))
        say(f"\nReport: {folder / REPORT}")
    if answer.failures:
        raise typer.Exit(1)
