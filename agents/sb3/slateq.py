"""SlateQ (Ie and others, IJCAI 2019; arXiv 1905.12767).

If a user selects at most one item, and the reward and the next state depend on that item alone,

    Q(s, slate) = Σ P(i | s, slate) · Q̄(s, i),

where i runs over the slate's items and "none". So one value for each item serves for all slates.
Saved models name this module, and do not hold the default layer sizes.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import LinearSchedule, polyak_update
from torch import Tensor, nn

from agents.sb3 import history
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
from agents.sb3.learned_choice import ChoiceHead, random_slates
from agents.sb3.replay import Transitions
from agents.sb3.replay_agent import ReplayAgent
from popbias_gym import _checks

FORMAT = 1


class SlateQPolicy(BasePolicy):
    """Shows the slate of highest Q, exactly, under the learned choice model.

    The network's value is Q̄(s, none). An item's two scores are its gain, Q̄(s, i) − Q̄(s, none),
    and its disposition, from which P follows.

    Args:
        choice: The kind of choice model. The effects of positions are learned.
        value_scale: A factor on the network's value, which grows as 1 / (1 − γ).
        net_arch: As for `SlatePolicy`, as is `embedding_size`.
    """

    format: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        choice: str = "softmax",
        value_scale: float = 1.0,
        net_arch: Layers | None = None,
        activation_fn: type[nn.Module] = nn.ReLU,
        embedding_size: int = EMBEDDING_SIZE,
    ) -> None:
        super().__init__(observation_space, action_space)
        self._options = {
            "choice": choice,
            "value_scale": value_scale,
            "net_arch": net_arch,
            "activation_fn": activation_fn,
            "embedding_size": embedding_size,
        }
        self.layout = ItemLayout(
            "SlateQ", observation_space, action_space, ids=bool(embedding_size)
        )
        self.slate_size, self.value_scale = self.layout.slate_size, value_scale
        self.register_buffer("format", torch.tensor(FORMAT))
        layers = {"pi": [32], "vf": [32]} if net_arch is None else net_arch
        self.network = ItemNetwork(self.layout, 2, layers, activation_fn, embedding_size)
        self.network.start_level()
        self.users = ChoiceHead(self.slate_size, choice)
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), fused=True)
        self.optimizer.register_load_state_dict_post_hook(forget_other_ids)
        self.target_network = copy.deepcopy(self.network).requires_grad_(False)

    def value_of_none(self, network: ItemNetwork, inputs: Tensor, obs: Batch) -> Tensor:
        """Q̄(s, none), shape (B,)."""
        return self.value_scale * network.value(inputs, available_items(obs))[:, 0]

    @torch.no_grad()
    def state_values(self, obs: Batch) -> Tensor:
        """The highest Q(s, slate) by the target network, shape (B,)."""
        network, available = self.target_network, available_items(obs)
        inputs = network.inputs(obs)
        gain, disposition = network.scores(inputs).unbind(2)
        slates = self.users.best_slates(gain, disposition, available)
        shown = slates >= 0 if available is None else available.gather(1, slates)
        chances = self.users.chances(disposition.gather(1, slates), shown)
        return self.value_of_none(network, inputs, obs) + (chances * gain.gather(1, slates)).sum(1)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        """The best slates. Exploring is part of `learn`, so `deterministic` changes nothing."""
        gain, disposition = self.network.scores(self.network.inputs(observation)).unbind(2)
        return self.users.best_slates(gain, disposition, available_items(observation))

    def set_training_mode(self, mode: bool) -> None:
        """No layer has modes, and visiting each would take a fifth of `predict`."""
        self.training = mode

    def obs_to_tensor(self, observation: Any) -> tuple[dict[str, Tensor], bool]:
        return as_batch(self, observation)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        spaces = {"observation_space": self.observation_space, "action_space": self.action_space}
        return {**spaces, "lr_schedule": self._dummy_schedule, **self._options}

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        history.check_format("SlateQ", int(state_dict.get("format", FORMAT)), FORMAT)
        return super().load_state_dict(state_dict, *args, **kwargs)


class SlateQ(ReplayAgent):
    """Learns each item's long-term value by Q-learning, and how users choose from selections.

    Args:
        env: An env or an SB3 vector env. Of its problem, only the kind of choice model is read.
        gamma: The discount from one state to the next, below 1.
        follow_users: Whether the next state is that user's next visit, rather than the next round.
            By default it is, wherever ids are shown.
        return_steps: Rewards that a target sums before it takes the target network's value. By
            default 1 where it follows users, and otherwise 20.
        exploration: The share of training's slates that are random, after `learning_starts`.
        learning_rate: A number or a schedule. By default it falls from 0.01 to 0.0005.
        buffer_size: Rounds to remember. Fewer are, if their observations would exceed 800 MB.
        tau: How far the target network moves to the learned one in a gradient step.
        policy_kwargs: `net_arch`, `activation_fn` and `embedding_size`, as for `SlatePolicy`.
        options: `learning_starts`, `train_freq`, `gradient_steps`, `batch_size`, `seed`,
            `tensorboard_log`, `verbose` and `device`, as for SB3's DQN.
    """

    policy: SlateQPolicy

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.9,
        follow_users: bool | None = None,
        return_steps: int | None = None,
        exploration: float = 0.1,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 100_000,
        tau: float = 0.05,
        policy_kwargs: dict[str, Any] | None = None,
        policy: type[SlateQPolicy] = SlateQPolicy,
        _init_setup_model: bool = True,
        **options: Any,
    ) -> None:
        self.exploration = _checks.number("exploration", exploration, 0, 1)
        defaults = {"learning_starts": 1_000, "train_freq": 4, "batch_size": 128, "device": "cpu"}
        super().__init__(
            policy,
            env,
            gamma=gamma,
            follow_users=follow_users,
            return_steps=return_steps,
            learning_rate=LinearSchedule(0.01, 5e-4, 1.0)
            if learning_rate is None
            else learning_rate,
            buffer_size=buffer_size,
            tau=_checks.number("tau", tau, 0, 1),
            **{**defaults, **options},
        )
        if _init_setup_model:
            known = {"choice": self._problem().choice, "value_scale": (1 - self.gamma) ** -0.5}
            self.policy_kwargs = {**known, **(policy_kwargs or {})}
            self._setup_model()

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        policy, obs = self.policy, batch.observations
        inputs = policy.network.inputs(obs)
        shown_inputs = inputs.take_along_dim(batch.slates[..., None], dim=1)
        gain, disposition = policy.network.scores(shown_inputs).unbind(2)

        # Q̄(s, i) ← r + γ · max over slates of Q(s′, slate), for the i that was selected.
        values = policy.value_of_none(policy.network, inputs, obs) + (gain * batch.selected).sum(1)
        targets = batch.returns
        if self.gamma:
            targets = targets + batch.discounts * policy.state_values(batch.later_observations)
        return {
            "value_loss": (batch.complete * (values - targets).square()).mean(),
            "choice_loss": policy.users.loss(disposition, batch.shown, batch.selected),
        }

    def _after_gradient_step(self) -> None:
        policy = self.policy
        polyak_update(policy.network.parameters(), policy.target_network.parameters(), self.tau)

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """ε-greedy slates, and no propensities."""
        obs, _ = self.policy.obs_to_tensor(self._last_obs)
        with torch.no_grad():
            best = self.policy._predict(obs)
        share = self.exploration if self.num_timesteps >= learning_starts else 1.0
        explores = torch.rand(n_envs, 1, device=self.device) < share
        slates = torch.where(explores, random_slates(obs, best.shape[1]), best).cpu().numpy()
        return slates, np.zeros(slates.shape)

    @classmethod
    def _wrote(cls, attributes: history.Attributes) -> bool:
        return issubclass(attributes["policy_class"], SlateQPolicy)
