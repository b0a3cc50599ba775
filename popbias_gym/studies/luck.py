"""Section 5 and Figure 2: the popularity-driven ranker keeps whatever led early."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from popbias_gym.benchmarking.metrics.over_items import selection_counts
from popbias_gym.reporting.plot_style import add_legend, new_figure
from popbias_gym.studies.plots import PANEL, colour_of
from popbias_gym.studies.runner import Runner, play
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, regret_totals, totals_exponent, where
from popbias_gym.studies.verdicts import EXPONENT, LINEAR, Claim, Finding, share
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.scenarios import ScenarioName

# Scenario, N and M. The first is the default, and the last is drawn over time.
_SETTINGS: Sequence[tuple[ScenarioName, int, int]] = (
    ("paper", 50, 3),
    ("paper", 5, 5),
    ("no_popularity", 5, 5),
)
_FIFTHS = ("best", "2nd", "3rd", "4th", "worst")

LUCKY = Claim(
    "Lucky draws occur.",
    "the share of runs whose most selected item is in the best fifth by quality",
    above=0.05,
)
UNLUCKY = Claim(
    "Unlucky draws occur.",
    "the share of runs whose most selected item is in the worst two fifths",
    above=0.05,
)
LINEAR_REGRET = Claim("The popularity-driven ranker has linear regret.", EXPONENT, above=LINEAR)


def _leading_item(scenario: ScenarioName, seed: int, **sizes: Any) -> list[Columns]:
    world = make_world(scenario, world_seed=seed, **sizes)
    episode, quality = play("popularity", world, seed), world.item_quality
    leader = selection_counts(episode.selection, world.n_items).argmax()
    fifth = 1 + 5 * (quality > quality[leader]).sum() // world.n_items
    return [{"leader_fifth": fifth, **regret_totals(episode)}]


def _shares_over_time(world_seed: int, horizon: int, seed: int) -> list[Columns]:
    scenario, n_items, size = _SETTINGS[-1]
    world = make_world(
        scenario, world_seed=world_seed, n_items=n_items, slate_size=size, horizon=horizon
    )
    episode = play("popularity", world, seed)
    rounds = np.unique(np.geomspace(10, horizon, 60).round().astype(int))
    counts = (episode.selection == np.arange(n_items)[:, None]).cumsum(1)[:, rounds - 1]
    return [
        {
            "final_regret": episode.regret.sum(),
            "quality": world.item_quality.repeat(len(rounds)),
            "round": np.tile(rounds, n_items),
            "share": (counts / rounds).ravel(),
        }
    ]


def measure(runner: Runner) -> Tables:
    horizon = runner.rounds(2000)
    settings = [
        {"scenario": scenario, "n_items": n_items, "slate_size": size, "horizon": horizon}
        for scenario, n_items, size in _SETTINGS
    ]
    [outcomes] = runner.run(_leading_item, settings, 200)
    one_world = {"world_seed": runner.first_seed, "horizon": runner.rounds(10_000)}
    [histories] = runner.run(_shares_over_time, [one_world], 20)
    return {"outcomes": outcomes, "histories": histories}


def _by_setting(tables: Tables) -> Iterator[tuple[str, pd.DataFrame]]:
    for scenario, n_items, size in _SETTINGS:
        rows = where(tables["outcomes"], scenario=scenario, n_items=n_items)
        yield f"{scenario}, N {n_items}, M {size}", rows


def judge(tables: Tables) -> Iterator[Finding]:
    for index, (setting, rows) in enumerate(_by_setting(tables)):
        yield Finding(LUCKY, setting, share(rows["leader_fifth"] == 1), index == 0)
        yield Finding(UNLUCKY, setting, share(rows["leader_fifth"] >= 4), index == 0)
        yield Finding(LINEAR_REGRET, setting, totals_exponent(rows), index == 0)


def _draw_history(axes: Axes, rows: pd.DataFrame, title: str) -> None:
    items = list(rows.groupby("quality"))[::-1]
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(items)))
    for shade, (quality, item) in zip(shades, items, strict=True):
        label = f"quality {quality:+.2f}".replace("-", "−")
        axes.plot(item["round"], item["share"], color=shade, linewidth=1.8, label=label)
    axes.set(title=title, xscale="log", xlabel="Round t", ylabel="Selections of the item / t")


def draw(tables: Tables) -> Iterator[Plot]:
    histories = tables["histories"]
    regret = histories.groupby("seed")["final_regret"].first()
    figure, (unlucky, lucky) = new_figure(2, size=(4.4, PANEL[1]), sharey=True)
    _draw_history(unlucky, where(histories, seed=regret.idxmax()), "Unlucky draw")
    _draw_history(lucky, where(histories, seed=regret.idxmin()), "Lucky draw")
    add_legend(figure)
    yield Plot(
        "draws",
        figure,
        f"The paper's Figure 2: of {len(regret)} runs in one no_popularity world with all five "
        "items on show, the one with the most regret and the one with the least.",
    )

    figure, panels = new_figure(len(_SETTINGS), size=PANEL, sharey=True)
    for axes, (setting, rows) in zip(panels, _by_setting(tables), strict=True):
        mean, low, high = np.transpose([share(rows["leader_fifth"] == k) for k in range(1, 6)])
        axes.bar(_FIFTHS, mean, yerr=[mean - low, high - mean], color=colour_of("popularity"))
        axes.set(title=setting, xlabel="Fifth of the leading item, by quality")
    panels[0].set_ylabel("Share of runs")
    yield Plot(
        "frequencies",
        figure,
        "How good the item that ends on top is. Pure chance would put 0.2 in each bar.",
    )


STUDY = Study(
    "luck",
    "Figure 2: the popularity-driven ranker's lucky and unlucky draws",
    "At the default sizes an item outside the first, random slate is never shown, so that slate is "
    "most of the luck. With N = M every item competes, and only position bias can hold a good one "
    "down. Quality is an item's mean over users.",
    measure,
    judge,
    draw,
)
