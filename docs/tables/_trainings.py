"""Training a built-in agent as the suite does, and scoring it as its training goes on."""

import time
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np

from popbias_gym.ranking.trainers import load_trainer
from popbias_gym.suites.protocol import EPISODE_SEEDS, STEPS, WORLD_SEEDS

_SETTINGS = (
    *("n_envs", "n_steps", "n_epochs", "batch_size", "buffer_size", "learning_starts", "tau"),
    *("gradient_steps", "ent_coef", "exploration", "return_steps", "weight_cap", "train_freq"),
)


def judge(model: Any, keywords: dict[str, Any]) -> dict[str, float]:
    """A model's means over the episodes that the suite scores, played side by side for speed."""
    from gymnasium.spaces import Box

    from agents.sb3.vec_env import PopularityBiasVecEnv, VecScoreActions

    envs: Any = PopularityBiasVecEnv(len(EPISODE_SEEDS), comparator="none", **keywords)
    envs = VecScoreActions(envs) if isinstance(model.action_space, Box) else envs
    envs.seed(EPISODE_SEEDS[0])
    observations, problem, rounds = envs.reset(), envs.get_attr("problem")[0], []
    for _ in range(problem.horizon):
        observations, _, _, infos = envs.step(model.predict(observations, deterministic=True)[0])
        rounds += [(one["expected_utility"], one["position"] < problem.slate_size) for one in infos]
    return dict(zip(("welfare", "click_rate"), np.mean(rounds, axis=0).tolist(), strict=True))


def training(
    agent: str,
    keywords: dict[str, Any],
    gamma: float | None = None,
    steps: int = STEPS,
    checkpoints: Collection[int] = (),
) -> dict[str, float]:
    """One training's final means, its cost, and its `welfare_N` at each checkpoint of N steps."""
    from stable_baselines3.common.callbacks import BaseCallback

    row, due, judging = {}, sorted(checkpoints), []

    class Curve(BaseCallback):
        def _on_rollout_start(self) -> None:
            if due and self.model.num_timesteps >= due[0]:
                judging.append(-time.process_time())
                row[f"welfare_{due.pop(0)}"] = judge(self.model, keywords)["welfare"]
                judging.append(time.process_time())

        def _on_step(self) -> bool:
            return True

    train, seed = load_trainer(agent), WORLD_SEEDS.index(keywords["world_seed"])
    start = time.process_time()
    model = train(keywords, steps, seed, gamma=gamma, callback=Curve())
    seconds = round(time.process_time() - start - sum(judging))
    return {**judge(model, keywords), "gamma": model.gamma, "cpu_seconds": seconds, **row}


def settings_checksum(agent: str) -> str:
    """Of the budget, and of a model's numbers as its trainer sets them. Code is not covered."""
    train = load_trainer(agent)
    model = train.new_model({"scenario": "fatigue"}, STEPS, 0)
    rates = [model.lr_schedule(progress) for progress in (0, 1)]
    sizes = [tuple(weights.shape) for weights in model.policy.parameters()]
    own = [getattr(model, name, None) for name in _SETTINGS]
    described = STEPS, tuple(train.discounts), own, rates, sizes
    return f"{zlib.crc32(repr(described).encode()):08x}"
