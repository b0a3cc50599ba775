"""For docs/rl-leaderboard.md: SlatePolicy against stock PPO, and utility against clicks.

python examples/measure_training.py
"""

import argparse
import time
from typing import Any

import numpy as np
import pandas as pd
from train_ppo import N_ENVS, STEPS, train

import popbias_gym
from agents.sb3 import SB3Ranker, SlatePolicy

AGENTS = {
    "SlatePolicy": (SlatePolicy, "utility"),
    "SlatePolicy, clicks": (SlatePolicy, "click"),
    "MultiInputPolicy": ("MultiInputPolicy", "utility"),
}


class MostClicks(popbias_gym.Ranker):
    """Knows the truth, and shows the slate with the most clicks once popularity has saturated.

    It separates what clicks cost as a goal from what PPO loses in learning from them.
    """

    needs_world = True

    def rank(self, context: popbias_gym.Context) -> np.ndarray:
        quality, ceiling = self.world.scores(context.quality_features, context.popularity_features)
        return np.argsort(-(quality + ceiling))[: self.problem.slate_size]


def measure(world_seed: int, steps: int, episodes: int, horizon: int) -> pd.DataFrame:
    """Train each agent in one world, and judge it on episodes that training never met."""
    world: dict[str, Any] = {"scenario": "confounded", "world_seed": world_seed}
    rankers: dict[str, Any] = {}
    cpu_seconds, wall_seconds = {}, {}
    for name, (policy, reward) in AGENTS.items():
        cpu, wall = time.process_time(), time.perf_counter()
        model = train(steps, policy=policy, seed=world_seed, reward=reward, **world)
        cpu_seconds[name] = time.process_time() - cpu
        wall_seconds[name] = time.perf_counter() - wall
        rankers[name] = SB3Ranker(model)
    rankers.update({"most clicks": MostClicks, "random": "random"})
    results = popbias_gym.benchmark(
        rankers, seeds=episodes, first_seed=world_seed + N_ENVS, horizon=horizon, **world
    )
    table = results.summary.set_index("ranker")[["regret", "welfare", "click_rate", "gini"]]
    removed = 1 - table["regret"] / table.loc["random", "regret"]
    return table.assign(removed=removed, cpu_seconds=cpu_seconds, wall_seconds=wall_seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, nargs="+", default=[1000, 1001, 1002])
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--episodes", type=int, default=3)
    parser.add_argument("--horizon", type=int, default=10_000)
    args = parser.parse_args()
    for seed in args.worlds:
        table = measure(seed, args.steps, args.episodes, args.horizon)
        print(f"World {seed}", table.round(4).to_string(na_rep=""), sep="\n", flush=True)
