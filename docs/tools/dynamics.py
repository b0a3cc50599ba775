"""Draw the picture of creators and users in docs/recommender-leaderboard.md, from stored runs."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from docs.tables import dynamics
from docs.tables._pages import stored_rows
from popbias_gym.reporting import plot_style
from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.reporting.ranker_style import ranker_colours


def over_time() -> Figure:
    """For each dynamics: who remains, how `popularity` differs from `mf` in that, and welfare."""
    rows, colours = stored_rows("dynamics"), ranker_colours(dynamics.RANKERS)
    figure, panels = plot_style.new_figure(3, 2, size=(3.3, 2.6))
    for row, (name, who) in enumerate(dynamics.LEAVERS.items()):
        own = rows[rows["dynamics"] == name].pivot(index="seed", columns=["ranker", "round"])
        remaining, paired, welfare = panels[3 * row : 3 * row + 3]
        rounds = own["remaining"]["mf"].columns
        shares = {ranker: np.insert(own["remaining"][ranker], 0, 100, axis=1) for ranker in colours}
        for ranker, colour in colours.items():
            interval = mean_interval(shares[ranker])
            plot_style.draw_band(remaining, [0, *rounds], interval, colour, ranker)
            interval = mean_interval(own["welfare"][ranker])
            plot_style.draw_band(welfare, rounds, interval, colour, ranker)
        gap = mean_interval(shares["popularity"] - shares["mf"])
        plot_style.draw_band(paired, [0, *rounds], gap, plot_style.PALETTE[4], "popularity − mf")
        paired.axhline(0, color="grey", linewidth=0.8)
        remaining.set(title=f"{who} remaining", ylabel="%", ylim=(0, 103))
        paired.set(title="Paired difference", ylabel="Percentage points")
        welfare.set(title=f"Welfare under {name}", ylabel="Utility in a round")
        welfare.set_ylim(bottom=0)
    for axes in panels:
        axes.set(xlabel="Round", xticks=[0, 5_000, 10_000])
    plot_style.add_legend(figure)
    return figure


if __name__ == "__main__":
    path = Path(__file__).parents[1] / "images" / "dynamics.png"
    path.write_bytes(plot_style.png_bytes(over_time()))
