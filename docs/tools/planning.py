"""Draw the pictures of planning: one episode of two oracles, and the learning curves."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.signal import lfilter

from agents import MyopicRanker, PlannerRanker
from docs.tables import planning
from docs.tables._pages import stored_rows
from docs.tables._shared import FIRST_SEED
from popbias_gym import make_world
from popbias_gym.ranking.episode import run_episode
from popbias_gym.reporting import plot_style
from popbias_gym.reporting.intervals import mean_interval

FOLDER = Path(__file__).parents[1] / "images"


def one_episode() -> Figure:
    """Each item's recent selections under `myopic` and `planner`, and what users gain."""
    world = make_world("trending", world_seed=FIRST_SEED)
    rankers = {"myopic": MyopicRanker(), "planner": PlannerRanker()}
    episodes = {name: run_episode(ranker, world, FIRST_SEED) for name, ranker in rankers.items()}
    quality, slot = episodes["myopic"].item_quality, episodes["myopic"].item_slot
    colours = ScalarMappable(Normalize(0, quality.max()), colormaps["viridis_r"])
    figure, (*panels, gain) = plot_style.new_figure(3, size=(3.5, 3.0))
    panels[1].sharey(panels[0])
    for axes, (name, episode) in zip(panels, episodes.items(), strict=True):
        for item in np.argsort(quality):
            selected = ((episode.slate == item) & episode.selected).any(1)
            successors = episode.item_arrival[item + 1 :][slot[item + 1 :] == slot[item]]
            rounds = np.arange(episode.item_arrival[item], successors.min(initial=world.horizon))
            recent = lfilter([1], [1, -world.decay], selected[rounds])
            axes.plot(rounds, recent, color=colours.to_rgba(quality[item]), linewidth=1)
        axes.set(title=name, xlabel="Round")
    panels[0].set_ylabel("Each item's recent selections")
    figure.colorbar(colours, ax=panels, label="Item quality", extend="min")
    gain.plot(-episodes["planner"].regret.cumsum(), color=plot_style.PALETTE[0])
    gain.set(title="planner − myopic", xlabel="Round", ylabel="Users' utility so far")
    return figure


def learning_curves() -> Figure:
    """Each agent's welfare in its training world, as a multiple of `myopic`'s."""
    rows = planning.against_myopic(stored_rows("planning")).query("at_home")
    figure, [axes] = plot_style.new_figure(size=(7.5, 3.6))
    for name, colour in zip(planning.AGENTS, plot_style.PALETTE, strict=False):
        own = rows[rows["ranker"] == name].pivot(index=["world", "seed"], columns="steps")["ratio"]
        interval = mean_interval(own.to_numpy())
        plot_style.draw_band(axes, own.columns, interval, colour, name, marker="o", markersize=4)
    for name, style in (("planner", "--"), ("myopic", ":")):
        level = rows.loc[rows["ranker"] == name, "ratio"].mean()
        axes.axhline(level, color="black", linestyle=style, linewidth=1, label=f"{name} (oracle)")
    axes.set(xscale="log", xlabel="Steps of training", ylabel="Welfare, as a multiple of myopic's")
    axes.set_xticks(planning.PPO_STEPS, [f"{steps:,}" for steps in planning.PPO_STEPS])
    axes.minorticks_off()
    plot_style.add_legend(figure)
    return figure


if __name__ == "__main__":
    for name, draw in (("planning-episode", one_episode), ("planning-curves", learning_curves)):
        (FOLDER / f"{name}.png").write_bytes(plot_style.png_bytes(draw()))
