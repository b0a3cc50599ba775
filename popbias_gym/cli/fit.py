"""`popbias fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from popbias_gym.cli import fit_options as shared
from popbias_gym.cli.console import plain_messages, print_table, say

if TYPE_CHECKING:
    from popbias_gym.fitting.result import Fit

_ITEMS_SHOWN = 10
_OUT = "Folder for the results.  [default: results/fit-NAME]"


def fit(
    log: shared.Log,
    features: shared.Features = None,
    cap_features: shared.CapFeatures = None,
    columns: shared.Columns = None,
    markets_without_popularity: shared.Controls = None,
    choice: shared.Choice = "auto",
    popularity: shared.Popularity = True,
    popularity_cap: shared.Cap = True,
    popularity_growth: shared.Growth = "linear",
    popularity_half_life: shared.HalfLife = None,
    ageing: shared.Ageing = None,
    time_effects: shared.TimeEffects = None,
    item_trends: shared.ItemTrends = None,
    tastes: shared.UserTastes = None,
    item_effects: shared.ItemEffects = True,
    position_bias: shared.PositionBias = "auto",
    l2: shared.L2 = 0.0,
    out: Annotated[Path | None, Option(metavar="DIR", help=_OUT)] = None,
) -> None:
    """Measure popularity bias in a slate log, and write report.html and a world to simulate."""
    given = dict(locals())
    with plain_messages():
        from popbias_gym.fitting import fit_page
        from popbias_gym.fitting.fit import fit as fit_log

        folder = out or shared.results_folder("fit", log)
        fit_page.FILES.check_folder(folder, log)
        fitted = fit_log(log, **shared.fit_keywords(given))
        _print(fitted)
        fit_page.write_report(fitted, folder, f"Fit of {log.name}")
        say(f"\nReport: {folder / fit_page.REPORT}\nWorld:  {folder / fit_page.WORLD}")


def _print(fitted: "Fit") -> None:
    from popbias_gym.fitting import fit_page, table_cells

    likelihood = f"Log-likelihood: {fitted.log_likelihood:,.3f}\n"
    say("\n".join([fitted.sentence, "", *fitted.reading, *fitted.notes, likelihood]))
    if (parameters := table_cells.parameter_cells(fitted.parameters)).rows:
        print_table(*parameters)
        say()
    print_table(*table_cells.item_cells(fitted.items, _ITEMS_SHOWN))
    say(f"\n{fit_page.held_out_sentence(fitted)}")
    if advice := fit_page.form_advice(fitted):
        say()
        print_table(*table_cells.form_cells(fitted.forms))
        say(f"\n{advice}")
