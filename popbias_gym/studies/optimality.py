"""Theorem 2: what the quality ranker loses to the optimal ranker is bounded."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.reporting.plot_style import add_legend, new_figure
from popbias_gym.studies.plots import PANEL, draw_rankers
from popbias_gym.studies.runner import Runner
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, by_seed
from popbias_gym.studies.verdicts import Claim, Finding, jackknife
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.optimal_plan import OptimalPlan
from popbias_gym.worlds.scenarios import ScenarioName
from popbias_gym.worlds.users import TableUsers

_FAILURE_PROBABILITY = 0.05
# Regret below this is rounding error, and its growth means nothing.
_NEGLIGIBLE = 1e-9

STOPS = Claim(
    "The quality ranker's regret against the optimal ranker stops growing.",
    "the share of mean regret at T that comes from doubling the horizon from T/2 (0.5 if linear)",
    below=0.05,
)
BOUNDED = Claim(
    "It stays below the theorem's bound.",
    "its peak over horizons, divided by N·M·(b_max/α)·log(N/δ) with δ = 0.05 and no constant",
    below=1.0,
)


def _regret_against_optimum(scenario: ScenarioName, horizon: int, seed: int) -> list[Columns]:
    world = make_world(scenario, world_seed=seed, n_items=3, slate_size=2, horizon=horizon)
    plan = OptimalPlan(replace(world, users=TableUsers(*world.users.sample(4, seed))))
    # Nothing depends on the round itself, so starting later is the same as a shorter horizon.
    lost = (plan.values[0] - plan.quality_values[0])[::-1]
    rounds = np.arange(0, horizon + 1, 10)
    to_saturate = world.popularity_cap / world.increments.smallest
    confidence = math.log(world.n_items / _FAILURE_PROBABILITY)
    bound = world.n_items * world.slate_size * to_saturate * confidence
    return [{"ranker": "quality", "round": rounds, "regret": lost[rounds], "bound": bound}]


def measure(runner: Runner) -> Tables:
    horizon = runner.rounds(2000, least=500)
    settings = [{"scenario": name, "horizon": horizon} for name in ("paper", "confounded")]
    [regret] = runner.run(_regret_against_optimum, settings, 30)
    return {"regret": regret}


def judge(tables: Tables) -> Iterator[Finding]:
    for scenario, rows in tables["regret"].groupby("scenario", sort=False):
        regret, last = by_seed(rows, "regret", "round"), rows["round"].max()
        ends = regret[[last // 2, last]]
        late = jackknife(lambda mean: (mean[1] - mean[0]) / max(mean[1], _NEGLIGIBLE), ends)
        yield Finding(STOPS, scenario, late, scenario == "paper")
        peak = regret.max(axis=1) / rows.groupby("seed")["bound"].first()
        yield Finding(BOUNDED, scenario, mean_interval(peak), scenario == "paper")


def draw(tables: Tables) -> Iterator[Plot]:
    figure, panels = new_figure(2, size=(4.4, PANEL[1]))
    scenarios = tables["regret"].groupby("scenario", sort=False)
    for axes, (scenario, rows) in zip(panels, scenarios, strict=True):
        draw_rankers(axes, rows, "regret", "round")
        axes.set(title=scenario, xlabel="Horizon T", ylabel="Regret against the optimum")
    add_legend(figure)
    yield Plot(
        "optimality",
        figure,
        "Expected utility lost to the ranker that is optimal for each horizon. Each world's curve "
        "is exact; the band is the interval over worlds.",
    )


STUDY = Study(
    "optimality",
    "Theorem 2: the quality ranker is asymptotically optimal",
    "Each scenario is cut down to 3 items, 2 positions and 4 users, and keeps its α and b_max. "
    "Dynamic programming gives both rankers' expected utility exactly, with no simulation.",
    measure,
    judge,
    draw,
)
