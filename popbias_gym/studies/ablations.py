"""Appendix C and Figure 5: QP's regret as M, d, α and b_max vary."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pandas as pd

from popbias_gym.reporting.plot_style import add_legend, new_figure
from popbias_gym.studies.plots import MARKED, draw_rankers, log_ticks
from popbias_gym.studies.runner import Runner, play_scenario
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, by_seed, where
from popbias_gym.studies.verdicts import Claim, Finding, jackknife, slope_of_logs
from popbias_gym.worlds.scenarios import RECIPES, ScenarioName

SCENARIOS = ("paper", "confounded")
_LAST_ROUNDS = 100


class _Ablation(NamedTuple):
    """Multiples of a keyword's default to try, and the claim about one column's slope."""

    label: str
    multiples: tuple[float, ...]
    column: str
    claim: Claim


ABLATIONS = {
    "slate_size": _Ablation(
        "Slate size M",
        (1 / 3, 1, 5 / 3, 8 / 3),
        "last_regret",
        Claim(
            "Regret grows more slowly with M than the bound's M³.",
            "the log-log slope, against M, of mean regret over the last 100 rounds",
            below=3,
        ),
    ),
    "n_features": _Ablation(
        "Features d",
        (1 / 4, 1 / 2, 1, 2),
        "last_regret",
        Claim(
            "Regret grows no faster with d than the bound, which is linear.",
            "the log-log slope, against d, of mean regret over the last 100 rounds",
            below=1,
        ),
    ),
    "popularity_increment": _Ablation(
        "Increment α",
        (1 / 10, 1 / 4, 1, 10),
        "regret",
        Claim(
            "A smaller α raises overall regret, but by less than the bound's 1/α.",
            "the log-log slope of overall regret against α",
            above=-1,
            below=0,
        ),
    ),
    "popularity_cap": _Ablation(
        r"Popularity cap $b_{\max}$",
        (1 / 4, 1, 2, 5),
        "regret",
        Claim(
            "b_max strongly affects overall regret.",
            "the log-log slope of overall regret against b_max; at 0.25, a 16-fold cap doubles it",
            above=0.25,
        ),
    ),
}


def _ablate(
    scenario: ScenarioName, keyword: str, value: float, horizon: int, seed: int
) -> list[Columns]:
    regret = play_scenario("qp", scenario, seed, horizon=horizon, **{keyword: value}).regret
    return [{"ranker": "qp", "regret": regret.sum(), "last_regret": regret[-_LAST_ROUNDS:].mean()}]


def measure(runner: Runner) -> Tables:
    settings = [
        {
            "scenario": scenario,
            "keyword": keyword,
            "value": float(f"{getattr(RECIPES[scenario], keyword) * multiple:.2g}"),
            "horizon": runner.rounds(10_000),
        }
        for scenario in SCENARIOS
        for keyword, ablation in ABLATIONS.items()
        for multiple in ablation.multiples
    ]
    [regret] = runner.run(_ablate, settings, 10)
    return {"regret": regret}


def _by_ablation(tables: Tables) -> Iterator[tuple[str, _Ablation, pd.DataFrame]]:
    for scenario in SCENARIOS:
        for keyword, ablation in ABLATIONS.items():
            yield scenario, ablation, where(tables["regret"], scenario=scenario, keyword=keyword)


def judge(tables: Tables) -> Iterator[Finding]:
    for scenario, ablation, rows in _by_ablation(tables):
        regret = by_seed(rows, ablation.column, "value")
        slope = jackknife(partial(slope_of_logs, regret.columns.to_numpy()), regret)
        yield Finding(ablation.claim, scenario, slope, scenario == "paper")


def draw(tables: Tables) -> Iterator[Plot]:
    for column, label, caption in (
        (
            "last_regret",
            "Regret per round, last 100",
            "The paper's Figure 5, with confounded below.",
        ),
        (
            "regret",
            "Overall regret",
            "The same runs by overall regret, which the paper's text cites.",
        ),
    ):
        figure, panels = new_figure(len(ABLATIONS), len(SCENARIOS), size=(3.0, 2.6))
        for axes, (scenario, ablation, rows) in zip(panels, _by_ablation(tables), strict=True):
            draw_rankers(axes, rows, column, "value", **MARKED)
            log_ticks(axes, rows["value"])
            axes.set(title=scenario, xlabel=ablation.label, ylim=(0, None))
        for axes in panels[:: len(ABLATIONS)]:
            axes.set_ylabel(label)
        add_legend(figure)
        yield Plot(column, figure, caption)


STUDY = Study(
    "ablations",
    "Figure 5: ablations over M, d, α and b_max",
    "One keyword moves at a time from the scenario's defaults, with the paper's 10 seeds. The "
    "paper describes these effects in words, so the limits are our reading of them.",
    measure,
    judge,
    draw,
)
