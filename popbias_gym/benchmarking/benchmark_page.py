"""A benchmark's `report.html`, the PDF files of its plots, and its display in a notebook."""

import itertools
import operator
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from popbias_gym._files import PathLike
from popbias_gym.benchmarking import exported_tables, plots, summary_table
from popbias_gym.benchmarking.finding import (
    comparator_name,
    contenders,
    decimals,
    finding,
    leading_metric,
    ranked,
    tally,
)
from popbias_gym.benchmarking.folder.file_names import numbered, slug
from popbias_gym.benchmarking.metrics.columns import METRICS
from popbias_gym.benchmarking.paired_runs import Group, failure_line, measurements
from popbias_gym.benchmarking.trials import best_trial, settings_text
from popbias_gym.data.messages import listed
from popbias_gym.parallel.job_map import map_jobs
from popbias_gym.reporting.pages import embed_figure, render, write_page
from popbias_gym.reporting.panels import marker_icon
from popbias_gym.reporting.plot_style import has_font_for, write_pdf
from popbias_gym.reporting.ranker_style import ranker_styles

# Past these, the page would be too slow to make or too long to read; the data stay complete.
_MAX_CONDITIONS_IN_FULL, _MAX_BASELINES, _MAX_FAILURES = 4, 16, 50
_MAX_MEASUREMENTS = 8
_TOP_ITEMS = 3

_BIAS_METRICS = (
    *("ndcg", "exposure_gini", "arp", "aplt", "aclt", "popularity_lift", "upd", "homogenisation"),
    "quality_success",
)
_CAPTIONS = {
    "regret": "Regret against {comparator}. A curve that flattens belongs to a ranker that has "
    "learned. The frame fits the leaders, so others may leave it.",
    "welfare": "What users gain in a round, as the run goes on. The frame fits the leaders.",
    "tradeoff": "Welfare against inequality. Higher serves users better, and further left spreads "
    "selections more evenly over items.",
    "exposure": "Exposure against popularity rank. The sooner a curve rises, the more of users' "
    "attention went to a few popular items.",
    "popularity": "Popularity building over time. The more a ranker's two curves differ, the less "
    "of it went to the items that are best for the average user.",
    "quality": "Where the selections went, with items in equal bands by their quality for the "
    "average user.",
    "user_groups": "Welfare of the fifth of users with the least popular tastes, of the fifth with "
    "the most popular, and of those between.",
}


class _Gallery:
    """Collects the page's plots, and draws them, as PDF too if there is a folder for them."""

    def __init__(self, groups: list[Group], folder: PathLike | None) -> None:
        self._styles = plots.line_styles(groups)
        self._folder = None if folder is None else Path(folder).expanduser()
        self._names: set[str] = set()
        self._drawings: list[Callable[[], Markup]] = []
        if folder is not None and (lost := [r for r in self._styles if not has_font_for(r)]):
            warnings.warn(
                f"no font on this machine can draw {listed(lost)} in the PDF plots; install Noto "
                "Sans CJK, or give those rankers other labels. The HTML report is not affected",
                stacklevel=1,
            )

    def add(self, kind: str, title: str, conditions: list[list[Group]], description: str) -> int:
        """Ask for a plot, and return its place among the images that `draw` returns."""
        pdf = self._folder and self._folder / self._new_name(f"{slug(title)}-{slug(kind)}")
        self._drawings.append(partial(_image, kind, conditions, self._styles, description, pdf))
        return len(self._drawings) - 1

    def draw(self, jobs: int) -> list[Markup]:
        return map_jobs(operator.call, self._drawings, jobs=jobs)

    def _new_name(self, stem: str) -> str:
        stem = next(name for name in numbered(stem) if name.casefold() not in self._names)
        self._names.add(stem.casefold())
        return f"{stem}.pdf"


def _image(
    kind: str,
    conditions: list[list[Group]],
    styles: plots.LineStyles,
    description: str,
    pdf: Path | None,
) -> Markup:
    figure = plots.figure(kind, conditions, styles)
    if pdf is not None:
        write_pdf(figure, pdf)
    return embed_figure(figure, description, vector=True)


def write_report(
    path: PathLike,
    conditions: list[list[Group]],
    notices: list[str],
    seeds: list[int],
    versions: dict[str, str],
    plot_folder: PathLike | None,
    jobs: int,
) -> None:
    """Write the page, from the groups of each condition."""
    groups = [group for condition in conditions for group in condition]
    gallery, failures = _Gallery(groups, plot_folder), list(_failures(groups))
    sections = [_section(condition) for condition in conditions]
    for index, (section, condition) in enumerate(zip(sections, conditions, strict=True)):
        count = (
            None if len(conditions) <= _MAX_CONDITIONS_IN_FULL else int(index < plots.MAX_PANELS)
        )
        section["figures"] = list(itertools.islice(_figures(condition, gallery), count))
    sweeps = list(_sweeps(conditions, gallery))
    tables = [table for section in sections for table in (section["table"], section["bias"])]
    shown = {metric for table in tables for metric in table.metrics}
    write_page(
        path,
        "benchmarking/benchmark_page.html",
        title="Benchmark of rankers under popularity bias",
        notices=notices,
        seeds=_seed_text(seeds),
        versions=versions,
        icons={r: marker_icon(s) for r, s in ranker_styles(g.ranker for g in groups).items()},
        columns=[column for metric, column in METRICS.items() if metric in shown],
        images=gallery.draw(jobs),
        sweeps=sweeps,
        sweep_table=_sweep_table(conditions),
        sections=sections,
        tally=tally(conditions),
        is_abridged=len(conditions) > _MAX_CONDITIONS_IN_FULL,
        failures=failures[:_MAX_FAILURES],
        n_failures=len(failures),
    )


def notebook_html(conditions: list[list[Group]], notices: list[str]) -> str:
    """Each condition's finding and table, in the notebook's own style."""
    shown = [
        (groups[0].condition, finding(groups), summary_table.table(ranked(groups)))
        for groups in conditions[: plots.MAX_PANELS]
    ]
    template = "benchmarking/notebook_view.html"
    return render(
        template, conditions=shown, left_out=len(conditions) - len(shown), notices=notices
    )


def _section(groups: list[Group]) -> dict[str, Any]:
    groups, metric = ranked(groups), leading_metric(groups)
    with_means, places = [group for group in groups if group.paired], decimals(groups, metric)
    baselines = with_means[:_MAX_BASELINES] if len(with_means) > 1 else []
    table, record = summary_table.table(groups), groups[0].record
    bias = [
        name
        for name in _BIAS_METRICS
        if name not in table.metrics and any(np.isfinite(g.values(name)).all() for g in with_means)
    ]
    return {
        "label": groups[0].condition,
        "record": record,
        "finding": finding(groups),
        "leader": contenders(groups)[0].ranker if with_means else None,
        "metric": metric,
        "has_identifiability": np.isfinite(np.float64(record.identifiability)),
        "table": table,
        "bias": summary_table.table(with_means or groups, bias),
        "baselines": [group.ranker for group in baselines],
        "differences": [
            (group.ranker, [_difference(group, other, metric, places) for other in baselines])
            for group in with_means
        ],
        "top_items": [(g.ranker, _top_items(g)) for g in with_means if _has_named_items(g)],
        "tuning": groups[0].tuning,
        "chosen": [
            (group.ranker, best.number, group.trials[0].mean(), best.mean(), settings_text(best))
            for group in groups
            if (best := best_trial(group.trials))
        ],
        "places": decimals(groups, "welfare"),
    }


def _figures(groups: list[Group], gallery: _Gallery) -> Iterator[tuple[int, str]]:
    label = groups[0].condition
    kinds = [leading_metric(groups), *measurements(groups)[:_MAX_MEASUREMENTS], "tradeoff"]
    for kind in [*kinds, "popularity", "exposure", "quality", "user_groups"]:
        if plots.can_plot(kind, groups):
            caption = _CAPTIONS.get(kind, "The dynamics' measurement {kind}, as the run goes on.")
            caption = caption.format(comparator=comparator_name(groups), kind=kind)
            description = f"{caption.partition('.')[0]}, on {label}"
            yield gallery.add(kind, label, [groups], description), caption


def _sweeps(conditions: list[list[Group]], gallery: _Gallery) -> Iterator[tuple[str, list[int]]]:
    for title, groups in itertools.islice(plots.sweeps(conditions).items(), plots.MAX_PANELS):
        places = [
            gallery.add(f"sweep:{metric}", title, [groups], f"{metric.capitalize()} on {title}")
            for metric in ("regret", "welfare", *measurements(groups)[:_MAX_MEASUREMENTS])
        ]
        yield title, places


def _sweep_table(conditions: list[list[Group]]) -> tuple[str, list[list[str]], list[str]] | None:
    """The caption, the rows and the notes."""
    if not exported_tables.is_sweep(conditions):
        return None
    sheet = exported_tables.sweep_sheet(conditions)
    return sheet.caption, exported_tables.text_grid(sheet), sheet.notes


def _failures(groups: list[Group]) -> Iterator[dict[str, Any]]:
    for run in (run for group in groups for run in group.runs):
        for metric, failure in [(None, run.failure), *run.metric_failures.items()]:
            if failure:
                yield {"run": run, "line": failure_line(run, metric), **failure}


def _difference(group: Group, other: Group, metric: str, places: int) -> tuple[str, str, bool]:
    """The mean, its margin, and whether the interval leaves out zero."""
    if group is other:
        return "", "", False
    interval = group.minus(other, metric)
    return *summary_table.with_margin(interval, places), bool(interval.low > 0 or interval.high < 0)


def _has_named_items(group: Group) -> bool:
    """Whether the items have labels, which are the same at every seed, and were never replaced."""
    labels = group.record.item_labels or []
    return all(len(run.items["quality"]) == len(labels) for run in group.paired)


def _top_items(group: Group) -> list[dict[str, Any]]:
    assert group.record.item_labels is not None
    counts, quality = (
        np.mean([run.items[name] for run in group.paired], 0) for name in ("selections", "quality")
    )
    return [
        {
            "label": group.record.item_labels[item],
            "share": counts[item] / counts.sum(),
            "rank": 1 + int((quality > quality[item]).sum()),
        }
        for item in np.argsort(-counts, kind="stable")[:_TOP_ITEMS]
        if counts[item]
    ]


def _seed_text(seeds: list[int]) -> str:
    if len(seeds) > 2 and seeds == list(range(seeds[0], seeds[0] + len(seeds))):
        return f"{seeds[0]} to {seeds[-1]}"
    return ", ".join(map(str, seeds))
