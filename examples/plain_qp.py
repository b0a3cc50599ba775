"""The paper's Algorithm 1 in plain NumPy, to read and to change.

    python examples/plain_qp.py

It refits on all its rounds and tries every slate, so it suits small worlds with softmax choice.
`agents.QPRanker` is its fast twin. Both depart from the printed constants, and skip the projection
of line 6; docs/paper.md says why. Lines 3 and 8, the loop and the showing, are the caller's.
"""

import itertools

import numpy as np

import popbias_gym


class PlainQP(popbias_gym.Ranker):
    """ψ is θ and then φ. An item's row x is its quality features and then its popularity ones."""

    needs_features = True

    def __init__(self, env=None, *, exploration=0.7, penalty=20.0):
        super().__init__(env)
        self.exploration, self.penalty = exploration, penalty  # Line 1; the penalty is λ.

    def reset(self, problem, rng):
        super().reset(problem, rng)
        size = problem.n_quality_features + problem.n_popularity_features
        self.rows, self.positions = [], []  # Line 2: the history H
        self.design = self.penalty * np.eye(size)  # V
        self.tau_min = np.ceil(problem.popularity_cap / problem.min_increment - 1e-9)
        self.psi = np.zeros(size)
        items = range(problem.n_items)
        self.slates = np.array(list(itertools.permutations(items, problem.slate_size)))

    def rank(self, context):
        x = np.hstack([context.quality_features, context.popularity_features])  # Line 4
        self.psi = self.maximum_likelihood()  # Line 5
        quality = context.quality_features @ self.psi[: self.problem.n_quality_features]
        value = (quality[self.slates] * self.chances(x[self.slates], self.psi)).sum(1)
        squared_lengths = (x @ np.linalg.inv(self.design) * x).sum(1)
        bonus = self.exploration * np.sqrt(squared_lengths[self.slates].sum(1))
        return self.slates[np.argmax(value + bonus)]  # Line 7

    def update(self, context, slate, selection):
        if (context.selection_counts[slate] >= self.tau_min).all():  # Line 9
            x = np.hstack([context.quality_features, context.popularity_features])[slate]
            self.rows.append(x)  # Line 10
            self.positions.append(slate == selection)
            self.design += x.T @ x  # Line 11

    def chances(self, rows, psi):
        """Eq. 1 at saturation: each position's chance of selection, for slates' rows (S, M, d)."""
        weights = np.exp(rows @ psi + self.problem.rank_bias + self.problem.intercept)
        return weights / (1 + weights.sum(1, keepdims=True))

    def maximum_likelihood(self):
        """Maximise Eq. 2 by Newton's method, from the last round's estimate."""
        rows, selected, psi = np.array(self.rows), np.array(self.positions), self.psi
        for _ in range(20 if self.rows else 0):
            chances = self.chances(rows, psi)
            gradient = np.einsum("sm,smd->d", selected - chances, rows) - self.penalty * psi
            weighted = chances[..., None] * rows
            mean = weighted.sum(1)
            information = np.tensordot(weighted, rows, ([0, 1], [0, 1])) - mean.T @ mean
            step = np.linalg.solve(information + self.penalty * np.eye(len(psi)), gradient)
            psi = psi + step
            if step @ gradient < 1e-4:
                break
        return psi


if __name__ == "__main__":
    small: dict = {"scenario": "confounded", "n_items": 10, "n_features": 3, "horizon": 1_500}
    print(popbias_gym.benchmark([PlainQP, "qp", "random"], seeds=3, **small))
