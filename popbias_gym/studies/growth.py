"""Theorem 3: how QP's regret grows with the horizon and with ρ_min."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.reporting.plot_style import add_legend, draw_band, new_figure
from popbias_gym.studies.plots import GUIDE, MARKED, PANEL, colour_of, log_ticks
from popbias_gym.studies.runner import Runner, play, play_scenario
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, by_seed
from popbias_gym.studies.verdicts import EXPONENT, LINEAR, Claim, Finding, growth_exponent
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.identifiability import identifiability
from popbias_gym.worlds.scenarios import ScenarioName

_LINES = {"paper": "-", "confounded": ":"}
_CONFOUNDINGS = (0.0, 0.3, 0.45, 0.6, 0.8, 1.0)
# The long runs last this many times the paper's horizon, and are read at these multiples of it.
_LONGEST = 8
_MULTIPLES = _LONGEST / 2.0 ** np.arange(6, -1, -1)

SQUARE_ROOT = Claim(
    "QP's regret grows no faster than √T·log T.",
    f"{EXPONENT}, which for the theorem's bound is 0.65 at T = 10,000 and falls slowly",
    below=0.65,
)
SUBLINEAR = Claim("QP's regret is sublinear.", EXPONENT, below=LINEAR)
HARDNESS = Claim(
    "Regret rises with ρ_min.",
    "the least-squares slope of final regret against ρ_min, within each seed",
    above=0,
)


def _long_run(scenario: ScenarioName, horizon: int, seed: int) -> list[Columns]:
    regret = play_scenario("qp", scenario, seed, horizon=horizon).regret
    rounds = (horizon / _LONGEST * _MULTIPLES).astype(int)
    return [{"round": rounds, "regret": regret.cumsum()[rounds - 1]}]


def _regret_and_rho(confounding: float, horizon: int, seed: int) -> list[Columns]:
    world = make_world("confounded", world_seed=seed, horizon=horizon, confounding=confounding)
    return [{"rho_min": identifiability(world), "regret": play("qp", world, seed).regret.sum()}]


def measure(runner: Runner) -> Tables:
    horizon = runner.rounds(10_000)
    settings = [{"scenario": scenario, "horizon": _LONGEST * horizon} for scenario in _LINES]
    [regret] = runner.run(_long_run, settings, 10)
    [hardness] = runner.run(
        _regret_and_rho, [{"confounding": k, "horizon": horizon} for k in _CONFOUNDINGS], 12
    )
    return {"regret": regret, "hardness": hardness}


def _curves(tables: Tables) -> Iterator[tuple[str, pd.DataFrame]]:
    for scenario, rows in tables["regret"].groupby("scenario", sort=False):
        yield scenario, by_seed(rows, "regret", "round")


def judge(tables: Tables) -> Iterator[Finding]:
    for scenario, regret in _curves(tables):
        for multiple in (1, 4, _LONGEST):
            rounds = regret.columns[-1] * multiple // _LONGEST
            exponent = growth_exponent(regret[rounds // 2], regret[rounds])
            setting, decisive = f"{scenario}, T {rounds:,}", (scenario, multiple) == ("paper", 1)
            yield Finding(SQUARE_ROOT, setting, exponent, decisive)
            yield Finding(SUBLINEAR, setting, exponent, decisive)
    worlds = tables["hardness"].groupby("seed")
    slopes = [np.polyfit(rows["rho_min"], rows["regret"], 1)[0] for _, rows in worlds]
    yield Finding(HARDNESS, "confounded, confounding 0 to 1", mean_interval(slopes))


def draw(tables: Tables) -> Iterator[Plot]:
    figure, (growth, exponents, hardness) = new_figure(3, size=PANEL)
    colour = colour_of("qp")
    for scenario, regret in _curves(tables):
        rounds, totals, label = regret.columns, regret.to_numpy(), f"qp on {scenario}"
        line = {"linestyle": _LINES[scenario], **MARKED}
        draw_band(growth, rounds, mean_interval(totals), colour, label, **line)
        exponent = growth_exponent(totals[:, :-1], totals[:, 1:])
        draw_band(exponents, rounds[1:], exponent, colour, label, **line)
    growth.set(title="Growth", yscale="log", xlabel="Horizon T", ylabel="Regret")
    exponents.axhline(SQUARE_ROOT.below, label="limit for √T·log T", **GUIDE)
    exponents.set(title="Its exponent", xlabel="Horizon T")
    exponents.set_ylabel("Growth exponent from T/2 to T")
    log_ticks(growth, rounds[::2])
    log_ticks(exponents, rounds[1::2])

    rho, regret = (by_seed(tables["hardness"], v, "confounding") for v in ("rho_min", "regret"))
    label = "qp on confounded"
    draw_band(hardness, rho.mean(), mean_interval(regret), colour, label, linestyle=":", **MARKED)
    hardness.set(title="Hardness", xlabel=r"$\rho_{\min}$", ylabel="Final regret", ylim=(0, None))
    add_legend(figure)
    yield Plot(
        "growth",
        figure,
        "Left and middle, regret over long runs. Right, regret at the usual horizon as the "
        "popularity features are blended with the quality features.",
    )


STUDY = Study(
    "growth",
    "Theorem 3: whether its rate shows in QP's regret",
    "The theorem is an upper bound whose constant exceeds any regret possible at these horizons, "
    "so no run can refute it. The study asks whether its rate shows in practice, for the tuned qp. "
    "The paper has no setting that varies ρ_min, so the keyword confounding does.",
    measure,
    judge,
    draw,
)
