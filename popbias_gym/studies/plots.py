"""The drawing that several studies share."""

from collections.abc import Iterable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.reporting.plot_style import draw_band
from popbias_gym.reporting.ranker_style import RANKER_COLOURS
from popbias_gym.studies.controls import CONTROLS
from popbias_gym.studies.tables import by_seed

PANEL = (3.7, 3.0)
MARKED: dict[str, Any] = {"marker": "o", "markersize": 4}
GUIDE: dict[str, Any] = {"color": "#444444", "linewidth": 1.0, "linestyle": "--"}
_CONTROL_COLOUR = "#882255"


def colour_of(ranker: str) -> str:
    """The ranker's colour in every plot."""
    return RANKER_COLOURS.get(ranker, _CONTROL_COLOUR)


def draw_mean(
    axes: Axes, rows: pd.DataFrame, value: str, across: str, colour: str, label: str, **line: Any
) -> None:
    """The mean of `value` against `across`, with its interval over seeds."""
    samples = by_seed(rows, value, across)
    draw_band(axes, samples.columns, mean_interval(samples), colour, label, **line)


def draw_rankers(axes: Axes, table: pd.DataFrame, value: str, across: str, **line: Any) -> None:
    """`draw_mean` for each ranker, in its own colour."""
    for ranker, rows in table.groupby("ranker", sort=False):
        # Curves often coincide, so a control is dashed and the paper's own ranker lies on top.
        look = {"linestyle": "--" if ranker in CONTROLS else "-", "zorder": 2 + (ranker == "qp")}
        draw_mean(axes, rows, value, across, colour_of(ranker), ranker, **look, **line)


def log_ticks(axes: Axes, values: Iterable[float]) -> None:
    """Make the horizontal axis logarithmic, with a plain label at each value."""
    ticks = sorted(set(values))
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
