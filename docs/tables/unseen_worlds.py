"""A trained agent and its rivals, each playing one episode in worlds that it has never seen."""

import time
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd

from docs.tables._shared import FIRST_SEED, mean_and_margin, paired_ratio
from popbias_gym import benchmark

AGENT = "SlatePlanner behind Beliefs"
RANKERS = {
    "trending": ("myopic", "planning-qp", "dynamic-qp"),
    "confounded": ("dynamic-qp",),
}
SEEDS = {"trending": 40, "confounded": 20}


def judge(model: Any, scenario: str, seeds: range) -> pd.DataFrame:
    """Play the benchmark's episodes of these seeds side by side, behind `Beliefs`."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    from agents.sb3 import Beliefs

    make = partial(gym.make, "PopularityBias-v0", scenario=scenario)
    envs = Beliefs(DummyVecEnv([partial(make, world_seed=seed) for seed in seeds]))
    envs.seed(seeds[0])
    observations, horizon = envs.reset(), envs.get_attr("problem")[0].horizon
    totals = np.zeros((len(seeds), 2))
    for _ in range(horizon):
        observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        totals += [(info["expected_utility"], info["regret"]) for info in infos]
    return pd.DataFrame({"seed": seeds, "welfare": totals[:, 0] / horizon, "regret": totals[:, 1]})


def measure_agent(scenario: str) -> pd.DataFrame:
    from examples.train_with_beliefs import train

    start = time.process_time()
    model = train(scenario)
    seconds = round(time.process_time() - start)
    rows = judge(model, scenario, range(FIRST_SEED, FIRST_SEED + SEEDS[scenario]))
    return rows.assign(scenario=scenario, ranker=AGENT, cpu_seconds=seconds)


def measure_rankers(scenario: str, jobs: int) -> pd.DataFrame:
    seeds = {"seeds": SEEDS[scenario], "first_seed": FIRST_SEED, "jobs": jobs}
    runs = benchmark(RANKERS[scenario], scenario=scenario, **seeds).runs
    return runs.assign(scenario=scenario)[["scenario", "ranker", "seed", "welfare", "regret"]]


def measure(jobs: int) -> pd.DataFrame:
    return pd.concat(
        part for name in SEEDS for part in (measure_rankers(name, jobs), measure_agent(name))
    )


def table(runs: pd.DataFrame) -> pd.DataFrame:
    by_scenario = runs.set_index("scenario")
    welfare = by_scenario.loc["trending"].pivot(index="seed", columns="ranker", values="welfare")
    regret = by_scenario.loc["confounded"].pivot(index="seed", columns="ranker", values="regret")
    cells = {
        name if name == AGENT else f"`{name}`": {
            "Sees": "truth" if name == "myopic" else "clicks",
            "`trending`: welfare ÷ `myopic`'s": paired_ratio(welfare[name], welfare["myopic"]),
            "`confounded`: regret": mean_and_margin(regret[name]) if name in regret else "",
        }
        for name in welfare.mean().sort_values(ascending=False).index
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Ranker")
