"""Draw the README's animation: the same users, served by two rankers."""

from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from agents import DynamicQPRanker, PopularityRanker
from popbias_gym.reporting.plot_style import new_figure
from popbias_gym.reporting.ranker_style import RANKER_COLOURS

PICTURE = Path(__file__).parents[1] / "images" / "env.gif"
RANKERS = {
    "popularity": (PopularityRanker, "Ranking by popularity"),
    "dynamic-qp": (DynamicQPRanker, "Learning quality apart from popularity"),
}
SEED, ROUNDS, FRAMES = 1000, 2000, 25


def play(ranker_class):
    """Each item's quality, and for each round the slate, the counts and the regret so far."""
    env = gym.make("PopularityBias-v0", scenario="confounded", world_seed=SEED, horizon=ROUNDS)
    ranker, (observation, _) = ranker_class(env, seed=SEED), env.reset(seed=SEED)
    rounds, regret = [], 0.0
    for _ in range(ROUNDS):
        observation, *_, info = env.step(ranker.predict(observation)[0])
        regret += info["regret"]
        rounds.append((observation["slate"], observation["selection_counts"], regret))
    return env.unwrapped.world.item_quality, rounds


def frame(episodes, index):
    figure, panels = new_figure(2, size=(4.0, 2.5), sharey=True)
    most = max(rounds[-1][1].max() for _, rounds in episodes.values())
    for axes, (name, (quality, rounds)) in zip(panels, episodes.items(), strict=True):
        slate, counts, regret = rounds[index]
        order = np.argsort(quality)
        axes.bar(range(len(order)), counts[order], color=RANKER_COLOURS[name])
        places = np.argsort(order)[slate]
        axes.plot(places, counts[slate] + 0.05 * most, "kv", markersize=4, label="shown now")
        axes.set_title(RANKERS[name][1], fontsize=11)
        axes.set_xticks([2, 24.5, 47], ["worst", "50 items, by quality", "best"])
        axes.tick_params(axis="x", length=0)
        axes.set(xlim=(-1, len(order)), ylim=(0, 1.35 * most))
        axes.grid(visible=False)
        status = f"Round {index + 1:,}\nUsers have lost {regret:,.0f}"
        axes.text(0.03, 0.97, status, transform=axes.transAxes, va="top", fontsize=9)
    panels[0].set_ylabel("Selections", fontsize=9)
    panels[1].legend(loc="upper right", frameon=False, fontsize=9, handletextpad=0)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


if __name__ == "__main__":
    episodes = {name: play(ranker_class) for name, (ranker_class, _) in RANKERS.items()}
    step = ROUNDS // FRAMES
    frames = [frame(episodes, index) for index in range(step - 1, ROUNDS, step)]
    palette = frames[-1].quantize(32)
    first, *rest = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    milliseconds = [200] * (FRAMES - 1) + [3000]
    first.save(PICTURE, save_all=True, append_images=rest, duration=milliseconds, loop=0)
