"""Train PPO, then benchmark it beside the bandits on new episodes of the same world.

python examples/compare_ppo_with_bandits.py --out runs/ppo
tensorboard --logdir runs/ppo/tensorboard

The comparison favours PPO. It has trained beforehand with utility as its reward, while a bandit
starts each episode knowing nothing and sees selections alone.
"""

from train_ppo import arguments, train

import popbias_gym
from agents.sb3 import SB3Ranker

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="episodes for each ranker")
    parser.add_argument("--horizon", type=int, default=10_000)
    args = parser.parse_args()
    world = {"scenario": args.scenario, "world_seed": args.world_seed}
    logs = args.out / "tensorboard"

    ppo = SB3Ranker(train(args.steps, logs=logs, **world))
    results = popbias_gym.benchmark(
        {"ppo": ppo, "qp": "qp", "oblivious": "oblivious", "random": "random"},
        seeds=args.seeds,
        first_seed=1000,  # Training used the episodes of seeds 0 to 15.
        horizon=args.horizon,
        out=args.out / "benchmark",
        tensorboard=logs,
        **world,
    )
    table = results.summary.set_index("ranker")[["regret", "welfare", "click_rate", "gini"]]
    print(table.round(3), f"ppo was {ppo.note}", sep="\n")
    print(f"Report: {args.out / 'benchmark' / 'report.html'}")
