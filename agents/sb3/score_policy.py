"""SAC with a top-K policy, as GeMS and SARDINE (Deffayet and others, 2023 and 2024) compare with.

The actor gives a continuous vector, and the items that score highest against it are shown. Here
the vector has a coordinate for each item, and the wrapper `ScoreActions` shows the top K.
Saved models name this module, and do not hold the default layer sizes.
"""

from collections.abc import Mapping
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.common.torch_layers import CombinedExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import SACPolicy
from torch import Tensor, nn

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

FORMAT = 1
# The scale of scores over which the critic's gradient treats an item as partly shown.
_TEMPERATURE = 0.2
_LOG_STD_RANGE = -5.0, 1.0
_MAX_MEAN = 3.0


class ScoreActor(BasePolicy):
    """A Gaussian for each item's score, squashed to [−1, 1]."""

    def __init__(self, policy: "ScorePolicy") -> None:
        super().__init__(policy.observation_space, policy.action_space, squash_output=True)
        self.network = policy.new_network(2)

    def _distribution(self, obs: Batch) -> SquashedDiagGaussianDistribution:
        mean, log_std = self.network.scores(self.network.inputs(obs)).unbind(2)
        # Bounded smoothly, as tanh would round large means to equal scores.
        mean = mean / (1 + mean.abs() / _MAX_MEAN)
        distribution = SquashedDiagGaussianDistribution(mean.shape[1])
        return distribution.proba_distribution(mean, log_std.clamp(*_LOG_STD_RANGE))

    def action_log_prob(self, obs: Batch) -> tuple[Tensor, Tensor]:
        distribution = self._distribution(obs)
        scores = distribution.sample()
        return scores, distribution.log_prob(scores, distribution.gaussian_actions)

    def forward(self, obs: Any, deterministic: bool = False) -> Tensor:
        return self._distribution(obs).get_actions(deterministic)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)


class ScoreCritic(BaseModel):
    """Q(s, scores): the state's value, plus the mean worth of the K items that the scores show.

    That is a step function of the scores. So its gradient is taken from a softmax over them.
    """

    def __init__(self, policy: "ScorePolicy", n_critics: int) -> None:
        super().__init__(policy.observation_space, policy.action_space)
        self.slate_size = policy.slate_size
        self.networks: Any = nn.ModuleList(policy.new_network(1) for _ in range(n_critics))

    def forward(self, obs: Batch, actions: Tensor) -> tuple[Tensor, ...]:
        available = available_items(obs)
        scores = actions if available is None else actions.masked_fill(~available, -100.0)
        top = scores.topk(self.slate_size).indices
        weights = torch.zeros_like(scores).scatter_(1, top, 1 / self.slate_size)
        if actions.requires_grad:
            soft = (scores / _TEMPERATURE).softmax(1)
            weights = weights + soft - soft.detach()
        if available is not None:
            weights = weights * available
        values = []
        for network in self.networks:
            # The actor's step needs no gradient for the critic's own weights.
            with torch.set_grad_enabled(torch.is_grad_enabled() and not actions.requires_grad):
                inputs = network.inputs(obs)
                worth, value = network.scores(inputs)[..., 0], network.value(inputs, available)
            values.append(value + (weights * worth).sum(1, keepdim=True))
        return tuple(values)


class ScorePolicy(SACPolicy):
    """For SB3's `SAC`, behind `ScoreActions`. The actor and the critics treat all items alike.

    Args:
        net_arch: Hidden layer sizes: a list, or a dict with one for "pi", the items' scores, and
            one for "vf", the critics' value of the state.
        embedding_size: The numbers learned for each user and item; 0 reads no ids.
        kwargs: `activation_fn`, `n_critics`, `optimizer_class` and `optimizer_kwargs`, as for SAC.
    """

    format: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Box,
        lr_schedule: Schedule,
        net_arch: Layers | None = None,
        *,
        embedding_size: int = EMBEDDING_SIZE,
        **kwargs: Any,
    ) -> None:
        if not isinstance(action_space, spaces.Box):
            raise ValueError("ScorePolicy gives a score to each item; wrap the env in ScoreActions")
        for name in ("use_sde", "share_features_extractor"):
            if kwargs.get(name):
                raise ValueError(f"{name} cannot take effect in ScorePolicy; drop it")
        if kwargs.setdefault("features_extractor_class", CombinedExtractor) != CombinedExtractor:
            raise ValueError("features_extractor_class cannot take effect in ScorePolicy; drop it")
        self.layout = ItemLayout(
            "ScorePolicy",
            observation_space,
            action_space,
            ids=bool(embedding_size),
            actions=spaces.Box,
        )
        self.slate_size, self.embedding_size = self.layout.slate_size, embedding_size
        self.layers = {"pi": [32], "vf": [32]} if net_arch is None else net_arch
        super().__init__(observation_space, action_space, lr_schedule, [], **kwargs)
        self.register_buffer("format", torch.tensor(FORMAT))
        for part in (self.actor, self.critic):
            part.optimizer.register_load_state_dict_post_hook(forget_other_ids)

    def new_network(self, n_scores: int) -> ItemNetwork:
        network = ItemNetwork(
            self.layout, n_scores, self.layers, self.activation_fn, self.embedding_size
        )
        network.start_level()
        return network

    def make_actor(self, features_extractor: Any = None) -> Any:
        return ScoreActor(self)

    def make_critic(self, features_extractor: Any = None) -> Any:
        n_critics: Any = self.critic_kwargs["n_critics"]
        return ScoreCritic(self, n_critics)

    def set_training_mode(self, mode: bool) -> None:
        """No layer has modes, and visiting each would take a fifth of `predict`."""
        self.training = mode

    def obs_to_tensor(self, observation: Any) -> tuple[dict[str, Tensor], bool]:
        batch, is_batch = as_batch(self, observation)
        if (n_items := batch["selection_counts"].shape[1]) != self.layout.n_items:
            raise ValueError(
                f"ScorePolicy was trained to score {self.layout.n_items} items, not {n_items}; use "
                "an env with as many"
            )
        return batch, is_batch

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"net_arch": self.layers, "embedding_size": self.embedding_size}
        return {**super()._get_constructor_parameters(), **own}

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        check_format("ScorePolicy", int(state_dict.get("format", FORMAT)), FORMAT)
        return super().load_state_dict(state_dict, *args, **kwargs)
