"""Vowpal Wabbit's conditional contextual bandit as a `Ranker`, beside built-in ones.

    pip install vowpalwabbit
    python examples/vowpal_wabbit.py --seeds 10

Vowpal Wabbit fills one slot after another, and learns which items get selected in each. The
defaults are the best of 14 settings on `confounded`, seeds 0 to 3: ε-greedy, explore-first, softmax
and SquareCB; learning rates from 0.001 to 0.05; with and without popularity features and counts.
"""

import argparse

import numpy as np
from vowpalwabbit import Workspace

import popbias_gym
from agents import Context, Problem, Ranker


class VowpalWabbitRanker(Ranker):
    """`--ccb_explore_adf`, with a cost of -1 for the selected slot and 0 for the others.

    Args:
        options: Vowpal Wabbit's flags for exploration and learning.
        features: The parts of the context that describe an item.
    """

    def __init__(
        self,
        options: str = "--epsilon 0.1 --learning_rate 0.005",
        features: tuple[str, ...] = ("quality_features",),
    ) -> None:
        super().__init__()
        self.options, self.features = options, features

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        seed = rng.integers(2**31)
        self.workspace = Workspace(f"--ccb_explore_adf --quiet --random_seed {seed} {self.options}")

    def rank(self, context: Context) -> list[int]:
        context = context._replace(selection_counts=np.log1p(context.selection_counts))
        table = np.column_stack([getattr(context, name) for name in self.features])
        line = "ccb action |item " + " ".join(f"{k}:%.4f" for k in range(table.shape[1]))
        self.lines = ["ccb shared |user all", *(line % tuple(row) for row in table.tolist())]
        slots = self.workspace.predict([*self.lines, *["ccb slot |"] * self.problem.slate_size])
        # Each slot's list of (item, probability) starts with the item that was drawn.
        self.drawn = [slot[0] for slot in slots]
        return [item for item, _ in self.drawn]

    def update(self, context: Context, slate: np.ndarray, selection: int | None) -> None:
        labels = [
            f"ccb slot {item}:{-int(item == selection)}:{probability} |"
            for item, probability in self.drawn
        ]
        self.workspace.learn([*self.lines, *labels])


def main() -> None:
    parser = argparse.ArgumentParser(description="Compare Vowpal Wabbit with the built-in rankers.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--horizon", type=int, default=10_000)
    arguments = parser.parse_args()
    results = popbias_gym.benchmark(
        {"vowpal-wabbit": VowpalWabbitRanker, **{n: n for n in ("dynamic-qp", "qp", "random")}},
        scenario="confounded",
        seeds=arguments.seeds,
        first_seed=1000,
        horizon=arguments.horizon,
    )
    columns = ["ranker", "regret", "regret_low", "regret_high", "click_rate"]
    print(results.summary[columns].round(2).to_string(index=False))


if __name__ == "__main__":
    main()
