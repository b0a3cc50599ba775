"""Section 5, last paragraph: the oblivious ranker when users value popularity too."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray
from popbias_gym.reporting.plot_style import add_legend, draw_band, new_figure
from popbias_gym.studies.plots import MARKED, PANEL, colour_of
from popbias_gym.studies.runner import Runner, play_scenario
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import (
    Columns,
    Tables,
    by_seed,
    regret_totals,
    totals_exponent,
    where,
)
from popbias_gym.studies.verdicts import EXPONENT, LINEAR, Claim, Finding, jackknife
from popbias_gym.worlds.scenarios import ScenarioName

SCENARIOS = ("paper", "confounded")
WEIGHTS = (0.0, 0.5, 1.0, 2.0)
# The paper names no c. At 1, utility is all that drives a choice apart from position.
_DECISIVE = ("paper", 1.0)

DOES_WELL = Claim(
    "The oblivious ranker may do reasonably well when utility includes popularity.",
    "the share of the quality ranker's welfare that it loses",
    below=0.1,
)
IMPROVES = Claim(
    "It does better then than when utility is quality alone, as the paper implies.",
    "that share, less the same at c = 0",
    below=0,
)
INEFFICIENT = Claim("It is still not efficient: its regret is linear.", EXPONENT, above=LINEAR)


def _regret_and_welfare(
    scenario: ScenarioName, ranker: str, weight: float, horizon: int, seed: int
) -> list[Columns]:
    episode = play_scenario(ranker, scenario, seed, horizon=horizon, popularity_utility=weight)
    return [{**regret_totals(episode), "welfare": episode.expected_utility.sum()}]


def measure(runner: Runner) -> Tables:
    settings = [
        {"scenario": scenario, "ranker": ranker, "weight": weight, "horizon": runner.rounds(10_000)}
        for scenario in SCENARIOS
        for ranker in ("qp", "oblivious")
        for weight in WEIGHTS
    ]
    [regret] = runner.run(_regret_and_welfare, settings, 10)
    return {"regret": regret}


def _totals(rows: pd.DataFrame) -> FloatArray:
    """Regret and welfare, shape (seeds, 2, weights)."""
    return np.stack([by_seed(rows, name, "weight") for name in ("regret", "welfare")], 1)


def _share_lost(totals: FloatArray) -> FloatArray:
    regret, welfare = totals
    return regret / (regret + welfare)


def judge(tables: Tables) -> Iterator[Finding]:
    for scenario in SCENARIOS:
        rows = where(tables["regret"], scenario=scenario, ranker="oblivious")
        totals = _totals(rows)
        for index, weight in enumerate(WEIGHTS):
            setting, decisive = f"{scenario}, c {weight:g}", (scenario, weight) == _DECISIVE
            lost = jackknife(_share_lost, totals[..., index])
            yield Finding(DOES_WELL, setting, lost, decisive)
            if weight:
                both = totals[..., [0, index]]
                change = jackknife(lambda mean: np.diff(_share_lost(mean))[0], both)
                yield Finding(IMPROVES, setting, change, decisive)
            exponent = totals_exponent(where(rows, weight=weight))
            yield Finding(INEFFICIENT, setting, exponent, decisive)


def draw(tables: Tables) -> Iterator[Plot]:
    figure, panels = new_figure(len(SCENARIOS), size=(4.4, PANEL[1]))
    for axes, scenario in zip(panels, SCENARIOS, strict=True):
        for ranker, rows in where(tables["regret"], scenario=scenario).groupby(
            "ranker", sort=False
        ):
            lost = jackknife(_share_lost, _totals(rows))
            draw_band(axes, WEIGHTS, lost, colour_of(ranker), ranker, **MARKED)
        axes.set(title=scenario, xlabel="Weight c of popularity in utility", ylim=(0, None))
        axes.set_ylabel("Share of welfare lost")
    add_legend(figure)
    yield Plot("utility", figure, "Regret as a share of the quality ranker's welfare.")


STUDY = Study(
    "utility",
    "Section 5: the oblivious ranker as popularity gains utility",
    "Utility is quality + c × popularity, for the comparator too. Welfare grows with c, so regret "
    "is given as a share of it. The paper names no c, and the verdict is taken at c = 1.",
    measure,
    judge,
    draw,
)
