"""The result of `what_if`: its tables, its plots, and its page."""

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from popbias_gym.counterfactuals.self_check import CONCENTRATION, SELECTIONS
from popbias_gym.counterfactuals.verdict import LOGGED, percent
from popbias_gym.data.export import Output, plot_text, write_csv
from popbias_gym.fitting.result import Fit
from popbias_gym.fitting.table_cells import Cells
from popbias_gym.reporting.formatting import decimals_for, format_number
from popbias_gym.reporting.intervals import Interval, interval_columns
from popbias_gym.reporting.pages import render, write_page
from popbias_gym.reporting.plot_style import PALETTE, add_legend, draw_band, new_figure, short_label
from popbias_gym.reporting.ranker_style import ranker_colours

SUMMARY, CHECK, REPORT = "summary.csv", "check.csv", "report.html"
FILES = Output((SUMMARY, CHECK, REPORT), b"ranker,click_rate,low,high,", "an earlier answer")


def summary_columns(name: str) -> list[str]:
    """The columns of `Answer.summary` that hold a quantity and the ends of its interval."""
    return [name, "low", "high"] if name == "click_rate" else [*interval_columns(name)]


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """What other rankers would have done with a log's users. Print or display it for a summary.

    Attributes:
        sentence: The answer.
        winner: The ranker that it names as better than the logged one, or None.
        summary: A row for the ranker "logged", then one for each other: `click_rate` with its 95%
            interval from `low` to `high`; then `welfare`, `gini`, the `gain` in click rate and the
            `welfare_gain` over the logged ranker, and the click rate by inverse-propensity scoring,
            `ips`, and by the doubly robust estimate, `dr`; each with `_low` and `_high`. What is
            not known is NaN.
        caveats: Warnings, as sentences. The fit's own are in `fit.caveats`.
        check: The self-check. For each `statistic` and `period` of the log, the `logged` value, the
            mean of the `replayed` ones, their 95% range from `low` to `high`, and if it `differs`.
        notes: What was played, and what was assumed, as sentences.
        failures: What went wrong, for each ranker that failed.
        fit: The fit behind the answer.
    """

    sentence: str
    summary: pd.DataFrame
    caveats: list[str]
    check: pd.DataFrame
    notes: list[str]
    failures: dict[str, str]
    fit: Fit
    winner: str | None

    def plot(self) -> Figure:
        """Each ranker's click rate, welfare and Gini with their intervals."""
        rows = self.summary.dropna(subset="click_rate")
        figure, panels = new_figure(3, size=(3.6, 1.0 + 0.4 * len(rows)), sharey=True)
        colours = {**ranker_colours(rows.ranker), LOGGED: "black"}
        titles = {"click_rate": "Click rate", "welfare": "Welfare", "gini": "Gini of selections"}
        for axes, (name, title) in zip(panels, titles.items(), strict=True):
            values = rows[summary_columns(name)].to_numpy()
            axes.axvline(values[0, 0], color="black", linewidth=0.8, linestyle=":")
            for place, (mean, low, high) in enumerate(values):
                colour = colours[rows.ranker.iloc[place]]
                axes.plot([low, high], [place, place], color=colour, linewidth=2)
                axes.plot(mean, place, "o", color=colour)
            axes.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
            axes.locator_params("x", nbins=5)
        panels[0].set_yticks(range(len(rows)), [plot_text(short_label(x)) for x in rows.ranker])
        panels[0].xaxis.set_major_formatter(PercentFormatter(1))
        return figure

    def plot_check(self) -> Figure:
        """The log's selections and their concentration over time, against replays of its slates."""
        figure, panels = new_figure(2, size=(5.4, 3.4))
        titles = {SELECTIONS: "Selections a round", CONCENTRATION: "Gini of the selections so far"}
        for axes, (statistic, title) in zip(panels, titles.items(), strict=True):
            rows = self.check[self.check.statistic == statistic]
            band = Interval(rows.replayed, rows.low, rows.high)
            draw_band(axes, rows.period, band, PALETTE[0], "Replays, with 95% range")
            axes.plot(rows.period, rows.logged, "o-", color="black", markersize=4, label="The log")
            if (missed := rows[rows.differs]).size:
                axes.plot(missed.period, missed.logged, "o", color=PALETTE[1], label="Differs")
            axes.set(xlabel="Period of the log", ylabel=title, xticks=rows.period)
        add_legend(figure)
        return figure

    def __repr__(self) -> str:
        headings, rows = summary_cells(self.summary)
        table = pd.DataFrame(rows, columns=headings).to_string(index=False)
        cautions = [
            textwrap.fill(f"Caution: {x}", 100, subsequent_indent="  ") for x in self.caveats
        ]
        return "\n".join([textwrap.fill(self.sentence, 100), table, *cautions])

    def _repr_html_(self) -> str:
        cells = summary_cells(self.summary)
        return render("counterfactuals/answer_summary.html", answer=self, cells=cells)


def summary_cells(summary: pd.DataFrame) -> Cells:
    """`Answer.summary` as text."""
    logged = summary.click_rate.iloc[0]
    decimals = min(decimals_for(float(np.nanmax(summary.welfare_high.abs())), 3), 6)
    points = partial(percent, like=logged)
    formats: dict[str, tuple[str, Callable[[float], str]]] = {
        "click_rate": ("Click rate, %", points),
        "gain": ("Gain, points", points),
        "welfare": ("Welfare", partial(format_number, decimals=decimals)),
        "gini": ("Gini", partial(format_number, decimals=2)),
        "ips": ("IPS, %", points),
        "dr": ("Doubly robust, %", points),
    }
    columns = {"Ranker": list(summary.ranker)}
    for name, (heading, shown) in formats.items():
        if summary[name].notna().any():
            intervals = summary[summary_columns(name)].to_numpy()
            columns[heading] = [_cell(shown, *each) for each in intervals]
    return Cells(tuple(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _cell(shown: Callable[[float], str], mean: float, low: float, high: float) -> str:
    if np.isnan(mean):
        return "-"
    has_width = high - low > 1e-6 * abs(mean)
    return f"{shown(mean)} ({shown(low)} to {shown(high)})" if has_width else shown(mean)


def write_report(answer: Answer, folder: Path, title: str) -> None:
    """Write the page and the two tables, each atomically."""
    write_csv(answer.summary, folder / SUMMARY)
    write_csv(answer.check, folder / CHECK)
    cells = summary_cells(answer.summary)
    write_page(
        folder / REPORT, "counterfactuals/answer_page.html", title=title, answer=answer, cells=cells
    )
