"""The leaderboard for reinforcement learning: welfare on `trending`, and learning curves."""

import itertools
import time
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from docs.tables._shared import FIRST_SEED, number, paired_ratio
from popbias_gym import benchmark

WORLDS = (FIRST_SEED, FIRST_SEED + 1, FIRST_SEED + 2)
# Training plays the episodes of seeds 1000 to 1017.
EPISODES = range(2_000, 2_012)
N_ENVS = 16
# The steps after which an agent is judged. The last is its whole training.
PLANNER_STEPS, PPO_STEPS = (4_096, 16_384, 49_152), (4_096, 16_384, 49_152, 98_304)
PPO_SETTINGS = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 3e-3}
# The policy of PPO, or None for SlatePlanner; and the discount.
AGENTS = {
    "SlatePlanner": (None, 0.999),
    "SlatePlanner, γ = 0": (None, 0.0),
    "PPO, γ = 0": ("SlatePolicy", 0.0),
    "PPO, γ = 0.99": ("SlatePolicy", 0.99),
    "Stock PPO": ("MultiInputPolicy", 0.0),
}
ORACLES = ("planner", "myopic")


def judge(model: Any, world: int) -> pd.DataFrame:
    """A model's welfare in each of the episodes that the benchmark plays at these seeds."""
    envs = gym.make_vec("PopularityBias-v0", len(EPISODES), scenario="trending", world_seed=world)
    observations, _ = envs.reset(seed=list(EPISODES))
    welfare = []
    for _ in range(envs.spec.max_episode_steps):
        observations, *_, infos = envs.step(model.predict(observations, deterministic=True)[0])
        welfare.append(infos["expected_utility"])
    return pd.DataFrame({"world": world, "seed": EPISODES, "welfare": np.mean(welfare, axis=0)})


def measure_agent(name: str, world: int) -> pd.DataFrame:
    """Train in one world. Judge there as training goes on, and at the end in the next world."""
    import torch
    from stable_baselines3 import PPO

    from agents.sb3 import PopularityBiasVecEnv, SlatePlanner, SlatePolicy

    torch.set_num_threads(1)
    policy, gamma = AGENTS[name]
    envs = PopularityBiasVecEnv(N_ENVS, scenario="trending", world_seed=world)
    if policy is None:
        model, steps = SlatePlanner(envs, gamma=gamma, seed=world), PLANNER_STEPS
    else:
        policy = SlatePolicy if policy == "SlatePolicy" else policy
        model, steps = PPO(policy, envs, gamma=gamma, seed=world, **PPO_SETTINGS), PPO_STEPS
    parts, judging = [], []

    def checkpoint(*_: Any) -> bool:
        # One step into a rollout, so after the update on all the steps before it.
        if (done := model.num_timesteps - N_ENVS) in steps:
            judging.append(-time.process_time())
            parts.append(judge(model, world).assign(steps=done))
            judging.append(time.process_time())
        return True

    start = time.process_time()
    model.learn(steps[-1], checkpoint)
    seconds = time.process_time() - start - sum(judging)
    unseen = WORLDS[(WORLDS.index(world) + 1) % len(WORLDS)]
    parts += [judge(model, each).assign(steps=model.num_timesteps) for each in (world, unseen)]
    return pd.concat(parts).assign(ranker=name, trained_on=world, cpu_seconds=round(seconds))


def measure_rankers(rankers: tuple[str, ...], world: int) -> pd.DataFrame:
    seeds = {"seeds": len(EPISODES), "first_seed": EPISODES[0], "world_seed": world}
    runs = benchmark(rankers, scenario="trending", progress=False, **seeds).runs
    return runs[["seed", "welfare", "ranker"]].assign(world=world, steps=0)


def measure(jobs: int) -> pd.DataFrame:
    work = [delayed(measure_agent)(*pair) for pair in itertools.product(AGENTS, WORLDS)]
    work += [delayed(measure_rankers)(ORACLES, world) for world in WORLDS]
    return pd.concat(Parallel(jobs)(work))


def against_myopic(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with `ratio`: 1 + the paired gain over `myopic`, as a share of its world's mean."""
    myopic = rows[rows["ranker"] == "myopic"].set_index(["world", "seed"])["welfare"]
    rows = rows.join(myopic.rename("myopic"), on=["world", "seed"])
    gain = rows["welfare"] - rows["myopic"]
    ratio = 1 + gain / rows["world"].map(myopic.groupby("world").mean())
    return rows.assign(
        ratio=ratio, at_home=rows["trained_on"].fillna(rows["world"]) == rows["world"]
    )


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = against_myopic(rows)
    cells = {}
    for name, own in rows[rows["ranker"] != "myopic"].groupby("ranker"):
        final = own[own["steps"] == own["steps"].max()]
        home, away = final[final["at_home"]], final[~final["at_home"]]
        training = "given the truth"
        if name in AGENTS:
            training = f"{number(own['steps'].max())} steps, {own['cpu_seconds'].mean():.0f} s"
        cells[name if name in AGENTS else f"`{name}`"] = {
            "Training": training,
            "Same world": paired_ratio(home["welfare"], home["myopic"]),
            "Next world": paired_ratio(away["welfare"], away["myopic"]) if len(away) else "",
            "order": home["welfare"].mean(),
        }
    ordered = pd.DataFrame.from_dict(cells, orient="index").sort_values("order", ascending=False)
    return ordered.drop(columns="order").rename_axis("Ranker")
