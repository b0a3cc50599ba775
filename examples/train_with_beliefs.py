"""Train an agent in many worlds, so that it can rank from clicks alone in worlds it has not seen.

python examples/train_with_beliefs.py --out runs/beliefs
tensorboard --logdir runs/beliefs
"""

import argparse
from pathlib import Path

import torch
from stable_baselines3.common.vec_env import VecMonitor

from agents.sb3 import Beliefs, PopularityBiasVecEnv, SlatePlanner, WelfareCallback

N_ENVS, HORIZON = 16, 1_500
STEPS = 2 * N_ENVS * HORIZON
# Standard deviations of quality that a selection earns, for what it teaches.
BONUS = 1.0


def train(scenario: str, steps: int = STEPS, seed: int = 0, logs: Path | None = None):
    """SlatePlanner, trained behind Beliefs with a new world in each episode."""
    torch.set_num_threads(1)  # The networks are too small to gain from more.
    envs = PopularityBiasVecEnv(N_ENVS, scenario=scenario, horizon=HORIZON, resample_world=True)
    beliefs = Beliefs(VecMonitor(envs), bonus=BONUS)  # So logged returns leave out the bonus.
    model = SlatePlanner(beliefs, seed=seed, tensorboard_log=str(logs) if logs else None)
    return model.learn(steps, callback=WelfareCallback(), progress_bar=bool(logs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenario", default="trending")
    parser.add_argument("--steps", type=int, default=STEPS, help="steps of training")
    parser.add_argument("--out", type=Path, default=Path("runs/beliefs"))
    args = parser.parse_args()
    train(args.scenario, args.steps, logs=args.out).save(args.out / "model.zip")
    print(
        "Saved. To benchmark it on unseen worlds:\n"
        f"  popbias benchmark --scenario {args.scenario} --first-seed 1000 --seeds 20 "
        f"--rankers myopic,qp,sb3:{args.out / 'model.zip'}"
    )
