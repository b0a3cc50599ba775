"""A policy for PPO and A2C that treats all items alike.

Saved models name this module, and do not hold the default layer sizes. Changing either needs a new
`_FORMAT` that still reads the old.
"""

from collections.abc import Mapping
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor

from agents.sb3.distribution import PlackettLuce
from agents.sb3.history import check_format
from agents.sb3.item_layout import ItemLayout
from agents.sb3.item_network import (
    EMBEDDING_SIZE,
    Batch,
    ItemNetwork,
    Layers,
    as_batch,
    available_items,
    forget_other_ids,
)

# Format 2 adds the inputs of a world where popularity fades or items leave, after those of 1.
# Format 3 adds the estimated popularity that `Beliefs` shows.
# Format 4 adds extra observations and ids, and leaves unavailable items out of the value.
_FORMAT = 4


class SlatePolicy(ActorCriticPolicy):
    """Scores every item with one network, and draws a slate of distinct items by Plackett-Luce.

    The network reads an item's features and counts, any extra observations, and embeddings of the
    user's and the item's id where the world shows ids. No other weight depends on the number or
    order of items, so `predict` takes any number of them. Available items always come first.

    Args:
        net_arch: Hidden layer sizes: a list, or a dict with one for "pi" and one for "vf".
        embedding_size: The numbers learned for each user and item; 0 reads no ids.
        kwargs: `activation_fn`, `optimizer_class` and `optimizer_kwargs`, as for any SB3 policy.
    """

    format: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        net_arch: Layers | None = None,
        *,
        embedding_size: int = EMBEDDING_SIZE,
        **kwargs: Any,
    ) -> None:
        self.layout = ItemLayout(
            "SlatePolicy", observation_space, action_space, ids=bool(embedding_size)
        )
        if kwargs.setdefault("features_extractor_class", CombinedExtractor) != CombinedExtractor:
            raise ValueError("features_extractor_class cannot take effect in SlatePolicy; drop it")
        self.slate_size, self.embedding_size = self.layout.slate_size, embedding_size
        net_arch = {"pi": [32], "vf": [32]} if net_arch is None else net_arch
        super().__init__(observation_space, action_space, lr_schedule, net_arch, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.register_buffer("format", torch.tensor(_FORMAT))
        self.network = ItemNetwork(
            self.layout, 1, self.net_arch, self.activation_fn, self.embedding_size
        )
        if self.ortho_init:
            self.apply(self.init_weights)
        self.network.start_level()
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)
        self.optimizer.register_load_state_dict_post_hook(forget_other_ids)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Slates, values and the slates' log-probabilities."""
        distribution, values = self.distribution_and_values(obs)
        slates = distribution.get_actions(deterministic)
        return slates, values, distribution.log_prob(slates)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, the log-probabilities of these slates, and an estimate of the entropy."""
        distribution, values = self.distribution_and_values(obs)
        return values, *distribution.log_prob_and_entropy(actions)

    def distribution_and_values(self, obs: Batch) -> tuple[PlackettLuce, Tensor]:
        inputs = self.network.inputs(obs)
        return self._distribution(inputs, obs), self._value(inputs, obs)

    def get_distribution(self, obs: Any) -> Any:
        return self._distribution(self.network.inputs(obs), obs)

    def predict_values(self, obs: Any) -> Tensor:
        return self._value(self.network.inputs(obs), obs)

    def obs_to_tensor(self, observation: Any) -> tuple[dict[str, Tensor], bool]:
        return as_batch(self, observation)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        found = int(state_dict.get("format", _FORMAT))
        check_format("SlatePolicy", found, _FORMAT)
        if found < 4:
            self._drop_extras_and_ids()
            state_dict = {
                key if key.startswith(("network.", "format")) else f"network.{key}": value
                for key, value in state_dict.items()
            }
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _drop_extras_and_ids(self) -> None:
        spaces = self.observation_space, self.action_space
        earlier = ItemLayout("SlatePolicy", *spaces, extras=False, ids=False)
        if unread := [key for key in self.layout.keys if key not in earlier.keys]:
            earlier.warn_of_earlier_release(unread)
            device, rate = self.device, self.optimizer.defaults["lr"]
            self.layout = earlier
            self._build(lambda _: rate)
            self.to(device)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "embedding_size": self.embedding_size}

    def _distribution(self, inputs: Tensor, obs: Batch) -> PlackettLuce:
        scores = self.network.scores(inputs)[..., 0]
        return PlackettLuce(scores, self.slate_size, available_items(obs))

    def _value(self, inputs: Tensor, obs: Batch) -> Tensor:
        return self.network.value(inputs, available_items(obs) if self.format >= 4 else None)
