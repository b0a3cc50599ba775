"""The rankers' figures that are too slow for the tests: `python tests/speed/ranker_checks.py`."""

import dataclasses
import sys
from functools import partial
from itertools import permutations

import numpy as np
from threadpoolctl import threadpool_limits

import agents
import popbias_gym
from agents import Context
from agents.learning.projection import project

SCENARIOS = ["paper", "confounded", "low_diversity"]
SEEDS = range(1000, 1040)


def rounds(ranker_class, scenario, seed, every):
    """Play an episode, pausing at every so many rounds with the context and the chosen slate."""
    env = popbias_gym.PopularityBiasEnv(scenario, world_seed=seed)
    ranker, (observation, _) = ranker_class(env, seed=seed), env.reset(seed=seed)
    for index in range(1, env.world.horizon + 1):
        context = Context.from_observation(observation)
        slate = ranker.rank(context)
        if index % every == 0:
            yield index, env.world, ranker, context, slate
        observation, *_, info = env.step(slate)
        ranker.update(context, slate, [*slate.tolist(), None][info["position"]])


def search():
    """How often `qp`'s slate is the best of all 117,600 by value + bonus."""
    slates = np.array(list(permutations(range(50), 3))).T
    for scenario in SCENARIOS:
        hits = []
        for seed in SEEDS[:10]:
            for _, world, ranker, context, slate in rounds(agents.QPRanker, scenario, seed, 49):
                fit, features = ranker._estimator, np.hstack(context[:2])
                psi = project(
                    fit.mean, fit.covariance, ranker._design, ranker._ball, ranker._radius
                )
                shown = np.column_stack([slate, slates])
                weights = np.exp(features @ psi)[shown] * np.exp(world.rank_bias)[:, None]
                value = (weights * (context[0] @ psi[:8])[shown]).sum(0) / (1 + weights.sum(0))
                spread = (features @ np.linalg.inv(ranker._design) * features).sum(1)
                objective = value + ranker.exploration * np.sqrt(spread[shown].sum(0))
                hits.append(objective[0] > objective.max() - 1e-9)
        print(f"{scenario}: optimal in {np.mean(hits):.2%} of {len(hits)} rounds", flush=True)


def coverage():
    """How often 95% intervals hold the truth, over items and seeds, at two times."""
    classes = agents.DynamicQPRanker, agents.ThompsonRanker, agents.QPRanker
    for cls in (*classes, agents.GreedyRanker, agents.ObliviousRanker):
        cells = []
        for scenario in SCENARIOS:
            covered = {2000: [], 10_000: []}
            for seed in SEEDS:
                for index, world, ranker, context, _ in rounds(cls, scenario, seed, 2000):
                    quality, ceiling = world.scores(*context[:2])
                    popularity = np.minimum(world.increments.own * context[2], ceiling)
                    pairs = zip(
                        (quality, popularity, ceiling), ranker.estimates(context), strict=True
                    )
                    inside = [(e.low - 1e-9 <= x) & (x <= e.high + 1e-9) for x, e in pairs]
                    # An item never selected has popularity 0, which is no test of an interval.
                    inside[1] = inside[1][context.selection_counts > 0]
                    covered.get(index, []).append([each.mean() for each in inside])
            cells += [" / ".join(f"{x:.0%}" for x in np.mean(c, 0)) for c in covered.values()]
        print(f"| {cls.__name__} | {' | '.join(cells)} |", flush=True)


class LooselyBounded(agents.DynamicQPRanker):
    def reset(self, problem, rng):
        loose = {
            "min_increment": problem.min_increment / 5,
            "popularity_cap": problem.popularity_cap * 5,
        }
        super().reset(dataclasses.replace(problem, **loose), rng)


def robustness():
    """`dynamic-qp` with bounds loose by 5; `qp` with no gate; increments that differ by item."""
    by_item = 0.15 * 5 ** np.linspace(-0.5, 0.5, 50)
    for rankers, keywords in (
        ([LooselyBounded], {"scenario": SCENARIOS}),
        ([partial(agents.QPRanker, saturation=0)], {"scenario": SCENARIOS}),
        (["dynamic-qp", "qp"], {"scenario": SCENARIOS[1:], "popularity_increment": by_item}),
    ):
        print(popbias_gym.benchmark(rankers, seeds=SEEDS, progress=False, **keywords), flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for check in (search, coverage, robustness):
            if check.__name__ in sys.argv or len(sys.argv) == 1:
                check()
