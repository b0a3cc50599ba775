"""Section 5 and Figure 3: QP against the greedy and the oblivious ranker."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym.benchmarking.metrics.over_items import selection_counts
from popbias_gym.reporting.intervals import Interval, mean_interval
from popbias_gym.reporting.plot_style import add_legend, new_figure
from popbias_gym.studies.plots import MARKED, PANEL, draw_rankers, log_ticks
from popbias_gym.studies.runner import TUNED, Runner, play, play_scenario
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, by_seed, curve_exponent, regret_curve, where
from popbias_gym.studies.verdicts import EXPONENT, LINEAR, Claim, Finding
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.scenarios import ScenarioName

SCENARIOS = ("paper", "confounded", "low_diversity")
RANKERS = ("qp", "greedy", "oblivious", "qp-theory", "feature-sum")

BEATS_OBLIVIOUS = Claim(
    "QP has less regret than the oblivious ranker.", "oblivious's regret less qp's", above=0
)
BEATS_GREEDY = Claim(
    "QP has less regret than the greedy ranker.", "greedy's regret less qp's", above=0
)
BETTER_ITEMS = Claim(
    "Better items are selected under QP than under the oblivious ranker.",
    "the selected items' quality for the average user under qp, less that under oblivious",
    above=0,
)
AS_PRINTED = Claim(
    "With its constants as printed (qp-theory), Algorithm 1 has sublinear regret by round T.",
    EXPONENT,
    below=LINEAR,
)
BEATS_CONTROL = Claim(
    "Control, not a claim of the paper: QP beats summing the features, which learns nothing.",
    "feature-sum's regret less qp's",
    above=0,
)


class _Sweep(NamedTuple):
    """A keyword of `confounded` to vary, and the rival whose handicap it governs."""

    claim: Claim
    rival: str
    label: str
    axis: str
    values: tuple[float, ...]


_SWEEPS = {
    "popularity_cap": _Sweep(
        BEATS_OBLIVIOUS, "oblivious", "b_max", r"Popularity cap $b_{\max}$", (0.2, 1.0, 5.0)
    ),
    "user_diversity": _Sweep(
        BEATS_GREEDY, "greedy", "diversity", "User diversity", (0.02, 0.15, 1.0)
    ),
}


def _regret_and_selections(
    scenario: ScenarioName, ranker: str, horizon: int, seed: int
) -> list[Columns]:
    world = make_world(scenario, world_seed=seed, horizon=horizon)
    episode, order = play(ranker, world, seed), np.argsort(-world.item_quality)
    items = {
        "quality_rank": np.arange(1, world.n_items + 1),
        "quality": world.item_quality[order],
        "selections": selection_counts(episode.selection, world.n_items)[order],
    }
    return [regret_curve(episode), items]


def _regret_at_value(
    keyword: str, value: float, ranker: str, horizon: int, seed: int
) -> list[Columns]:
    episode = play_scenario(ranker, "confounded", seed, horizon=horizon, **{keyword: value})
    return [{"regret": episode.regret.sum()}]


def _untuned_regret(ranker: str, horizon: int, seed: int) -> list[Columns]:
    world = make_world("paper", world_seed=seed, horizon=horizon)
    return [{"regret": play(ranker, world, seed, tuned=False).regret.sum()}]


def measure(runner: Runner) -> Tables:
    horizon = runner.rounds(10_000)
    settings = [
        {"scenario": s, "ranker": r, "horizon": horizon} for s in SCENARIOS for r in RANKERS
    ]
    regret, selections = runner.run(_regret_and_selections, settings, 24)
    settings = [
        {"keyword": keyword, "value": value, "ranker": ranker, "horizon": horizon}
        for keyword, sweep in _SWEEPS.items()
        for value in sweep.values
        for ranker in ("qp", sweep.rival)
    ]
    [sweeps] = runner.run(_regret_at_value, settings, 12)
    [untuned] = runner.run(_untuned_regret, [{"ranker": r, "horizon": horizon} for r in TUNED], 24)
    tables = {"regret": regret, "selections": selections, "sweeps": sweeps, "untuned": untuned}
    return {**tables, **_measure_longer(runner)}


def _measure_longer(runner: Runner) -> Tables:
    """QP pays its regret early and the oblivious ranker for ever, so time should part them."""
    longer = {"scenario": "confounded", "horizon": 4 * runner.rounds(10_000)}
    regret, selections = runner.run(
        _regret_and_selections, [{**longer, "ranker": r} for r in ("qp", "oblivious")], 24
    )
    return {"longer_regret": regret, "longer_selections": selections}


def _excess_regret(rows: pd.DataFrame, rival: str) -> Interval:
    regret = by_seed(rows, "regret", "ranker")
    return mean_interval(regret[rival] - regret["qp"])


def _quality_gain(rows: pd.DataFrame) -> Interval:
    rows = rows.assign(total=rows["quality"] * rows["selections"])
    quality = by_seed(rows, "total", "ranker") / by_seed(rows, "selections", "ranker")
    return mean_interval(quality["qp"] - quality["oblivious"])


def judge(tables: Tables) -> Iterator[Finding]:
    for scenario in SCENARIOS:
        curves, decisive = where(tables["regret"], scenario=scenario), scenario == "paper"
        final = where(curves, round=curves["round"].max())
        gain = _quality_gain(where(tables["selections"], scenario=scenario))
        as_printed = curve_exponent(where(curves, ranker="qp-theory"))
        yield Finding(BEATS_OBLIVIOUS, scenario, _excess_regret(final, "oblivious"), decisive)
        yield Finding(BEATS_GREEDY, scenario, _excess_regret(final, "greedy"), decisive)
        yield Finding(BETTER_ITEMS, scenario, gain, decisive)
        yield Finding(AS_PRINTED, scenario, as_printed, decisive)
        yield Finding(BEATS_CONTROL, scenario, _excess_regret(final, "feature-sum"), False)
    for claim, rival in ((BEATS_OBLIVIOUS, "oblivious"), (BEATS_GREEDY, "greedy")):
        yield Finding(claim, "paper, untuned", _excess_regret(tables["untuned"], rival), False)
    longer = tables["longer_regret"]
    last = longer["round"].max()
    for rounds in (last // 2, last):
        excess = _excess_regret(where(longer, round=rounds), "oblivious")
        yield Finding(BEATS_OBLIVIOUS, f"confounded, T {rounds:,}", excess, False)
    gain = _quality_gain(tables["longer_selections"])
    yield Finding(BETTER_ITEMS, f"confounded, T {last:,}", gain, False)
    for (keyword, value), rows in tables["sweeps"].groupby(["keyword", "value"]):
        claim, rival, label, *_ = _SWEEPS[keyword]
        yield Finding(claim, f"confounded, {label} {value:g}", _excess_regret(rows, rival), False)


def draw(tables: Tables) -> Iterator[Plot]:
    figure, panels = new_figure(len(SCENARIOS), 2, size=PANEL)
    for scenario, above, below in zip(SCENARIOS, panels[:3], panels[3:], strict=True):
        draw_rankers(above, where(tables["regret"], scenario=scenario), "regret", "round")
        above.set(title=scenario, xlabel="Round", ylabel="Regret")
        items = where(tables["selections"], scenario=scenario)
        items = items.assign(
            tenth=np.ceil(10 * items["quality_rank"] / items["quality_rank"].max())
        )
        draw_rankers(below, items, "selections", "tenth", **MARKED)
        below.set(xlabel="Tenth of the items by quality, best first", ylabel="Selections per item")
        below.set_xticks(range(1, 11))
        below.set_ylim(bottom=0)
    add_legend(figure)
    yield Plot("rankers", figure, "The paper's Figure 3: regret above, and selections below.")

    figure, (longer, *panels) = new_figure(1 + len(_SWEEPS), size=PANEL)
    draw_rankers(longer, tables["longer_regret"], "regret", "round")
    longer.set(title="confounded", xlabel="Round", ylabel="Regret", ylim=(0, None))
    for axes, (keyword, sweep) in zip(panels, _SWEEPS.items(), strict=True):
        draw_rankers(axes, where(tables["sweeps"], keyword=keyword), "regret", "value", **MARKED)
        log_ticks(axes, sweep.values)
        axes.set(title="confounded", xlabel=sweep.axis, ylabel="Final regret", ylim=(0, None))
    add_legend(figure)
    yield Plot(
        "onset",
        figure,
        "Where modelling popularity (left and middle) and exploring (right) begin to pay. The "
        "scenario's own b_max is 3 and its user diversity 0.5.",
    )


STUDY = Study(
    "rankers",
    "Figure 3: QP, greedy and oblivious",
    "All rankers meet the same worlds and users, so differences are paired by seed. In the "
    "scenario paper, qp, greedy and oblivious have the bonus and penalty that equal tuning chose, "
    "and elsewhere their defaults. τ_min is ⌈b_max/α⌉; qp-theory has all three as printed. "
    "feature-sum is a control that shows the items with the largest sum of quality features.",
    measure,
    judge,
    draw,
)
