"""Figures of equal panels above one legend, each narrow enough for a phone or a paper's column.

Margins are fixed, since Matplotlib's layout engines would double the time that a report takes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D

from popbias_gym.data.export import plot_text
from popbias_gym.reporting import plot_style
from popbias_gym.reporting.ranker_style import Style

# In inches.
_WIDTH, _HEIGHT = 4.4, 2.5
_LEFT, _RIGHT, _TOP, _BOTTOM, _TITLE, _GAP = 0.78, 0.24, 0.1, 0.52, 0.24, 0.3
_LEGEND_ROW, _LEGEND_HANDLE, _CHARACTER = 0.185, 0.55, 0.068

_MAX_COLUMNS = 3
_MARKER_SIZES = {"*": 8.5, "D": 4.8, "s": 5.0}


def line_style(style: Style, *, is_dashed: bool = False) -> dict[str, Any]:
    """The keywords of `Axes.plot` that draw a ranker."""
    return {
        "color": style.colour,
        "linestyle": "--" if is_dashed else ":" if style.is_corrected else "-",
        "linewidth": 1.4,
        "marker": style.shape,
        "markersize": _MARKER_SIZES.get(style.shape, 5.8),
        "markerfacecolor": "white" if style.is_hollow else style.colour,
        "markeredgewidth": 1.0 if style.is_hollow else 0.4,
    }


def marker_icon(style: Style) -> Markup:
    """A ranker's marker as inline SVG, to stand before its name in a page."""
    marker = MarkerStyle(style.shape)
    [outline] = marker.get_path().to_polygons(marker.get_transform() + Affine2D().scale(12, -12))
    outline = 7 * np.asarray(outline) / np.abs(outline).max()
    return Markup(
        '<svg class="marker" viewBox="-9 -9 18 18" aria-hidden="true">'
        '<polygon points="{}" fill="{}" stroke="{}" stroke-width="1.8"/></svg>'
    ).format(
        " ".join(f"{x:.1f},{y:.1f}" for x, y in outline),
        "#fff" if style.is_hollow else style.colour,
        style.colour,
    )


def new_panels(titles: Sequence[str], parts: int = 1) -> tuple[Figure, list[list[Axes]]]:
    """A panel for each title, three to a row. A panel has `parts` axes that share their y-axis.

    A lone panel goes without its title, which is the caption's to give.
    """
    columns, rows = min(len(titles), _MAX_COLUMNS), math.ceil(len(titles) / _MAX_COLUMNS)
    # The parts' own headings stand below the title.
    above = _TOP + _TITLE * ((len(titles) > 1) + (parts > 1))
    cell = above + _HEIGHT + _BOTTOM
    width, height = columns * _WIDTH, rows * cell
    figure = plot_style.NotebookFigure(figsize=(width, height))
    figure.set_layout_engine("none")
    step, panels = (_WIDTH - _LEFT - _RIGHT + _GAP) / parts, []
    for index, title in enumerate(titles):
        row, column = divmod(index, columns)
        left, bottom = column * _WIDTH + _LEFT, height - (row + 1) * cell + _BOTTOM
        own: list[Axes] = []
        for part in range(parts):
            x, span = (left + part * step) / width, (step - _GAP) / width
            box = x, bottom / height, span, _HEIGHT / height
            own.append(plot_style.styled(figure.add_axes(box, sharey=own[0] if own else None)))
            own[-1].tick_params(labelleft=not part)
        if len(titles) > 1:
            own[0].set_title(
                plot_text(plot_style.short_label(title)),
                loc="left",
                pad=6 + 72 * _TITLE * (parts > 1),
                fontsize=10,
                fontweight="bold",
                family=plot_style.font_families(),
            )
        panels.append(own)
    return figure, panels


def add_legend_below(figure: Figure, entries: Sequence[tuple[str, Mapping[str, Any]]]) -> None:
    """Make the figure taller by a legend of labels, drawn literally, with their `line_style`."""
    width, height = figure.get_size_inches()
    widest = _LEGEND_HANDLE + _CHARACTER * max(len(label) for label, _ in entries)
    columns = max(1, min(len(entries), int(width // widest)))
    added = _LEGEND_ROW * math.ceil(len(entries) / columns) + 0.1
    figure.set_size_inches(width, height + added)
    for axes in figure.axes:
        x, y, across, up = axes.get_position().bounds
        scale = height / (height + added)
        axes.set_position((x, 1 - (1 - y) * scale, across, up * scale))
    figure.legend(
        [Line2D([], [], **line) for _, line in entries],
        [plot_text(label) for label, _ in entries],
        loc="lower center",
        ncols=columns,
        frameon=False,
        prop={"size": 9, "family": plot_style.font_families()},
        labelspacing=0.4,
        handlelength=2.6,
        handletextpad=0.5,
        columnspacing=1.0,
        borderaxespad=0.1,
    )
