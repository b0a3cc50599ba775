"""The network that every agent's policy is built on.

Saved models hold neither the scaling of inputs nor the gains. Changing any of them needs a new
format of each policy that still reads the old.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from agents.sb3.item_layout import ItemLayout
from popbias_gym import _checks
from popbias_gym.envs.wrappers import LOG_MAX_COUNT

Batch = Mapping[str, Tensor]
Layers = list[int] | dict[str, list[int]]

EMBEDDING_SIZE = 8
# Brings the first tens of selections, over which popularity builds, to the size of a feature.
_COUNT_GAIN = 4.0
# Adam moves a weight by about the learning rate per update, while a decisive ranking needs scores
# many units apart. A linear term with this gain gets there in a few hundred updates.
_LINEAR_GAIN = 10.0
_EMBEDDING_GAIN = 4.0


class ItemNetwork(nn.Module):
    """Gives each item some scores, and the state a value, with the same weights for all items.

    An item's inputs are its features, the logarithms of its counts and of the extra observations,
    and, where ids are shown, the product of its own embedding and the user's. Its scores are a
    linear function of them plus a small perceptron. The value is a function of the mean, over the
    available items, of another perceptron.

    Args:
        n_scores: For each item.
        net_arch: Hidden layer sizes: a list, or a dict with "pi" for scores and "vf" for the value.
        embedding_size: For each user and item, if the layout has ids.
    """

    feature_bounds: Tensor

    def __init__(
        self,
        layout: ItemLayout,
        n_scores: int,
        net_arch: Layers,
        activation_fn: type[nn.Module],
        embedding_size: int,
    ) -> None:
        super().__init__()
        self.layout = layout
        pi, vf = (
            net_arch.get(k, []) if isinstance(net_arch, dict) else net_arch for k in ("pi", "vf")
        )
        _checks.whole_number("embedding_size", embedding_size, 0, 1_024)
        width = sum(layout.widths.values()) + (embedding_size if layout.n_users else 0)
        self.register_buffer("feature_bounds", torch.tensor(layout.bounds))
        self.scorer = nn.Sequential(*create_mlp(width, n_scores, pi, activation_fn))
        self.linear_scorer = nn.Linear(width, n_scores, bias=False)
        self.embedder = nn.Sequential(*create_mlp(width, 0, vf, activation_fn))
        self.value_head = nn.Sequential(
            *create_mlp(vf[-1] if vf else width, 1, vf[-1:], activation_fn)
        )
        if layout.n_users:
            # The last row is for an id that cannot be read.
            self.user_embedding = nn.Parameter(
                0.05 * torch.randn(layout.n_users + 1, embedding_size)
            )
            self.item_embedding = nn.Parameter(0.05 * torch.randn(layout.n_items, embedding_size))

    def start_level(self) -> None:
        """Give all items about the same scores, as training should start with."""
        BasePolicy.init_weights(self.scorer[-1], gain=0.01)
        nn.init.zeros_(self.linear_scorer.weight)

    def inputs(self, obs: Batch) -> Tensor:
        """Each item's, shape (batch, N, width)."""
        layout = self.layout
        features = [
            by_item(layout, obs, key) / bound
            for key, bound in zip(layout.feature_keys, self.feature_bounds, strict=True)
        ]
        counts = torch.stack([obs[key].float() for key in layout.count_keys], dim=2)
        if not layout.scaled:
            counts = signed_log(counts) / LOG_MAX_COUNT  # As `ScaledCounts` does.
        logs = {key: signed_log(obs[key].float()) for key in layout.extra_keys}
        extras = [by_item(layout, {**obs, **logs}, key) for key in logs]
        tastes = [self._tastes(obs)] if layout.n_users else []
        return torch.cat([*features, _COUNT_GAIN * counts, *extras, *tastes], dim=2)

    def scores(self, inputs: Tensor) -> Tensor:
        """Shape (batch, items, `n_scores`), for the inputs of all items or of some."""
        return self.scorer(inputs) + _LINEAR_GAIN * self.linear_scorer(inputs)

    def value(self, inputs: Tensor, available: Tensor | None) -> Tensor:
        """Shape (batch, 1), for the inputs of all items."""
        embeddings = self.embedder(inputs)
        if available is not None:
            embeddings = embeddings * available[..., None]
        return self.value_head(embeddings.mean(1))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """The other weights serve any numbers of users and items, so only embeddings are lost."""
        own = {prefix + name: weights for name, weights in self.named_parameters(recurse=False)}
        if any(len(state_dict.get(key, weights)) != len(weights) for key, weights in own.items()):
            self.layout.warn_of_other_ids()
            state_dict.update(own)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _tastes(self, obs: Batch) -> Tensor:
        if "user" not in obs:
            shape = *obs["selection_counts"].shape, self.item_embedding.shape[1]
            return self.item_embedding.new_zeros(shape)
        ids = obs["user"].flatten()
        known = (ids % 1 == 0) & (ids >= 0) & (ids < self.layout.n_users)
        if not known.all():
            warnings.warn(
                f"{self.layout.reader} met a user's id that is not among its "
                f"{self.layout.n_users}, and treats all such users alike; behind VecNormalize, "
                'leave "user" out of norm_obs_keys',
                stacklevel=1,
            )
        users = self.user_embedding[torch.where(known, ids, self.layout.n_users).long()]
        # With 1 added to each, the product also holds what is the user's or the item's alone.
        users, items = (1 + _EMBEDDING_GAIN * each for each in (users, self.item_embedding))
        return users[:, None] * items - 1


def forget_other_ids(optimizer: torch.optim.Optimizer) -> None:
    """A hook for after an optimizer is loaded: drops its moments of another world's embeddings."""
    for weights, state in list(optimizer.state.items()):
        if any(getattr(one, "ndim", 0) and one.shape != weights.shape for one in state.values()):
            del optimizer.state[weights]


def by_item(layout: ItemLayout, obs: Batch, key: str) -> Tensor:
    """One key of a batch, in the shape (batch, N, width)."""
    (size, n_items), width = obs["selection_counts"].shape, layout.widths[key]
    rows = 1 if key in layout.shared_keys else n_items
    return obs[key].float().reshape(size, rows, width).expand(-1, n_items, -1)


def signed_log(values: Tensor) -> Tensor:
    """Leaves small values as they are, and brings large ones of either sign within reach."""
    return values.sign() * values.abs().log1p()


def available_items(obs: Batch) -> Tensor | None:
    """Flags of shape (batch, N), or None where all items always are."""
    # A set flag stays above 0 behind VecNormalize, and a clear one does not.
    return obs["available"] > 0 if "available" in obs else None


def as_batch(policy: Any, observation: Any) -> tuple[dict[str, Tensor], bool]:
    """A policy's `obs_to_tensor`: tensors for any number of items, and whether it is a batch."""
    batch, is_batch = policy.layout.read(observation, policy.slate_size)
    return {k: torch.as_tensor(v, device=policy.device) for k, v in batch.items()}, is_batch
