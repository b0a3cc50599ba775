"""A policy for PPO and A2C that treats all items alike.

Saved models name this module and hold neither the default layer sizes nor the scaling of inputs.
Changing any of them needs a new `_FORMAT` that still reads the old.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import CombinedExtractor, create_mlp
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.sb3.distribution import PlackettLuce
from popbias_gym import _checks
from popbias_gym.envs.wrappers import FEATURE_KEYS, LOG_MAX_COUNT, has_scaled_counts

_FORMAT = 1
# Brings the first tens of selections, over which popularity builds, to the size of a feature.
_COUNT_GAIN = 4.0
# Adam moves a weight by about the learning rate per update, while a decisive ranking needs scores
# many units apart. A linear term with this gain gets there in a few hundred updates.
_LINEAR_GAIN = 10.0


class SlatePolicy(ActorCriticPolicy):
    """Scores every item with one network, and draws a slate of distinct items by Plackett-Luce.

    An item's input is its features and the logarithm of its selection count. The value is computed
    from the mean of the items' embeddings. No weight depends on the number or order of items, and
    `predict` takes observations with any number of them.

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
        if not (
            isinstance(observation_space, spaces.Dict)
            and "selection_counts" in observation_space.spaces
            and isinstance(action_space, spaces.MultiDiscrete)
        ):
            raise ValueError(
                "SlatePolicy needs the env's dict observations and MultiDiscrete slates; remove "
                'wrappers that change them, or use "MultiInputPolicy"'
            )
        if kwargs.setdefault("features_extractor_class", CombinedExtractor) != CombinedExtractor:
            raise ValueError("features_extractor_class cannot take effect in SlatePolicy; drop it")
        self.slate_size = len(action_space.nvec)
        n_items = int(action_space.nvec[0])
        boxes: dict[str, Any] = observation_space.spaces
        self._widths = {key: boxes[key].shape[0] // n_items for key in FEATURE_KEYS if key in boxes}
        self._bounds = [float(boxes[key].high.max(initial=1e-9)) for key in self._widths]
        self._counts_are_scaled = has_scaled_counts(observation_space)
        net_arch = {"pi": [32], "vf": [32]} if net_arch is None else net_arch
        super().__init__(observation_space, action_space, lr_schedule, net_arch, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        layers = self.net_arch
        pi, vf = (layers.get(k, []) if isinstance(layers, dict) else layers for k in ("pi", "vf"))
        width = sum(self._widths.values()) + 1
        embedding = vf[-1] if vf else width
        self.register_buffer("format", torch.tensor(_FORMAT))
        self.register_buffer("feature_bounds", torch.tensor(self._bounds))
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
        distribution = self._distribution(items)
        slates = distribution.get_actions(deterministic)
        return slates, self._value(items), distribution.log_prob(slates)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Values, the log-probabilities of these slates, and an estimate of the entropy."""
        items = self._items(obs)
        return self._value(items), *self._distribution(items).log_prob_and_entropy(actions)

    def get_distribution(self, obs: Any) -> Any:
        return self._distribution(self._items(obs))

    def predict_values(self, obs: Any) -> Tensor:
        return self._value(self._items(obs))

    def obs_to_tensor(self, observation: Any) -> tuple[dict[str, Tensor], bool]:
        """A batch of tensors, for any number of items, and whether a batch was given."""
        keys = ("selection_counts", *self._widths)
        if not isinstance(observation, Mapping) or any(key not in observation for key in keys):
            raise ValueError(f"SlatePolicy needs a dict observation with {', '.join(keys)}")
        batch = {key: np.array(observation[key], np.float32, ndmin=2) for key in keys}
        size, n_items = batch["selection_counts"].shape
        _checks.slate_fits(self.slate_size, n_items)
        for key, width in self._widths.items():
            if batch[key].shape != (size, n_items * width):
                raise ValueError(
                    f"{key} has shape {np.shape(observation[key])} for {n_items} items, but the "
                    f"policy was trained with {width} for each; use an env with those features"
                )
        tensors = {key: torch.as_tensor(value, device=self.device) for key, value in batch.items()}
        return tensors, np.ndim(observation["selection_counts"]) == 2

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        found = int(state_dict.get("format", _FORMAT))
        if found > _FORMAT:
            raise ValueError(
                f"the model has SlatePolicy format {found}, newer than the {_FORMAT} that this "
                "release reads; upgrade popbias-gym"
            )
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _items(self, obs: Mapping[str, Tensor]) -> Tensor:
        """Each item's input, shape (batch, N, d_q + d_p + 1)."""
        counts = obs["selection_counts"].float()
        if not self._counts_are_scaled:
            # As `ScaledCounts` does, but odd, since VecNormalize makes counts negative.
            counts = counts.sign() * counts.abs().log1p() / LOG_MAX_COUNT
        features = [
            obs[key].float().reshape(*counts.shape, width) / bound
            for (key, width), bound in zip(self._widths.items(), self.feature_bounds, strict=True)
        ]
        return torch.cat([*features, _COUNT_GAIN * counts[..., None]], dim=2)

    def _distribution(self, items: Tensor) -> PlackettLuce:
        scores = self.scorer(items) + _LINEAR_GAIN * self.linear_scorer(items)
        return PlackettLuce(scores[..., 0], self.slate_size)

    def _value(self, items: Tensor) -> Tensor:
        return self.value_head(self.embedder(items).mean(1))
