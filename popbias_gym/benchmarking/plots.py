"""The plots of a benchmark. Each kind draws one condition into one panel."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import (
    EngFormatter,
    MaxNLocator,
    NullLocator,
    PercentFormatter,
    StrMethodFormatter,
)

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym.benchmarking.finding import contenders, leading_metric, ranked
from popbias_gym.benchmarking.metrics.columns import (
    CURVES,
    METRICS,
    USER_GROUPS,
    WINDOW_MEANS,
    column,
)
from popbias_gym.benchmarking.metrics.measurement import FOLLOWED_ITEMS
from popbias_gym.benchmarking.paired_runs import Group, measurements, own_metrics
from popbias_gym.benchmarking.runs import Run
from popbias_gym.data.export import plot_text
from popbias_gym.reporting import panels, plot_style
from popbias_gym.reporting.intervals import Interval, mean_interval
from popbias_gym.reporting.ranker_style import ranker_styles

# The keywords of `Axes.plot` for each ranker.
LineStyles = Mapping[str, dict[str, Any]]
# Each ranker's x, and its mean and interval there.
_Series = Mapping[str, tuple[Any, Interval]]

MAX_PANELS = 24

_QUALITY_BANDS = 10
# A mean over a two-hundredth of a run is too noisy to read, so the plots join windows.
_WINDOWS = 25
_MARKERS_ON_A_LINE = 5
# With more lines than this, only the leaders' keep their bands.
_MAX_BANDS, _LEADERS = 4, 3
# The least share of a frame's height that is left to the best ranker's regret, and to the three
# leaders' welfare.
_REGRET_SHARE, _WELFARE_SHARE = 0.2, 0.4
_RANKS_DRAWN = 60


def line_styles(groups: list[Group]) -> LineStyles:
    """How each ranker is drawn. Those given the truth have dashed lines."""
    oracles = {group.ranker for group in groups if group.is_oracle}
    return {
        ranker: panels.line_style(style, is_dashed=ranker in oracles)
        for ranker, style in ranker_styles(group.ranker for group in groups).items()
    }


def figure(
    kind: str, conditions: list[list[Group]], styles: LineStyles, *, zoom: bool = True
) -> Figure:
    """One kind of plot, with a panel for each condition that has what it needs."""
    draw: Callable[..., None]
    if str(kind).partition(":")[0] == "sweep":
        metric = kind.partition(":")[2] or leading_metric(conditions[0])
        _checks.one_of("metric", metric, [*METRICS, *own_metrics(itertools.chain(*conditions))])
        kind, draw, shown = "sweep", partial(_sweep, metric), sweeps(conditions)
    else:
        measured = measurements(itertools.chain(*conditions))
        _checks.one_of("kind of plot", kind, [*_KINDS, *measured, "sweep"])
        draw = _KINDS.get(kind, partial(_over_time, kind))
        shown = {groups[0].condition: groups for groups in conditions if can_plot(kind, groups)}
    if not shown:
        raise ValueError(
            f"these results have nothing to plot as {kind!r}: {_why_empty(kind, conditions)}"
        )
    if len(shown) > MAX_PANELS:
        raise ValueError(
            f"{len(shown):,} panels are over the limit of {MAX_PANELS}; choose some with scenario="
        )
    drawn, every_panel = panels.new_panels(list(shown), 2 if kind == "popularity" else 1)
    in_frame: dict[str, bool] = {}
    for own, groups in zip(every_panel, shown.values(), strict=True):
        draw(*own, [group for group in ranked(groups) if group.paired], styles)
        if not zoom and kind in ("regret", "welfare", "user_groups"):
            _fit_y_axis(own[0], [np.asarray(line.get_ydata(), float) for line in own[0].lines])
        for ranker, is_visible in _visible(own[0]).items():
            in_frame[ranker] = is_visible or in_frame.get(ranker, False)
    line = {"linestyle": "none"} if kind == "tradeoff" else {}
    entries = [
        (plot_style.short_label(name) + " (off scale)" * (not is_visible), {**styles[name], **line})
        for name, is_visible in in_frame.items()
    ]
    panels.add_legend_below(drawn, entries)
    return drawn


def can_plot(kind: str, groups: list[Group]) -> bool:
    """Whether any ranker's runs in a condition hold what this kind of plot needs."""
    curve = {"exposure": "exposure_gini", "popularity": "popularity_of_top"}.get(kind, kind)
    for group in filter(lambda group: group.paired, groups):
        if kind == "user_groups":
            needed = group.values("welfare_niche")
        else:
            needed = group.stacked("round" if curve in ("tradeoff", "quality") else curve)
        if np.isfinite(needed.mean(0)).any():
            return True
    return False


def _why_empty(kind: str, conditions: list[list[Group]]) -> str:
    if not any(group.paired for groups in conditions for group in groups):
        return "no ranker has finished its runs"
    if kind == "sweep":
        return "no number was swept; use popbias_gym.sweep"
    return "it needs users who return (n_users or ratings), or runs that this release has played"


def _visible(axes: Axes) -> dict[str, bool]:
    """Whether any of each ranker's line lies within the frame."""
    bottom, top = axes.get_ylim()
    lines = {line.get_label(): np.asarray(line.get_ydata(), float) for line in axes.lines}
    return {
        str(label): bool(np.isnan(y).all() or ((bottom <= y) & (y <= top)).any())
        for label, y in lines.items()
    }


def _lines(axes: Axes, series: _Series, styles: LineStyles, *, bands: bool = True) -> None:
    """Each ranker's mean against x. They come best first, and the best is drawn on top."""
    leaders = [ranker for ranker in series if styles[ranker]["linestyle"] != "--"][:_LEADERS]
    for place, (ranker, (x, interval)) in enumerate(series.items()):
        style = {**styles[ranker], "label": ranker, "zorder": 3 - place / len(series)}
        # Matplotlib cannot space markers along a line of NaN, as runs of format 1 may give.
        if len(x) > _QUALITY_BANDS and np.isfinite(interval.mean).any():
            # Staggered, so that the markers of lines that run together do not hide each other.
            spacing = 1 / _MARKERS_ON_A_LINE
            style["markevery"] = (spacing * (place + 0.5) / len(series), spacing)
        axes.plot(x, interval.mean, **style)
        if bands and (len(series) <= _MAX_BANDS or ranker in leaders):
            axes.fill_between(x, *interval[1:], color=style["color"], alpha=0.1, linewidth=0)


def _fit_y_axis(axes: Axes, means: Sequence[FloatArray]) -> None:
    """Fit the y-axis to these means, whatever other lines and wide bands would ask for."""
    values = np.concatenate(means)
    values = values[np.isfinite(values)]
    if len(values) and (span := np.ptp(values)) > 1e-9 * abs(values).max():
        axes.set_ylim(values.min() - span / 20, values.max() + span / 10)


def _round_axis(axes: Axes, horizon: int, ticks: int) -> None:
    axes.set(xlabel="Round", xlim=(0, horizon))
    axes.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _curve(group: Group, name: str) -> tuple[FloatArray, Interval]:
    rounds, values = group.paired[0].curves["round"], group.stacked(name)
    if name in WINDOW_MEANS:
        lengths = np.diff(rounds, prepend=0)
        starts = np.arange(0, len(rounds), math.ceil(len(rounds) / _WINDOWS))
        joined = np.add.reduceat(lengths, starts)
        means = np.add.reduceat(values * lengths, starts, axis=1) / joined
        return joined.cumsum() - joined / 2, mean_interval(means)
    if name in ("regret", "selections"):
        return np.append(0, rounds), mean_interval(np.pad(values, ((0, 0), (1, 0))))
    return rounds, mean_interval(values)


def _over_time(name: str, axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    series = {group.ranker: _curve(group, name) for group in groups}
    _lines(axes, series, styles)
    means = {ranker: interval.mean for ranker, (_, interval) in series.items()}
    in_frame = {"regret": _regret_in_frame, "welfare": _welfare_in_frame}.get(name)
    _fit_y_axis(axes, in_frame(means, groups) if in_frame else [*means.values()])
    _round_axis(axes, groups[0].record.settings["horizon"], 4)
    axes.set_ylabel(CURVES.get(name) or plot_text(name))


def _regret_in_frame(means: Mapping[str, FloatArray], groups: list[Group]) -> list[FloatArray]:
    """The curves that leave the leader's a good part of the frame. A flat one needs none."""
    heights = (np.ptp(means[group.ranker]) for group in contenders(groups))
    first, second, *_ = [*(height for height in heights if height > 1e-9), np.inf, np.inf]
    limit = min(max(3 * first, 2 * second), first / _REGRET_SHARE)
    return [curve for curve in means.values() if curve.max() <= limit] or [*means.values()]


def _welfare_in_frame(means: Mapping[str, FloatArray], groups: list[Group]) -> list[FloatArray]:
    """The leaders' curves, and those others that leave them a good part of the frame."""
    kept = [means[group.ranker] for group in contenders(groups)[:_LEADERS]]
    height = np.ptp(np.concatenate(kept)) or np.inf
    for curve in sorted(means.values(), key=lambda curve: abs(curve.mean() - kept[0].mean())):
        if np.ptp(np.concatenate([*kept, curve])) <= height / _WELFARE_SHARE:
            kept = [*kept, curve]
    return kept


def _popularity(left: Axes, right: Axes, groups: list[Group], styles: LineStyles) -> None:
    count = min(FOLLOWED_ITEMS, groups[0].record.settings["n_items"])
    for axes, name, heading in (
        (left, "popularity_of_best", f"The {count} best items"),
        (right, "popularity_of_top", f"The {count} most selected"),
    ):
        _lines(axes, {group.ranker: _curve(group, name) for group in groups}, styles, bands=False)
        _round_axis(axes, groups[0].record.settings["horizon"], 2)
        # In full, the left axes' last label would run into the right's first.
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        axes.text(0.5, 1.03, heading, fontsize=9, ha="center", transform=axes.transAxes)
    left.set(ylabel="Popularity, in selections an item", ylim=(0, None))


def _tradeoff(axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    bars, colours = [], []
    for group in groups:
        x, y = (mean_interval(group.values(metric)) for metric in ("gini", "welfare"))
        style = {**styles[group.ranker], "linestyle": "none", "label": group.ranker, "zorder": 3}
        axes.plot(x.mean, y.mean, **{**style, "markersize": 1.3 * style["markersize"]})
        bars += [[(x.low, y.mean), (x.high, y.mean)], [(x.mean, y.low), (x.mean, y.high)]]
        colours += [style["color"]] * 2
    # The bars have no say in the frame, since with few seeds they would crowd the points.
    crosses = LineCollection(bars, colors=colours, linewidths=0.8, alpha=0.45)
    axes.add_collection(crosses, autolim=False)
    axes.margins(0.1)
    axes.set(xlabel="Inequality: Gini of selections", ylabel="Welfare")


def _exposure(axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    n_items = max(len(run.items["exposure"]) for group in groups for run in group.paired)
    ranks = np.unique(np.geomspace(1, n_items, _RANKS_DRAWN).round())
    series = {
        group.ranker: (ranks, mean_interval([exposure_shares(run, ranks) for run in group.paired]))
        for group in groups
    }
    _lines(axes, series, styles)
    axes.set(xscale="log", xlabel="Popularity rank, from the most selected item")
    axes.set(ylabel="Share of exposure up to that rank", ylim=(0, 1.03), xlim=(1, max(2, n_items)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_locator(NullLocator())
    if n_items <= 200:
        axes.set_xticks([rank for rank in (1, 2, 5, 10, 20, 50, 100, 200) if rank <= n_items])
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def exposure_shares(run: Run, ranks: FloatArray) -> FloatArray:
    """The share of a run's exposure that went to the most selected items, up to each rank."""
    _, tier, sizes = np.unique(-run.items["selections"], return_inverse=True, return_counts=True)
    # Items with equally many selections share their exposure evenly, as they have no order.
    exposure = np.bincount(tier, run.items["exposure"]).cumsum()
    return np.interp(ranks, np.append(0, sizes.cumsum()), np.append(0, exposure)) / (
        exposure[-1] or 1
    )


def _quality(axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    bands = np.arange(min(_QUALITY_BANDS, groups[0].record.settings["n_items"])) + 1
    series = {
        group.ranker: (bands, mean_interval([band_shares(run, len(bands)) for run in group.paired]))
        for group in groups
    }
    _lines(axes, series, styles)
    highest = max(interval.mean.max() for _, interval in series.values())
    axes.set(xlabel=f"Items by quality, from worst (1) to best ({len(bands)})", xticks=bands)
    axes.set(ylabel="Share of selections", ylim=(0, 1.08 * highest or 1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def band_shares(run: Run, n_bands: int) -> FloatArray:
    """The share of a run's selections in each equal band of items, from the worst to the best."""
    counts = run.items["selections"][np.argsort(run.items["quality"], kind="stable")]
    # Interpolating shares an item on a border between two bands, so all bands are equally wide.
    borders = np.linspace(0, len(counts), n_bands + 1)
    below = np.interp(borders, np.arange(len(counts) + 1), np.append(0, counts.cumsum()))
    return np.diff(below) / max(1, counts.sum())


def _user_groups(axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    places, series = np.arange(len(USER_GROUPS)), {}
    for group in groups:
        welfare = np.transpose([group.values(f"welfare_{name}") for name in USER_GROUPS])
        series[group.ranker] = places, mean_interval(welfare)
    _lines(axes, series, styles)
    means = {ranker: interval.mean for ranker, (_, interval) in series.items()}
    _fit_y_axis(axes, _welfare_in_frame(means, groups))
    axes.set_xticks(places, [name.capitalize() for name in USER_GROUPS])
    axes.set(
        xlabel="Users, by the popularity of what they like", ylabel="Welfare", xlim=(-0.25, 2.25)
    )


def sweeps(conditions: list[list[Group]]) -> dict[str, list[Group]]:
    """The groups that differ only in ranker and in the first swept number, under a title."""
    groups = [group for condition in conditions for group in condition if group.paired]
    found: dict[str, list[Group]] = {}
    if groups and (keyword := _swept_number(groups)):
        for group in groups:
            _, *swept = columns = group.record.columns
            others = [f"{name}={columns[name]}" for name in swept if name != keyword]
            title = ", ".join([columns["scenario"], *others, f"by {keyword}"])
            found.setdefault(title, []).append(group)
    return found


def _swept_number(groups: list[Group]) -> str | None:
    for name in groups[0].record.columns:
        if all(isinstance(group.record.columns[name], int | float) for group in groups):
            return name
    return None


def _sweep(metric: str, axes: Axes, groups: list[Group], styles: LineStyles) -> None:
    keyword, series = _swept_number(groups) or "", {}
    for ranker in dict.fromkeys(group.ranker for group in groups):
        own = {group.record.columns[keyword]: group for group in groups if group.ranker == ranker}
        points = [mean_interval(own[x].values(metric)) for x in sorted(own)]
        series[ranker] = sorted(own), Interval(*np.transpose(points))
    _lines(axes, series, styles)
    _fit_y_axis(axes, [interval.mean for _, interval in series.values()])
    axes.set(xlabel=keyword, ylabel=plot_text(column(metric).heading))


_KINDS: dict[str, Callable[..., None]] = {
    "tradeoff": _tradeoff,
    "exposure": _exposure,
    "popularity": _popularity,
    "quality": _quality,
    "user_groups": _user_groups,
    **{name: partial(_over_time, name) for name in CURVES},
}
