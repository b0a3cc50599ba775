"""A condition's summary as text: for the terminal, the report, Markdown and LaTeX alike."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from popbias_gym.benchmarking.finding import comparator_name, decimals, leading_metric
from popbias_gym.benchmarking.metrics.columns import column
from popbias_gym.benchmarking.paired_runs import Group, own_metrics
from popbias_gym.data.messages import counted
from popbias_gym.reporting.formatting import format_number, latex_text, markdown_text
from popbias_gym.reporting.intervals import Interval, mean_interval

# By the metric that leads.
_USUAL_METRICS = {
    "regret": ("regret", "regret_second_half", "welfare", "click_rate", "gini", "coverage"),
    "welfare": ("welfare", "regret", "ndcg", "selections", "gini", "exposure_gini", "coverage"),
}


class Row(NamedTuple):
    """A ranker, and for each metric its mean and the margin of its interval, such as `± 1.5`."""

    group: Group
    cells: list[tuple[str, str]]


class Table(NamedTuple):
    """A row for each ranker in one condition."""

    caption: str
    metrics: Sequence[str]
    rows: list[Row]

    @property
    def headings(self) -> list[str]:
        return [column(metric).heading for metric in self.metrics]

    @property
    def notes(self) -> list[str]:
        """Each note once, after the rankers that share it."""
        rankers: dict[str, list[str]] = {}
        for group, _ in self.rows:
            if group.note:
                rankers.setdefault(group.note, []).append(group.ranker)
        return [f"{', '.join(names)}: {note}" for note, names in rankers.items()]


def table(groups: list[Group], metrics: Sequence[str] | None = None) -> Table:
    """The table of `metrics`; by default those that suit the world, and then the user's own."""
    if metrics is None:
        repaired = ["repaired"] * any((group.values("repaired") > 0).any() for group in groups)
        usual = [*_USUAL_METRICS[leading_metric(groups)], *repaired]
        metrics = list(dict.fromkeys([*usual, *own_metrics(groups)]))
    places, rows = {metric: decimals(groups, metric) for metric in metrics}, []
    for group in groups:
        cells = [with_margin(mean_interval(group.values(name)), places[name]) for name in metrics]
        rows.append(Row(group, [("failed", ""), *cells[1:]] if group.failed else cells))
    return Table(caption(groups), metrics, rows)


def with_margin(interval: Interval, decimals: int) -> tuple[str, str]:
    """The mean, and the margin if there is one."""
    margin = interval.high - interval.mean
    text = "" if math.isnan(margin) else f"± {format_number(margin, decimals)}"
    return format_number(interval.mean, decimals), text


def caption(groups: list[Group]) -> str:
    """`10 seeds of 10,000 rounds; 50 items, slates of 3`, and perhaps whom regret is against."""
    settings = groups[0].record.settings
    seeds = max(len(group.paired) for group in groups)
    against = f"; regret against {comparator_name(groups)}" * (leading_metric(groups) != "regret")
    if "dynamics" in settings:
        against += f"; dynamics {settings['dynamics']}"
    if tuning := groups[0].tuning:
        against += f"; tuned for welfare in {counted(tuning.trials, 'trial')}"
    return (
        f"{counted(seeds, 'seed')} of {counted(settings['horizon'], 'round')}; "
        f"{counted(settings['n_items'], 'item')}, slates of {settings['slate_size']:,}{against}"
    )


def markdown(table: Table, all_intervals: bool) -> str:
    """The caption, a pipe table, and a line for each ranker's note."""
    header, *body = _grid(table, all_intervals, markdown_text, r"\*", " ".join)
    widths = [max(4, *map(len, cells)) for cells in zip(header, *body, strict=True)]
    rule = [":".ljust(widths[0], "-"), *(":".rjust(width, "-") for width in widths[1:])]
    lines = [
        "| " + " | ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) + " |"
        for name, *cells in (header, rule, *body)
    ]
    notes = [rf"\* {markdown_text(note)}" for note in table.notes]
    return "\n\n".join([markdown_text(_full_caption(table)), "\n".join(lines), *notes]) + "\n"


def latex(table: Table, all_intervals: bool) -> str:
    """A `table` environment in the style of `booktabs`, with the notes in its caption."""

    def cell(parts: Sequence[str]) -> str:
        text = " ".join(parts)
        if not text[-1].isdigit():
            return "--" if text == "-" else text
        return "${}$".format(text.replace(",", "{,}").replace("±", r"\pm"))

    grid = _grid(table, all_intervals, latex_text, r"$^*$", cell)
    header, *body = (" & ".join(cells) + r" \\" for cells in grid)
    notes = [rf"$^*${latex_text(note)}" for note in table.notes]
    text = " ".join([latex_text(_full_caption(table)), *notes]).replace("±", r"$\pm$")
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{text}}}\smallskip",
        rf"\begin{{tabular}}{{l{'r' * len(table.metrics)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _grid(
    table: Table,
    all_intervals: bool,
    literal: Callable[[str], str],
    star: str,
    cell: Callable[[Sequence[str]], str],
) -> list[list[str]]:
    grid = [["Ranker", *map(literal, table.headings)]]
    for group, cells in table.rows:
        numbers = [
            cell((mean, margin) if margin and (all_intervals or not index) else (mean,))
            for index, (mean, margin) in enumerate(cells)
        ]
        grid.append([literal(group.ranker) + star * bool(group.note), *numbers])
    return grid


def _full_caption(table: Table) -> str:
    condition = table.rows[0].group.condition
    return f"Results on {condition}: {table.caption}. Means over seeds; ± gives a 95% interval."
