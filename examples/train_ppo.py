"""Train PPO with SlatePolicy, with a progress bar and TensorBoard logs, and save the model.

python examples/train_ppo.py --out runs/ppo
tensorboard --logdir runs/ppo
"""

import argparse
from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

from agents.sb3 import PopularityBiasVecEnv, SlatePolicy, WelfareCallback

N_ENVS = 16
# PPO finishes each rollout that it starts; these are the most whole ones within 100,000 steps.
STEPS = 48 * 2_048
# Short episodes, so that the policy meets items both before and after they become popular.
HORIZON = 2_000
SETTINGS: dict[str, Any] = {
    "n_steps": 128,
    "batch_size": 256,
    "n_epochs": 4,
    "learning_rate": 3e-3,
    # Users are independent and popularity moves slowly, so later rewards are mostly noise.
    "gamma": 0.0,
}


def train(
    steps: int, *, policy: Any = SlatePolicy, seed: int = 0, logs: Path | None = None, **env: Any
) -> PPO:
    """PPO, trained on the env that the keywords in `env` describe."""
    torch.set_num_threads(1)  # The networks are too small to gain from more.
    envs = VecMonitor(PopularityBiasVecEnv(N_ENVS, horizon=HORIZON, **env))
    model = PPO(policy, envs, seed=seed, tensorboard_log=str(logs) if logs else None, **SETTINGS)
    return model.learn(steps, callback=WelfareCallback(), progress_bar=True)


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenario", default="confounded")
    parser.add_argument("--world-seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of training")
    parser.add_argument("--out", type=Path, default=Path("runs/ppo"))
    return parser


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--reward", default="utility", help="utility, expected_utility or click")
    args = parser.parse_args()
    world = {"scenario": args.scenario, "world_seed": args.world_seed}
    model = train(args.steps, logs=args.out, reward=args.reward, **world)
    model.save(args.out / "model.zip")
    print(
        "Saved. To benchmark it on the world that it was trained on:\n"
        f"  popbias benchmark --scenario {args.scenario} --world-seed {args.world_seed} "
        f"--first-seed 1000 --rankers qp,random,sb3:{args.out / 'model.zip'}"
    )
