"""Write a ranker, and compare it with built-in ones on the same users.

Run it with `python examples/custom_ranker.py`, or for a full report:

    popbias benchmark --rankers examples/custom_ranker.py:Perceptron,qp,popularity
"""

import numpy as np

import popbias_gym
from popbias_gym import Ranker


class Perceptron(Ranker):
    """Moves its weights towards the selected item, away from the others that were shown.

    It takes every selection for a sign of quality, so popularity misleads it.
    """

    def reset(self, problem, rng):
        self.weights = rng.normal(scale=0.01, size=problem.n_quality_features)

    def rank(self, context):
        scores = context.quality_features @ self.weights
        return np.argsort(-scores)[: self.problem.slate_size]

    def update(self, context, slate, selection):
        if selection is not None:
            features = context.quality_features
            self.weights += features[selection] - features[slate].mean(axis=0)


if __name__ == "__main__":
    results = popbias_gym.benchmark(
        [Perceptron, "qp", "popularity"], scenario="confounded", seeds=5, horizon=2_000
    )
    print(results, end="\n\n")
    for row in results.differences(baseline="Perceptron").itertuples():
        print(
            f"Regret of {row.ranker} minus Perceptron: {row.difference:+.0f} "
            f"(95% interval {row.low:+.0f} to {row.high:+.0f})"
        )
