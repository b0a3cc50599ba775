"""Appendix A: the popularity-driven ranker among users who see only position."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from popbias_gym.benchmarking.metrics.over_items import selection_counts
from popbias_gym.model.choice import selection_probabilities
from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.reporting.plot_style import new_figure
from popbias_gym.studies.plots import GUIDE, MARKED, PANEL, colour_of, draw_mean
from popbias_gym.studies.runner import Runner, play
from popbias_gym.studies.study import Plot, Study
from popbias_gym.studies.tables import Columns, Tables, by_seed, where
from popbias_gym.studies.verdicts import (
    Claim,
    Finding,
    growth_exponent,
    jackknife,
    share,
    slope_of_logs,
)
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.world import default_rank_bias

PAIRS = ((0.75, 0.10), (0.65, 0.20), (0.55, 0.30), (0.50, 0.35), (0.45, 0.40))
_EVEN = 0.425
_RANKS = np.arange(1, 21)
_RANK_BIASES = {"−log rank": -np.log(_RANKS), "linear": default_rank_bias(len(_RANKS))}

SHARES = Claim(
    "The two ranks' shares of the rounds tend to (p, q).",
    "the first rank's lead in share over the second, less p − q",
    above=-0.02,
    below=0.02,
)
FREEZES = Claim(
    "With p > q the ranking freezes.",
    "the share of runs with a rerank in their last quarter",
    below=0.05,
)
NEVER_FREEZES = Claim(
    "With p = q reranks never stop.",
    "the growth exponent of mean reranks, which is 0 if they stop and 0.5 for a fair random walk",
    above=0.25,
)
PRINTED_BOUND = Claim(
    "Mean reranks are at most p/(p − q²).", "mean reranks divided by that bound", below=1
)
CORRECTED = Claim(
    "Our correction, not a claim of the paper: mean reranks are p·q/(p² − q²).",
    "mean reranks divided by that value, each summed over the five pairs",
    above=0.8,
    below=1.2,
)
POWER_LAW = Claim(
    "With many items, the rank-size curve can be a power law.",
    "its log-log slope over the later half of the ranks, divided by that over the earlier half",
    above=0.8,
    below=1.2,
)


def printed_bound(p: Any, q: Any) -> Any:
    """The paper's bound on expected reranks."""
    return p / (p - q**2)


def expected_reranks(p: Any, q: Any) -> Any:
    """The mean from a tie: ties number 1/(1 − q/p), and a share q/(p + q) end in a rerank."""
    return p * q / (p**2 - q**2)


def _two_items(p: float, q: float, horizon: int, seed: int) -> list[Columns]:
    rank_bias = np.log(np.array([p, q]) / (1 - p - q))
    world = make_world("position_only", n_items=2, rank_bias=rank_bias, horizon=horizon)
    episode = play("popularity", world, seed)
    rounds = np.flatnonzero(episode.position < 2)
    # A selected item and its position give away which of the two was on top.
    on_top = episode.selection[rounds] ^ episode.position[rounds]
    reranked = rounds[np.flatnonzero(np.diff(on_top))] + 1
    second, first = np.sort(selection_counts(episode.selection, 2)) / horizon
    return [
        {
            "first_share": first,
            "second_share": second,
            "reranks": len(reranked),
            "reranks_first_half": (reranked <= horizon // 2).sum(),
            "last_rerank": reranked.max(initial=0),
        }
    ]


def _many_items(rank_bias: str, horizon: int, seed: int) -> list[Columns]:
    bias, size = _RANK_BIASES[rank_bias], len(_RANKS)
    world = make_world("position_only", n_items=size, rank_bias=bias, horizon=horizon)
    counts = selection_counts(play("popularity", world, seed).selection, size)
    limit = selection_probabilities(bias)[:size]
    return [{"rank": _RANKS, "share": np.sort(counts)[::-1] / horizon, "limit": limit}]


def measure(runner: Runner) -> Tables:
    # The lead drifts by p − q a round with variance about p + q, which sets the time to freeze.
    settings = [
        {"p": p, "q": q, "horizon": max(500, round(12 * (p + q) / (p - q) ** 2))} for p, q in PAIRS
    ]
    [pairs] = runner.run(_two_items, settings, 400)
    [even] = runner.run(_two_items, [{"p": _EVEN, "q": _EVEN, "horizon": runner.rounds(2000)}], 100)
    biases = [{"rank_bias": name, "horizon": runner.rounds(50_000)} for name in _RANK_BIASES]
    [many] = runner.run(_many_items, biases, 10)
    return {"pairs": pairs, "even": even, "many": many}


def judge(tables: Tables) -> Iterator[Finding]:
    pairs, even = tables["pairs"], tables["even"]
    for (p, q), rows in pairs.groupby(["p", "q"], sort=False):
        setting, lead = f"p {p:.2f}, q {q:.2f}", rows["first_share"] - rows["second_share"]
        yield Finding(SHARES, setting, mean_interval(lead - (p - q)))
        yield Finding(FREEZES, setting, share(rows["last_rerank"] > 0.75 * rows["horizon"]))
        yield Finding(PRINTED_BOUND, setting, mean_interval(rows["reranks"] / printed_bound(p, q)))
    totals = pairs.groupby("seed")["reranks"].sum()
    expected = sum(expected_reranks(p, q) for p, q in PAIRS)
    yield Finding(CORRECTED, "all five pairs", mean_interval(totals / expected), False)
    exponent = growth_exponent(even["reranks_first_half"], even["reranks"])
    yield Finding(NEVER_FREEZES, f"p = q = {_EVEN}", exponent)
    for name, rows in tables["many"].groupby("rank_bias", sort=False):
        straightness = jackknife(_slope_ratio, by_seed(rows, "share", "rank"))
        yield Finding(POWER_LAW, f"rank bias {name}", straightness, name != "linear")


def _slope_ratio(shares: Any) -> float:
    halves = zip(np.split(_RANKS, 2), np.split(shares, 2), strict=True)
    earlier, later = (slope_of_logs(ranks, part) for ranks, part in halves)
    return later / earlier


def draw(tables: Tables) -> Iterator[Plot]:
    figure, panels = new_figure(3, size=(4.0, PANEL[1] + 0.2))
    shares, reranks, sizes = panels
    p = np.linspace(PAIRS[-1][0], PAIRS[0][0], 200)
    q, along = 2 * _EVEN - p, f"p, with p + q = {2 * _EVEN}"
    colour, squares = colour_of("popularity"), MARKED | {"marker": "s"}

    draw_mean(shares, tables["pairs"], "first_share", "p", colour, "rank 1", **MARKED)
    draw_mean(shares, tables["pairs"], "second_share", "p", colour, "rank 2", **squares)
    shares.plot(p, p, label="p and q", **GUIDE)
    shares.plot(p, q, **GUIDE)
    shares.set(title="Two items: shares", xlabel=along, ylabel="Selections / rounds")

    counts = by_seed(tables["pairs"], "reranks", "p")
    mean, low, _ = mean_interval(counts)
    reranks.errorbar(counts.columns, mean, mean - low, fmt="o", color=colour, label="simulated")
    reranks.plot(p, expected_reranks(p, q), label="p·q / (p² − q²)", **GUIDE)
    reranks.plot(p, printed_bound(p, q), label="printed bound", color=GUIDE["color"], linestyle=":")
    reranks.set(title="Two items: reranks", xlabel=along, ylabel="Mean reranks")

    for name, marks in zip(_RANK_BIASES, (MARKED, squares), strict=True):
        rows = where(tables["many"], rank_bias=name)
        draw_mean(sizes, rows, "share", "rank", colour, f"rank bias {name}", **marks)
        [limit] = sizes.plot(_RANKS, by_seed(rows, "limit", "rank").mean(), **GUIDE)
    limit.set_label("chance of the position")
    sizes.set(title=f"{len(_RANKS)} items: rank-size curve", xscale="log", yscale="log")
    sizes.set(xlabel="Rank", ylabel="Selections / rounds")
    for axes in panels:
        axes.legend(frameon=False, fontsize=9)
    yield Plot(
        "reranks",
        figure,
        "The popularity-driven ranker beside the theory. The rank-size curve copies the position "
        "bias, so it is a power law only if that is one.",
    )


STUDY = Study(
    "reranks",
    "Appendix A: rank-size shares and reranks",
    "The scenario position_only, with every item on show. With two items the rank bias is set so "
    "that the positions are selected with probabilities p and q; each run starts from a tie and "
    "lasts 12(p + q)/(p − q)² rounds, 500 at least.",
    measure,
    judge,
    draw,
)
