"""Top-K REINFORCE (Chen and others, WSDM 2019; arXiv 1812.02353).

In K draws from a softmax π, item a appears with probability α = 1 − (1 − π(a))^K. If a slate's
return is the sum of its items', then from slates that a policy β logged, the gradient is

    Σ over items a of  π(a) / β(a) · K (1 − π(a))^(K − 1) · R(a) · ∇ log π(a),

where R is 0 for an item that was not selected.
"""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.common.utils import LinearSchedule
from torch import Tensor

from agents.sb3 import history
from agents.sb3.policy import SlatePolicy
from agents.sb3.replay import Transitions
from agents.sb3.replay_agent import ReplayAgent
from popbias_gym import _checks


def surrogate(log_pi: Tensor, log_beta: Tensor, returns: Tensor, cap: float) -> Tensor:
    """For each of B slates, a number whose gradient is the estimate above. Arguments are (B, K)."""
    size = log_pi.shape[1]
    with torch.no_grad():
        weight = (log_pi - log_beta).exp().clamp(max=cap)
        multiplier = size * (1 - log_pi.exp()) ** (size - 1)
    return (weight * multiplier * returns * log_pi).sum(1)


class TopKReinforce(ReplayAgent):
    """A policy gradient for `SlatePolicy`, on the returns of the items selected in recent rounds.

    Args:
        env: An env or an SB3 vector env.
        gamma: The discount from one state to the next, below 1.
        follow_users: Whether a trajectory is one user's visits, rather than an episode's rounds.
            By default it is, wherever ids are shown.
        return_steps: Rewards that a return sums before it takes the baseline's value. By default
            5 where it follows users, and otherwise 20.
        weight_cap: The most that π / β counts for.
        ent_coef: The weight of π's entropy, which keeps the policy exploring.
        learning_rate: A number or a schedule. By default it falls from 0.005 to 0.0005.
        buffer_size: Rounds to remember. Fewer are, if their observations would exceed 800 MB.
        options: `policy_kwargs`, `learning_starts`, `train_freq`, `gradient_steps`, `batch_size`,
            `seed`, `tensorboard_log`, `verbose` and `device`, as for SB3's DQN.
    """

    policy: SlatePolicy
    _VISITS_IN_RETURN = 5

    def __init__(
        self,
        env: Any,
        *,
        gamma: float = 0.9,
        follow_users: bool | None = None,
        return_steps: int | None = None,
        weight_cap: float = math.exp(3),
        ent_coef: float = 0.01,
        learning_rate: float | Schedule | None = None,
        buffer_size: int = 20_000,
        policy: type[SlatePolicy] = SlatePolicy,
        _init_setup_model: bool = True,
        **options: Any,
    ) -> None:
        self.weight_cap = _checks.number("weight_cap", weight_cap, 1)
        self.ent_coef = _checks.number("ent_coef", ent_coef, 0)
        defaults = {"learning_starts": 1_000, "train_freq": 4, "batch_size": 128, "device": "cpu"}
        super().__init__(
            policy,
            env,
            gamma=gamma,
            follow_users=follow_users,
            return_steps=return_steps,
            learning_rate=LinearSchedule(5e-3, 5e-4, 1.0)
            if learning_rate is None
            else learning_rate,
            buffer_size=buffer_size,
            **{**defaults, **options},
        )
        if _init_setup_model:
            self._problem()
            self.policy_kwargs = {"activation_fn": torch.nn.ReLU, **self.policy_kwargs}
            self._setup_model()

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        distribution, baseline = self.policy.distribution_and_values(batch.observations)
        log_pi, returns, scale = distribution.scores.log_softmax(1), batch.returns, self._scale
        if self.gamma:
            with torch.no_grad():
                later = scale * self.policy.predict_values(batch.later_observations)[:, 0]
            returns = returns + batch.discounts * later
        advantages = batch.complete * (returns - scale * baseline[:, 0])

        # Items that were selected together share the round's advantage.
        shares = batch.selected / batch.selected.sum(1, keepdim=True).clamp(min=1)
        credits = advantages.detach()[:, None] * shares
        own = log_pi.gather(1, batch.slates)
        return {
            "policy_loss": -surrogate(own, batch.log_propensities, credits, self.weight_cap).mean(),
            "value_loss": advantages.square().mean(),
            "entropy_loss": self.ent_coef * (log_pi.exp() * log_pi).sum(1).mean(),
        }

    @property
    def _scale(self) -> float:
        """A factor on the network's value, as returns grow with the discount."""
        return float((1 - self.gamma) ** -0.5)

    def _sample_action(
        self, learning_starts: int, action_noise: Any = None, n_envs: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slates drawn from π, and each item's log π, which is its log β when it is replayed."""
        with torch.no_grad():
            distribution = self.policy.get_distribution(
                self.policy.obs_to_tensor(self._last_obs)[0]
            )
        slates = distribution.sample()
        log_beta = distribution.scores.log_softmax(1).gather(1, slates)
        return slates.cpu().numpy(), log_beta.cpu().numpy()

    @classmethod
    def _wrote(cls, attributes: history.Attributes) -> bool:
        return "weight_cap" in attributes
