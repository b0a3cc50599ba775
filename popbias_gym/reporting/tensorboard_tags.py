"""What is logged to TensorBoard, by the benchmark and in training alike, so they share charts."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from popbias_gym.data.export import plot_text
from popbias_gym.reporting import plot_style

# Each is a mean for a round, over the rounds since the last point, except that "gini" describes
# the episode's selections so far. The step is the number of rounds played.
SCALAR_TAGS = {
    "regret": "popbias/regret",
    "welfare": "popbias/welfare",
    "click_rate": "popbias/click_rate",
    "gini": "popbias/gini",
    "repaired": "popbias/repaired",
}
# Before the name of each of a dynamics' measurements.
MEASUREMENT_PREFIX = "popbias/measurements/"
FIGURE_TAG = "popbias/selections_by_quality"

_LABEL_WIDTH = 40


def selections_figure(
    quality: ArrayLike,
    counts: ArrayLike,
    labels: Sequence[str] | None = None,
    colour: str = plot_style.PALETTE[0],
) -> Figure:
    """Each item's selections in one episode against its quality.

    Args:
        quality: `world.item_quality`, shape (N,); `counts` likewise.
        labels: `world.item_labels`, to name the most selected item.
    """
    x, y = np.asarray(quality), np.asarray(counts)
    figure, [axes] = plot_style.new_figure()
    axes.vlines(x[y > 0], 0, y[y > 0], colour, linewidth=1, alpha=0.5)
    axes.plot(x, y, "o", color=colour, markersize=4)
    axes.set(xlabel="Item quality, for the average user", ylabel="Selections")
    if labels is not None and y.any():
        title = f"Most selected: {labels[int(y.argmax())][:_LABEL_WIDTH]}"
        axes.set_title(plot_text(title), loc="left", fontsize=9)
    return figure
