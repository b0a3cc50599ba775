"""An episode so far, as text or as a picture."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.rounds import RANKER
from popbias_gym.worlds.world import World

_BANDS, _BAR_WIDTH, _LABEL_WIDTH, _MAX_LINES = 5, 30, 28, 26
_OTHER, _SHOWN, _SELECTED = "#999999", "#0072B2", "#D55E00"


class Scene(NamedTuple):
    """What there is to show.

    Attributes:
        slate: The items last shown, with a flag in `selected` for each.
        counts: Each present item's selections, and `quality` its quality for the average user.
        facts: Lines on the next user and on what is available.
    """

    world: World
    round: int
    slate: IntArray
    selected: FlagArray
    counts: FeatureArray
    quality: FloatArray
    facts: list[str]


def scene_of(simulator: Simulator, episode: int) -> Scene:
    """One episode as it stands."""
    world, slate = simulator.world, simulator.shown[episode, RANKER]
    shown, facts = slate < world.n_items, []
    if world.shows_ids:
        user = simulator.users.ids[episode, 1]
        facts.append(f"Next user: {_one_line(world.user_ids[user]) if world.user_ids else user}")
    if (available := simulator.available(episode)) is not None:
        facts.append(f"Available: {available.sum():,} of {world.n_items:,} items")
    changing = world.item_lifetime and simulator.clocks[episode, 1]
    return Scene(
        world,
        int(simulator.clocks[episode, 1]),
        slate[shown],
        simulator.selected[episode, RANKER, shown],
        simulator.counts[episode, RANKER],
        world._quality_of(simulator.item_features[episode]) if changing else world.item_quality,
        facts,
    )


def as_text(scene: Scene) -> str:
    """The slate, then the selections in bands of item quality, best first."""
    quality = scene.quality
    lines = [_heading(scene), *_slate_lines(scene), *scene.facts, "Selections by item quality"]
    bands = np.array_split(np.argsort(-quality, kind="stable"), min(_BANDS, len(quality)))
    totals = [int(scene.counts[band].sum(dtype=np.float64)) for band in bands]
    for band, total in zip(bands, totals, strict=True):
        bar = "#" * round(_BAR_WIDTH * total / max(*totals, 1))
        span = f"{quality[band[-1]]:+.2f} to {quality[band[0]]:+.2f}"
        lines.append(f"  {span} {bar:<{_BAR_WIDTH}} {total}")
    return "\n".join(lines) + "\n"


def as_image(scene: Scene) -> NDArray[np.uint8]:
    """The slate beside each item's selections against its quality, shape (320, 800, 3)."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(8, 3.2), dpi=100)
    lines = [_heading(scene), *scene.facts, "", *_slate_lines(scene)]
    size = min(9, 190 / len(lines[:_MAX_LINES]) / 1.2)
    figure.text(
        0.02,
        0.9,
        "\n".join(lines[:_MAX_LINES]),
        va="top",
        family="monospace",
        size=size,
        parse_math=False,
    )
    axes = figure.add_axes((0.5, 0.16, 0.48, 0.72))
    quality = scene.quality
    for items, colour, label in (
        (np.arange(len(quality)), _OTHER, "other items"),
        (scene.slate, _SHOWN, "shown"),
        (scene.slate[scene.selected], _SELECTED, "selected"),
    ):
        axes.vlines(quality[items], 0, scene.counts[items], colour, linewidth=1)
        axes.plot(quality[items], scene.counts[items], "o", color=colour, ms=4, label=label)
    axes.set(xlabel="Item quality", ylabel="Selections")
    axes.set_ylim(top=max(1.0, float(scene.counts.max())) * 1.05)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=9)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _heading(scene: Scene) -> str:
    return f"Round {scene.round:,} of {scene.world.horizon:,}"


def _slate_lines(scene: Scene) -> list[str]:
    if scene.round == 0:
        return ["  No slate shown yet"]
    labels = scene.world.item_labels
    prefix = "" if scene.world.item_titles else "item "
    lines = [
        f"  {position + 1}. {_one_line(prefix + labels[item])}"
        + (" <- selected" if scene.selected[position] else "")
        for position, item in enumerate(scene.slate)
    ]
    return lines if scene.selected.any() else [*lines, "  No selection"]


def _one_line(label: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in label)
    return printable if len(printable) <= _LABEL_WIDTH else printable[: _LABEL_WIDTH - 3] + "..."
