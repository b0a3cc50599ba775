import numpy as np
import pytest

from popbias_gym import Results
from popbias_gym.benchmarking.folder.manifest import ConditionRecord, Manifest
from popbias_gym.benchmarking.metrics.columns import METRICS
from popbias_gym.benchmarking.runs import Run

KINDS = {"bandit": "ItemThompsonRanker", "popularity": "PopularityRanker"}


@pytest.fixture(scope="session")
def results_of():
    """Make results in which each ranker has the given regret at each seed; None is a failed run.

    Welfare is 1 − regret / 1000, both grow evenly, and a ranker named "quality" knows the truth.
    """

    def run(ranker, seed, regret, world):
        made = Run("made-up", ranker, seed, "", {}, true_parameters=ranker == "quality", **world)
        made.kind, made.needs_ids = KINDS.get(ranker, ""), ranker == "mf"
        if regret is None:
            made.failure = {"round": 1, "error": "Oops", "location": "", "traceback": ""}
            return made
        welfare, rounds = 1 - regret / 1000, np.arange(1, 101)
        made.metrics = {**dict.fromkeys(METRICS, 0.5), "regret": regret, "welfare": welfare}
        share = rounds / 100
        made.curves = {"round": rounds, "regret": regret * share, "welfare": welfare + share / 50}
        made.items = dict.fromkeys(("quality", "selections", "exposure"), np.arange(4))
        return made

    def make(regrets, **world):
        sizes = {"horizon": 100, "n_items": 4, "slate_size": 2}
        condition = ConditionRecord({"scenario": "made-up"}, sizes, {}, {}, "", 0.5, [], None)
        seeds = list(range(len(next(iter(regrets.values())))))
        manifest = Manifest({"made-up": condition}, seeds, list(regrets), {})
        runs = [run(name, *pair, world) for name, own in regrets.items() for pair in enumerate(own)]
        return Results(manifest, runs)

    return make
