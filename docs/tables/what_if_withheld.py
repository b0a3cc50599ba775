"""`what_if` against the env, on logs that never show users what they have already selected."""

from collections.abc import Callable

import gymnasium as gym
import numpy as np
import pandas as pd

import agents
import popbias_gym
from docs.tables._shared import FIRST_SEED
from docs.tables.what_if_platforms import N_LOGS, estimates, table
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.parallel.job_map import map_jobs

__all__ = ["measure", "table"]

SIZES = {"n_items": 100, "n_users": 300, "horizon": 5_000}
LOGGERS = {
    "`random`": agents.RandomRanker,
    "`item-thompson`": agents.ItemThompsonRanker,
    "`ease`": agents.EASE,
    "`mf`": agents.MF,
}


def play(env: gym.Env, choose: Callable[[dict], np.ndarray], seed: int) -> pd.DataFrame:
    env = RecordSlates(env, features=False)
    observation, _ = env.reset(seed=seed)
    for _ in range(SIZES["horizon"]):
        observation, *_ = env.step(choose(observation))
    return env.log.drop(columns="prior_selections").astype({"item": int})


def click_rate(log: pd.DataFrame) -> float:
    return log.groupby("round").selected.max().mean()


def trial(job: tuple[str, int]) -> dict[str, object]:
    name, seed = job
    env = gym.make("PopularityBias-v0", scenario="returning", popularity_cap=0, **SIZES)
    world, logger = env.unwrapped.world, LOGGERS[name](env, seed=seed)
    log = play(env, lambda observation: logger.predict(observation)[0], seed)
    # A ranker can show only the items that are in the log.
    items, rng = np.unique(log.item), np.random.default_rng(seed)
    quality = np.mean([world.user_scores(user)[0][items] for user in range(world.n_users)], 0)

    def truth(scores: Callable[[], np.ndarray]) -> float:
        def choose(observation: dict) -> np.ndarray:
            available = observation["available"][items]
            return items[popbias_gym.top_available(scores(), world.slate_size, available)]

        return click_rate(play(env, choose, seed))

    truths = {"random": truth(lambda: rng.random(len(items))), "best": truth(lambda: quality)}
    row = {"log": name, "seed": seed, "logged": click_rate(log)}
    return row | estimates(log, quality, truths, seed)


def measure(jobs: int) -> pd.DataFrame:
    to_run = [(name, FIRST_SEED + index) for name in LOGGERS for index in range(N_LOGS)]
    return pd.DataFrame(map_jobs(trial, to_run, jobs=jobs, description="Logs"))
