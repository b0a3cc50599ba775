"""`planning-qp` in worlds unlike `trending`, and when what it is told is wrong."""

import dataclasses
import math
from functools import partial

import numpy as np
import pandas as pd

from agents import DynamicQPRanker, PlanningQPRanker
from docs.tables._shared import FIRST_SEED, paired_ratio
from popbias_gym import Ranker, benchmark

RANKERS = {"planning-qp": PlanningQPRanker, "dynamic-qp": DynamicQPRanker}
SEEDS = 12
# The keywords of the world, and then the rules that rankers are told in place of the true ones.
CONDITIONS = {
    "Nothing": ({}, {}),
    "Half-life 30": ({"popularity_half_life": 30}, {}),
    "Half-life 500": ({"popularity_half_life": 500}, {}),
    "Lifetime 500": ({"item_lifetime": 500}, {}),
    "Items stay": ({"item_lifetime": math.inf}, {}),
    "Slates of 1": ({"slate_size": 1}, {}),
    "Slates of 6": ({"slate_size": 6}, {}),
    "Position-based": ({"choice": "position"}, {}),
    "Cascade": ({"choice": "cascade"}, {}),
    "Told half-life 50": ({}, {"popularity_half_life": 50}),
    "Told half-life 200": ({}, {"popularity_half_life": 200}),
    "Told intercept −3": ({}, {"intercept": -3}),
    "Told intercept −5": ({}, {"intercept": -5}),
}


class Misinformed(Ranker):
    """A learner that is told wrong rules, and fades the counts by the half-life that it is told."""

    def __init__(self, learner: type[Ranker], told: dict[str, float]) -> None:
        super().__init__()
        self.learner, self.told = learner(), told

    def reset(self, problem, rng):
        self.learner.reset(dataclasses.replace(problem, **self.told), rng)
        self.recent = np.zeros(problem.n_items)

    def rank(self, context):
        self.recent[context.item_age == 0] = 0
        self.context = context._replace(recent_selections=self.recent.astype(np.float32))
        return self.learner.rank(self.context)

    def update_round(self, context, slate, selected):
        self.learner.update_round(self.context, slate, selected)
        self.recent *= self.learner.problem.decay
        self.recent[slate[selected]] += 1


def measure_condition(label: str, jobs: int) -> pd.DataFrame:
    world, told = CONDITIONS[label]
    rankers = {
        name: partial(Misinformed, cls, told) if told else cls for name, cls in RANKERS.items()
    }
    seeds = {"seeds": SEEDS, "first_seed": FIRST_SEED, "jobs": jobs}
    runs = benchmark(rankers, scenario="trending", horizon=3_000, **seeds, **world).runs
    # Regret is against `myopic`, on the same users.
    runs = runs.assign(condition=label, myopic=runs["welfare"] + runs["regret"] / 3_000)
    return runs[["condition", "ranker", "seed", "welfare", "myopic"]]


def measure(jobs: int) -> pd.DataFrame:
    return pd.concat(measure_condition(label, jobs) for label in CONDITIONS)


def table(runs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        f"`{name}`": {
            label: paired_ratio(rows["welfare"], rows["myopic"])
            for label, rows in own.groupby("condition", sort=False)
        }
        for name, own in runs.groupby("ranker", sort=False)
    }
    return pd.DataFrame(cells).rename_axis("Change")
