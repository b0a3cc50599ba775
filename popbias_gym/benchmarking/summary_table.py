"""A condition's summary as text: for the terminal, the report, Markdown and LaTeX alike."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from popbias_gym.benchmarking.finding import comparator_name, decimals, leading_metric
from popbias_gym.benchmarking.metrics.columns import column
from popbias_gym.benchmarking.paired_runs import Group, own_metrics
from popbias_gym.data.messages import counted
from popbias_gym.reporting.formatting import format_number
from popbias_gym.reporting.intervals import Interval, mean_interval

# By the metric that leads.
_USUAL_METRICS = {
    "regret": ("regret", "regret_second_half", "welfare", "click_rate", "gini", "coverage"),
    "welfare": ("welfare", "regret", "ndcg", "selections", "gini", "exposure_gini", "coverage"),
}

# A mean, and the margin of its interval, such as "± 1.5".
Cell = tuple[str, str]


class Row(NamedTuple):
    """A ranker, and a cell for each metric."""

    group: Group
    cells: list[Cell]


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
        return shared_notes(group for group, _ in self.rows)


def table(groups: list[Group], metrics: Sequence[str] | None = None) -> Table:
    """The table of `metrics`; by default those that suit the world, and then the user's own."""
    if metrics is None:
        repaired = ["repaired"] * any((group.values("repaired") > 0).any() for group in groups)
        usual = [*_USUAL_METRICS[leading_metric(groups)], *repaired]
        metrics = list(dict.fromkeys([*usual, *own_metrics(groups)]))
    places, rows = {metric: decimals(groups, metric) for metric in metrics}, []
    for group in groups:
        cells = [mean_cell(group, name, places[name]) for name in metrics]
        rows.append(Row(group, [("failed", ""), *cells[1:]] if group.failed else cells))
    return Table(caption(groups), metrics, rows)


def mean_cell(group: Group, metric: str, decimals: int) -> Cell:
    return with_margin(mean_interval(group.values(metric)), decimals)


def with_margin(interval: Interval, decimals: int) -> Cell:
    """The mean, and the margin if there is one."""
    margin = interval.high - interval.mean
    text = "" if math.isnan(margin) else f"± {format_number(margin, decimals)}"
    return format_number(interval.mean, decimals), text


def caption(groups: list[Group]) -> str:
    """`10 seeds of 10,000 rounds; 50 items, slates of 3`, and perhaps whom regret is against.

    The groups may be of several conditions. It then leaves out what differs between those.
    """

    def shared(name: str, phrase: Callable[[Any], str]) -> list[str]:
        first, *others = (group.record.settings.get(name) for group in groups)
        return [phrase(first)] if first and all(one == first for one in others) else []

    seeds = counted(max(len(group.paired) for group in groups), "seed")
    sizes = shared("n_items", partial(counted, noun="item"))
    sizes += shared("slate_size", "slates of {:,}".format)
    parts = [
        " of ".join([seeds, *shared("horizon", partial(counted, noun="round"))]),
        ", ".join(sizes),
        f"regret against {comparator_name(groups)}" * (leading_metric(groups) != "regret"),
        *shared("dynamics", "dynamics {}".format),
    ]
    if tuning := groups[0].tuning:
        parts.append(f"tuned for welfare in {counted(tuning.trials, 'trial')}")
    return "; ".join(filter(None, parts))


def shared_notes(groups: Iterable[Group]) -> list[str]:
    """Each note once, after the rankers that share it."""
    rankers: dict[str, dict[str, None]] = {}
    for group in groups:
        if group.note:
            rankers.setdefault(group.note, {})[group.ranker] = None
    return [f"{', '.join(names)}: {note}" for note, names in rankers.items()]
