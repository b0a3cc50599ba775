"""A policy for PPO and A2C that treats all items alike.

Saved models name this module and hold neither the default layer sizes nor the scaling of inputs.
Changing any of them needs a new `_FORMAT` that still reads the old.
"""

from collections.abc import Mapping
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, create_mlp
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.sb3.beliefs import POPULARITY_KEY
from agents.sb3.distribution import PlackettLuce
from agents.sb3.history import check_format
from agents.sb3.item_layout import ItemLayout
from popbias_gym.envs.wrappers import LOG_MAX_COUNT

# Format 2 adds the inputs of a world where popularity fades or items leave, after those of 1.
# Format 3 adds the estimated popularity that `Beliefs` shows.
_FORMAT = 3
# Brings the first tens of selections, over which popularity builds, to the size of a feature.
_COUNT_GAIN = 4.0
# Adam moves a weight by about the learning rate per update, while a decisive ranking needs scores
# many units apart. A linear term with this gain gets there in a few hundred updates.
_LINEAR_GAIN = 10.0


class SlatePolicy(ActorCriticPolicy):
    """Scores every item with one network, and draws a slate of distinct items by Plackett-Luce.

    An item's input is its features and the logarithm of its selection count, with its
    recent selections, its age and its features for the average user where the world shows those.
    The value is computed from the mean of the items' embeddings. No weight depends on the number
    or order of items, and `predict` takes observations with any number of them. Available items
    always come first.

    Args:
        net_arch: Hidden layer sizes: a list, or a dict with one for "pi" and one for "vf".
        kwargs: `activation_fn`, `optimizer_class` and `optimizer_kwargs`, as for any SB3 policy.
    """

    format: Tensor
    feature_bounds: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        net_arch: list[int] | dict[str, list[int]] | None = None,
        **kwargs: Any,
    ) -> None:
        self.layout = ItemLayout("SlatePolicy", observation_space, action_space)
        if kwargs.setdefault("features_extractor_class", CombinedExtractor) != CombinedExtractor:
            raise ValueError("features_extractor_class cannot take effect in SlatePolicy; drop it")
        self.slate_size = self.layout.slate_size
        net_arch = {"pi": [32], "vf": [32]} if net_arch is None else net_arch
        super().__init__(observation_space, action_space, lr_schedule, net_arch, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        layers = self.net_arch
        pi, vf = (layers.get(k, []) if isinstance(layers, dict) else layers for k in ("pi", "vf"))
        width = sum(self.layout.widths.values())
        embedding = vf[-1] if vf else width
        needed = 3 if POPULARITY_KEY in self.layout.widths else 2 if self.layout.changes else 1
        self.register_buffer("format", torch.tensor(needed))
        self.register_buffer("feature_bounds", torch.tensor(self.layout.bounds))
        self.scorer = nn.Sequential(*create_mlp(width, 1, pi, self.activation_fn))
        self.linear_scorer = nn.Linear(width, 1, bias=False)
        self.embedder = nn.Sequential(*create_mlp(width, 0, vf, self.activation_fn))
        self.value_head = nn.Sequential(*create_mlp(embedding, 1, vf[-1:], self.activation_fn))
        if self.ortho_init:
            self.apply(self.init_weights)
        # Equal scores, so that training starts from the uniform distribution.
        self.init_weights(self.scorer[-1], gain=0.01)
        nn.init.zeros_(self.linear_scorer.weight)
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Slates, values and the slates' log-probabilities."""
        items = self._items(obs)
        distribution = self._distribution(items, obs)
        slates = distribution.get_actions(deterministic)
        return slates, self._value(items), distribution.log_prob(slates)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, the log-probabilities of these slates, and an estimate of the entropy."""
        items = self._items(obs)
        return self._value(items), *self._distribution(items, obs).log_prob_and_entropy(actions)

    def get_distribution(self, obs: Any) -> Any:
        return self._distribution(self._items(obs), obs)

    def predict_values(self, obs: Any) -> Tensor:
        return self._value(self._items(obs))

    def obs_to_tensor(self, observation: Any) -> tuple[dict[str, Tensor], bool]:
        """A batch of tensors, for any number of items, and whether a batch was given."""
        batch, is_batch = self.layout.read(observation, self.slate_size)
        return {k: torch.as_tensor(v, device=self.device) for k, v in batch.items()}, is_batch

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        check_format("SlatePolicy", int(state_dict.get("format", _FORMAT)), _FORMAT)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _items(self, obs: Mapping[str, Tensor]) -> Tensor:
        """Each item's input, shape (batch, N, width)."""
        shape, layout = obs["selection_counts"].shape, self.layout
        features = [
            obs[key].float().reshape(*shape, layout.widths[key]) / bound
            for key, bound in zip(layout.feature_keys, self.feature_bounds, strict=True)
        ]
        counts = torch.stack([obs[key].float() for key in layout.count_keys], dim=2)
        if not layout.scaled:
            # As `ScaledCounts` does, but odd, since VecNormalize makes counts negative.
            counts = counts.sign() * counts.abs().log1p() / LOG_MAX_COUNT
        return torch.cat([*features, _COUNT_GAIN * counts], dim=2)

    def _distribution(self, items: Tensor, obs: Mapping[str, Tensor]) -> PlackettLuce:
        scores = self.scorer(items) + _LINEAR_GAIN * self.linear_scorer(items)
        # A set flag stays above 0 behind VecNormalize, and a clear one does not.
        available = obs["available"] > 0 if "available" in obs else None
        return PlackettLuce(scores[..., 0], self.slate_size, available)

    def _value(self, items: Tensor) -> Tensor:
        return self.value_head(self.embedder(items).mean(1))
