"""Regret, and how often intervals hold the truth, in worlds unlike the shipped scenarios."""

import warnings

import numpy as np
import pandas as pd

from docs.tables._shared import FIRST_SEED, number
from docs.tables._unusual_worlds import FAMILIES, HELD_OUT, unusual_world
from popbias_gym import Context, Ranker, World, make_world
from popbias_gym.ranking.episode import Episode, run_episode
from popbias_gym.ranking.registry import resolve

LEARNERS = ("dynamic-qp", "thompson", "qp", "greedy", "oblivious")
# The seeds for each ranker in each family.
SEEDS = dict.fromkeys(LEARNERS, 6) | {"dynamic-qp": 16, "random": 16}
SEEDS |= dict.fromkeys(("qp-theory", "popularity"), 2)
SCENARIOS = ("paper", "confounded", "low_diversity", "unidentifiable")
# The rankers whose intervals are measured, and their seeds in each scenario.
SCENARIO_SEEDS = {"dynamic-qp": 10, "qp": 10}
PARTS = ("quality", "popularity", "ceiling")


def coverage(ranker: Ranker, world: World, episode: Episode) -> dict[str, float]:
    """The share of 95% intervals that hold the truth after the episode, over 5 users' items."""
    counts = np.bincount(episode.selection, minlength=world.n_items + 1)[:-1]
    shares = []
    for features in zip(*world.users.sample(5), strict=True):
        quality, ceiling = world.scores(*features)
        truths = quality, np.minimum(world.increments.own * counts, ceiling), ceiling
        pairs = zip(truths, ranker.estimates(Context(*features, counts)), strict=True)
        inside = [(each.low - 1e-9 <= truth) & (truth <= each.high + 1e-9) for truth, each in pairs]
        # An item never selected has no popularity, which is no test of an interval.
        inside[1] = inside[1][counts > 0]
        shares.append([each.mean() for each in inside])
    return dict(zip(PARTS, np.mean(shares, axis=0), strict=True))


def play(family: str, seed: int) -> list[dict]:
    """A row for each ranker that plays this seed."""
    unusual = family in FAMILIES
    world = unusual_world(family, seed) if unusual else make_world(family, world_seed=seed)
    rows = []
    for name, n_seeds in (SEEDS if unusual else SCENARIO_SEEDS).items():
        if seed < FIRST_SEED + n_seeds:
            ranker = resolve(name).make()
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                episode = run_episode(ranker, world, seed)
            row = {"family": family, "ranker": name, "seed": seed, "regret": episode.regret.sum()}
            row["identifiable"] = getattr(ranker, "identifiable", None)
            rows.append(row | (coverage(ranker, world, episode) if name in SCENARIO_SEEDS else {}))
    return rows


def cases() -> list[tuple[str, int]]:
    return [
        (family, FIRST_SEED + index)
        for families, seeds in ((SCENARIOS, SCENARIO_SEEDS), (FAMILIES, SEEDS))
        for family in families
        for index in range(max(seeds.values()))
    ]


def measure(jobs: int) -> pd.DataFrame:
    from joblib import Parallel, delayed

    played = Parallel(jobs)(delayed(play)(*case) for case in cases())
    return pd.DataFrame([row for rows in played for row in rows])


def _label(family: str) -> str:
    return f"`{family}`" + " †" * (FAMILIES.get(family) in HELD_OUT)


def worst(runs: pd.DataFrame) -> pd.DataFrame:
    """Each ranker's worst family, by its regret as a share of `random`'s on the same seeds."""
    runs = runs[runs["family"].isin(FAMILIES)]
    regret = runs.pivot_table("regret", ["family", "seed"], "ranker", sort=False)
    chance = regret.pop("random")
    paired = regret.notna().mul(chance, axis=0)
    shares = regret.groupby("family").sum() / paired.groupby("family").sum()
    cells = {
        "Worst family": shares.idxmax().map(_label),
        "Its regret there": shares.max().map("{:.0%}".format),
        "In the median family": shares.median().map("{:.0%}".format),
        "In `plain`": shares.loc["plain"].map("{:.0%}".format),
    }
    return pd.DataFrame(cells).rename(index="`{}`".format).rename_axis("Ranker")


def intervals(runs: pd.DataFrame) -> pd.DataFrame:
    """Coverage in per cent, as quality / popularity / ceiling."""
    runs = runs[runs["ranker"].isin(SCENARIO_SEEDS)]
    means = runs.groupby(["ranker", "family"], sort=False)[list(PARTS)].mean()
    cells = {}
    for name in SCENARIO_SEEDS:
        own = means.loc[name]
        families = own[own.index.isin(FAMILIES)]
        rows = {f"`{scenario}`": own.loc[scenario] for scenario in SCENARIOS}
        rows |= {"Median family": families.median(), "Least of the families": families.min()}
        cells[f"`{name}`"] = {
            label: " / ".join(number(100 * share) for share in row) for label, row in rows.items()
        }
    return pd.DataFrame(cells).rename_axis("World")
