"""Draw the pictures of planning: one episode of two oracles, and the learning curves."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.signal import lfilter

from agents import MyopicRanker, PlannerRanker
from docs.tables import trained
from docs.tables._pages import stored_rows
from docs.tables._shared import FIRST_SEED
from popbias_gym import make_world
from popbias_gym.ranking.episode import run_episode
from popbias_gym.reporting import plot_style
from popbias_gym.suites.protocol import STEPS
from popbias_gym.worlds.tasks import TASKS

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
    """Each agent's score as its training goes on, in each task of the trained track."""
    rows = stored_rows("trained")
    rows = rows[rows["seed"].isin(trained.CURVE_SEEDS)]
    steps = [*trained.CHECKPOINTS, STEPS]
    columns = [*(f"welfare_{each}" for each in trained.CHECKPOINTS), "welfare"]
    figure, panels = plot_style.new_figure(len(trained.TASKS), size=(2.6, 3.0))
    for axes, task in zip(panels, trained.TASKS, strict=True):
        scale = trained.oracles(task).loc[list(trained.CURVE_SEEDS)].mean()
        floor, span = scale["random"], scale.max() - scale["random"]
        for name, colour, marker in zip(trained.AGENTS, plot_style.PALETTE, "osD^v", strict=False):
            welfare = rows.loc[(rows["task"] == task) & (rows["ranker"] == name), columns].mean()
            style = {"color": colour, "marker": marker, "markersize": 4}
            axes.plot(steps, (welfare - floor) / span, label=name, **style)
        level = (scale[TASKS[task].lacks_it] - floor) / span
        axes.axhline(level, color="black", linestyle=":", label="The oracle without the skill")
        axes.set(title=task, xscale="log", xlabel="Steps of training", ylim=(-0.15, 1.05))
        axes.set_xticks(steps, [f"{each:,}" for each in steps])
        axes.minorticks_off()
    panels[0].set_ylabel("Score")
    plot_style.add_legend(figure)
    return figure


if __name__ == "__main__":
    for name, draw in (("planning-episode", one_episode), ("learning-curves", learning_curves)):
        (FOLDER / f"{name}.png").write_bytes(plot_style.png_bytes(draw()))
