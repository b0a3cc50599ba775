"""Tables for a paper, in Markdown and LaTeX: of one condition's metrics, or of a whole sweep."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from popbias_gym.benchmarking import summary_table
from popbias_gym.benchmarking.finding import decimals, leading_metric
from popbias_gym.benchmarking.metrics.columns import column
from popbias_gym.benchmarking.paired_runs import Group
from popbias_gym.benchmarking.summary_table import Cell, shared_notes
from popbias_gym.data.messages import joined
from popbias_gym.reporting.formatting import latex_text, markdown_text

# No more settings than this fit across a page.
_MAX_COLUMNS = 6
_MEANS = "Means over seeds; ± gives a 95% interval."


class Label(NamedTuple):
    """The text of a row or a column, and whether a note is about it."""

    text: str
    is_starred: bool = False


class Sheet(NamedTuple):
    """A table's text, in no format yet. Each row has the same number of labels before its cells."""

    caption: str
    headings: list[Label]
    rows: list[tuple[list[Label], list[Cell]]]
    notes: list[str]


def is_sweep(conditions: list[list[Group]]) -> bool:
    """Whether these are several settings of swept keywords."""
    return len(conditions) > 1 and len(conditions[0][0].record.columns) > 1


def condition_sheet(
    groups: list[Group], metrics: Sequence[str] | None, all_intervals: bool
) -> Sheet:
    """Rankers × metrics."""
    table = summary_table.table(groups, metrics)
    rows = [
        ([_ranker([group])], [first, *(rest if all_intervals else map(_mean_alone, rest))])
        for group, (first, *rest) in table.rows
    ]
    caption = f"Results on {groups[0].condition}: {table.caption}. {_MEANS}"
    return Sheet(caption, list(map(Label, ["Ranker", *table.headings])), rows, table.notes)


def sweep_sheet(
    conditions: list[list[Group]], metrics: Sequence[str] | None = None, all_intervals: bool = False
) -> Sheet:
    """Rankers × settings, with a block of rows for each metric; by default, the leading one.

    Where there are too many settings for a page's width, they take the rows.
    """
    groups = [group for condition in conditions for group in condition]
    metrics = metrics or [leading_metric(groups)]
    rankers = list(dict.fromkeys(group.ranker for group in groups))
    found = [{group.ranker: group for group in condition} for condition in conditions]
    keywords, settings = _settings(conditions)
    axes = [
        ("Ranker", [_ranker([g for g in groups if g.ranker == name]) for name in rankers]),
        (", ".join(keywords), settings),
    ]
    is_turned = len(settings) > max(_MAX_COLUMNS, len(rankers))
    (down, row_labels), (across, column_labels) = axes[::-1] if is_turned else axes
    names, rows = [column(metric).heading for metric in metrics], []
    for place, metric in enumerate(metrics):
        digits = decimals(groups, metric)
        grid = [[_cell(own.get(name), metric, digits) for own in found] for name in rankers]
        lines = zip(*grid, strict=True) if is_turned else grid
        for index, (label, cells) in enumerate(zip(row_labels, lines, strict=True)):
            block = [Label("" if index else names[place])] * (len(metrics) > 1)
            shown = cells if all_intervals or not place else map(_mean_alone, cells)
            rows.append(([*block, label], list(shown)))
    corner = [Label("Metric")] * (len(metrics) > 1) + [Label(f"{down} / {across}")]
    where = "" if "scenario" in keywords else f" on {groups[0].record.columns['scenario']}"
    caption = (
        f"{joined(names, 'and')}{where}, by ranker and {joined(keywords, 'and')}: "
        f"{summary_table.caption(groups)}. {_MEANS}"
    )
    return Sheet(caption, [*corner, *column_labels], rows, shared_notes(groups))


def _settings(conditions: list[list[Group]]) -> tuple[list[str], list[Label]]:
    """The swept keywords, with the scenario if there are several, and each condition's values."""
    columns = [groups[0].record.columns for groups in conditions]
    is_one_scenario = len({own["scenario"] for own in columns}) == 1
    keywords = list(columns[0])[is_one_scenario:]
    return keywords, [Label(", ".join(str(own[name]) for name in keywords)) for own in columns]


def _ranker(groups: list[Group]) -> Label:
    return Label(groups[0].ranker, any(group.note for group in groups))


def _cell(group: Group | None, metric: str, digits: int) -> Cell:
    if group is None or group.failed:
        return "-" if group is None else "failed", ""
    return summary_table.mean_cell(group, metric, digits)


def _mean_alone(cell: Cell) -> Cell:
    return cell[0], ""


def markdown(sheet: Sheet) -> str:
    """The caption, a pipe table, and a line for each note."""
    header, *body = text_grid(sheet, markdown_text, r"\*")
    widths = [max(4, *map(len, cells)) for cells in zip(header, *body, strict=True)]
    n_labels = len(sheet.rows[0][0])
    pads = [str.ljust] * n_labels + [str.rjust] * (len(widths) - n_labels)
    rule = [pad(":", width, "-") for pad, width in zip(pads, widths, strict=True)]
    lines = [
        "| " + " | ".join(map(operator.call, pads, cells, widths)) + " |"
        for cells in (header, rule, *body)
    ]
    notes = [rf"\* {markdown_text(note)}" for note in sheet.notes]
    return "\n\n".join([markdown_text(sheet.caption), "\n".join(lines), *notes]) + "\n"


def latex(sheet: Sheet, shrink: bool = False) -> str:
    """A `table` environment in the style of `booktabs`, with the notes in its caption.

    Args:
        shrink: Scale a table that is too wide to the line, which needs `graphicx`.
    """

    def number(text: str) -> str:
        if not text[-1].isdigit():
            return "--" if text == "-" else text
        return "${}$".format(text.replace(",", "{,}").replace("±", r"\pm"))

    grid = text_grid(sheet, latex_text, r"$^*$", number)
    header, *body = (" & ".join(cells) + r" \\" for cells in grid)
    notes = [rf"$^*${latex_text(note)}" for note in sheet.notes]
    text = " ".join([latex_text(sheet.caption), *notes]).replace("±", r"$\pm$")
    labels, cells = sheet.rows[0]
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{text}}}\smallskip",
        *[r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"] * shrink,
        rf"\begin{{tabular}}{{{'l' * len(labels)}{'r' * len(cells)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}" + "}" * shrink,
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def text_grid(
    sheet: Sheet,
    literal: Callable[[str], str] = str,
    star: str = " *",
    number: Callable[[str], str] = str,
) -> list[list[str]]:
    """The headings and then each row, with `literal` applied to labels and `number` to cells."""

    def written(labels: list[Label]) -> list[str]:
        return [literal(label.text) + star * label.is_starred for label in labels]

    rows = [
        [*written(labels), *(number(" ".join(cell).strip()) for cell in cells)]
        for labels, cells in sheet.rows
    ]
    return [written(sheet.headings), *rows]
