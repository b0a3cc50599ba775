"""The rankers' figures that are too slow for the tests: `python tests/speed/ranker_checks.py`."""

import dataclasses
import os
import sys
import time
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import agents
import popbias_gym
from agents import Context

SCENARIOS = ["paper", "confounded", "low_diversity"]
SEEDS = range(1000, 1010)


def rounds(ranker_class, scenario, seed, every):
    """Play an episode, pausing at every so many rounds with the context and the chosen slate."""
    env = popbias_gym.PopularityBiasEnv(scenario, world_seed=seed)
    ranker, (observation, _) = ranker_class(env, seed=seed), env.reset(seed=seed)
    for index in range(1, env.world.horizon + 1):
        context = Context.from_observation(observation)
        slate = ranker.rank(context)
        if index % every == 0:
            yield env.world, ranker, context, slate
        observation, *_, info = env.step(slate)
        ranker.update(context, slate, [*slate.tolist(), None][info["position"]])


def search():
    """How often `qp`'s slate is the best of all 117,600 by value + bonus."""
    slates = np.array(list(permutations(range(50), 3))).T
    for scenario in SCENARIOS:
        hits = []
        for seed in SEEDS[:3]:
            for world, ranker, context, slate in rounds(agents.QPRanker, scenario, seed, 49):
                psi, features = ranker._estimator.mean, np.hstack(context[:2])
                shown = np.column_stack([slate, slates])
                weights = np.exp(features @ psi)[shown] * np.exp(world.rank_bias)[:, None]
                value = (weights * (context[0] @ psi[:8])[shown]).sum(0) / (1 + weights.sum(0))
                spread = (features @ np.linalg.inv(ranker._design.matrix) * features).sum(1)
                objective = value + ranker.exploration * np.sqrt(spread[shown].sum(0))
                hits.append(objective[0] > objective.max() - 1e-9)
        print(f"{scenario}: optimal in {np.mean(hits):.2%} of {len(hits)} rounds", flush=True)


class LooselyBounded(agents.DynamicQPRanker):
    def reset(self, problem, rng):
        loose = {
            "min_increment": problem.min_increment / 5,
            "popularity_cap": problem.popularity_cap * 5,
        }
        super().reset(dataclasses.replace(problem, **loose), rng)


def robustness():
    """`dynamic-qp` with bounds loose by 5; `qp` with τ_min = 0; increments that differ by item."""
    by_item = 0.15 * 5 ** np.linspace(-0.5, 0.5, 50)
    impatient = partial(agents.QPRanker, saturation=0)
    for rankers, keywords in (
        (["dynamic-qp", LooselyBounded, "qp", impatient], {}),
        (["dynamic-qp", "qp"], {"popularity_increment": by_item}),
    ):
        keywords |= {"scenario": "confounded", "seeds": SEEDS, "progress": False}
        print(popbias_gym.benchmark(rankers, **keywords), flush=True)


def large():
    """The time of a round with 3,000 films, slates of 20 and 32 features, from $POPBIAS_DATA."""
    ratings = Path(os.environ["POPBIAS_DATA"], "movielens-small", "ratings.csv")
    env = popbias_gym.PopularityBiasEnv(ratings=ratings, n_items=3000, slate_size=20, n_features=32)
    # The short run compiles.
    for count in (10, 4000):
        ranker, (observation, _) = agents.DynamicQPRanker(env), env.reset(seed=0)
        start, in_env = time.process_time(), 0.0
        for _ in range(count):
            context = Context.from_observation(observation)
            slate = ranker.rank(context)
            in_env -= time.process_time()
            observation, *_, info = env.step(slate)
            in_env += time.process_time()
            ranker.update(context, slate, [*slate.tolist(), None][info["position"]])
        own = time.process_time() - start - in_env
    print(f"µs a round: dynamic-qp {own / count * 1e6:.0f}, env {in_env / count * 1e6:.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        for check in (search, robustness, large):
            if check.__name__ in sys.argv or len(sys.argv) == 1:
                check()
