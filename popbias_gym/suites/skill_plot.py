"""A ranker's strengths by skill, between the built-in rankers with and without each skill."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popbias_gym.data.export import plot_text
from popbias_gym.reporting import plot_style
from popbias_gym.suites.leaderboard import Leaderboard
from popbias_gym.worlds.tasks import TASKS

_GREY, _BAND = "#59636E", "#E3E7EB"
_SHAPES = "osD^vPX"


def skill_figure(boards: Sequence[Leaderboard]) -> Figure:
    """A panel for each track, with a row for each task."""
    heights = [len(board.tasks) + 1.5 for board in boards]
    figure = plot_style.NotebookFigure(figsize=(9.5, 0.55 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(boards), squeeze=False, sharex=True, height_ratios=heights).flat
    for axes, board in zip(map(plot_style.styled, panels), boards, strict=True):
        _draw_references(axes, board)
        _draw_rankers(axes, board)
        labels = [f"{TASKS[task].skill.capitalize()}\n{task}" for task in board.tasks]
        axes.set_yticks(range(len(labels)), labels)
        axes.set(ylim=(len(labels) - 0.5, -0.7), xlabel="Score: random has 0, the best oracle 1")
        axes.set_title(board.title, loc="left", fontsize=11)
        axes.grid(visible=False, axis="y")
        axes.tick_params(labelbottom=True)
        for end in (0, 1):
            axes.axvline(end, color="#B9C0C8", linewidth=1, zorder=0.6)
        axes.margins(x=0.1)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def _draw_references(axes: Axes, board: Leaderboard) -> None:
    labels = iter(["Without the skill", "With the skill"])
    for row, task in enumerate(board.tasks):
        pair = board.stored(TASKS[task].lacks_it), board.stored(TASKS[task].has_it)
        ends = [(one.ranker, one.score(task).mean) for one in pair if one]
        if len(ends) < 2:
            continue
        axes.plot([x for _, x in ends], [row] * 2, color=_BAND, linewidth=7, zorder=1)
        for (name, x), face, side in zip(ends, ("white", _GREY), ("right", "left"), strict=True):
            axes.plot(x, row, "d", color=_GREY, mfc=face, markersize=8, label=next(labels, None))
            # The names point away from each other, so that they never overlap.
            shift = (8 if side == "right" else -8, 8)
            is_close = abs(ends[1][1] - ends[0][1]) < 0.25
            axes.annotate(
                name,
                (x, row),
                shift if is_close else (0, 8),
                textcoords="offset points",
                ha=side if is_close else "center",
                color=_GREY,
                fontsize=8,
            )


def _draw_rankers(axes: Axes, board: Leaderboard) -> None:
    featured, rows = board.featured, np.arange(len(board.tasks))
    shifts = np.linspace(0, min(0.14 * (len(featured) - 1), 0.45), len(featured))
    for index, (standing, shift) in enumerate(zip(featured, shifts, strict=True)):
        colour = plot_style.PALETTE[index % len(plot_style.PALETTE)]
        mean, low, high = np.transpose([standing.score(task) for task in board.tasks])
        label = plot_text(plot_style.short_label(board.marked_name(standing)))
        axes.hlines(rows + shift, low, high, colour, linewidth=2, zorder=3)
        axes.plot(mean, rows + shift, _SHAPES[index % len(_SHAPES)], color=colour, label=label)
        for row in rows[np.isnan(mean)]:
            text = axes.text(
                1, row + shift + 0.3, "not played", color=colour, fontsize=8, ha="right"
            )
            text.set(va="center", transform=axes.get_yaxis_transform())
