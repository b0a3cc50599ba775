"""The Plackett-Luce distribution over slates."""

import torch
from torch import Tensor


class PlackettLuce:
    """Fills each position in turn by a softmax over the scores of the items not yet placed.

    Args:
        scores: Shape (batch, N).
        slate_size: M.
    """

    def __init__(self, scores: Tensor, slate_size: int) -> None:
        self.scores, self.slate_size = scores, slate_size

    def mode(self) -> Tensor:
        """The most likely slates, shape (batch, M)."""
        return self.scores.topk(self.slate_size).indices

    def sample(self) -> Tensor:
        """Random slates, shape (batch, M): the top scores under Gumbel noise have this law."""
        noise = -torch.empty_like(self.scores).exponential_().log()
        return (self.scores + noise).topk(self.slate_size).indices

    def get_actions(self, deterministic: bool = False) -> Tensor:
        return self.mode() if deterministic else self.sample()

    def log_prob(self, slates: Tensor) -> Tensor:
        """The exact log-probability of each slate of distinct items, shape (batch,)."""
        return self.log_prob_and_entropy(slates)[0]

    def log_prob_and_entropy(self, slates: Tensor) -> tuple[Tensor, Tensor]:
        """Log-probabilities, and the entropies of each position given the slate's earlier items.

        The exact entropy is a sum over all slates. The second result, summed over positions, has it
        as its mean over sampled slates.
        """
        slates = slates.long()[..., None]
        shape = (len(slates), self.slate_size, self.scores.shape[1])
        placed = self.scores.new_zeros(shape).scatter_(2, slates, 1.0)
        taken = placed.cumsum(1) > placed
        log_chances = self.scores[:, None].masked_fill(taken, -torch.inf).log_softmax(2)
        entropy = -(log_chances.exp() * log_chances.masked_fill(taken, 0.0)).sum((1, 2))
        return log_chances.gather(2, slates).sum((1, 2)), entropy
