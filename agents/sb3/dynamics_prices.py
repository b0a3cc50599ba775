"""What a selection is worth later, through the extra observations and the available items.

The whole platform's return is too noisy to show what one creator or one topic adds. So its value is
learned as a sum over items, V(s) = Σ v(s, j), as in the hybrid reward architecture of van Seijen
and others (2017). Here v is item j's discounted share of the rewards: what its own selections earn
beyond an ordinary item's, and an equal part of the rest.

The price of a selection is the change in V that follows it. Features and counts are held still in
that change, as the next user is no consequence of it, and popularity has a price of its own.
"""

from collections.abc import Iterator
from typing import Any

import torch
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from agents.sb3.item_layout import ItemLayout, count_users
from agents.sb3.item_network import Batch, ItemNetwork, available_items
from agents.sb3.replay import SuccessorBuffer

# Old rounds show what items earned under an old policy.
_ROUNDS_KEPT = 40_000
# A target sums the rewards of about so many rounds, and of at least so many visits.
_RETURN_ROUNDS, _LEAST_VISITS = 100, 3
# The rounds for which an update works out targets, and those in each of its gradient steps.
_ROUNDS, _VALUE_BATCH, _PRICE_BATCH = 768, 32, 64
_LAYERS = {"pi": [32, 32], "vf": [32]}


def new_buffer(env: VecEnv, device: torch.device) -> SuccessorBuffer:
    """One in which, where ids are shown, the next state is that user's next visit."""
    observed: Any = env.observation_space
    slates: Any = env.action_space
    follows = "user" in observed.spaces
    return SuccessorBuffer(
        _ROUNDS_KEPT, observed, slates, device, env.num_envs, follow_users=follows
    )


class DynamicsPrices(nn.Module):
    """Each item's value v, and a network that learns the prices from it, for acting quickly."""

    def __init__(self, layout: ItemLayout) -> None:
        super().__init__()
        self.layout = layout
        self.values, self.prices = (ItemNetwork(layout, n, _LAYERS, nn.ReLU, 0) for n in (2, 1))
        self.values.start_level()
        self.prices.start_level()
        # So that prices are exactly 0 until they are trained.
        for weights in self.prices.scorer[-1].parameters():
            nn.init.zeros_(weights)

    def forward(self, obs: Batch) -> Tensor:
        """The prices, shape (B, N)."""
        return self.prices.scores(self.prices.inputs(obs))[..., 0]

    def losses(
        self, buffer: SuccessorBuffer, gamma: float, reward_scale: float, baseline: float
    ) -> Iterator[dict[str, Tensor]]:
        """Work out an update's targets, and then give a minibatch's losses at each `next`.

        Args:
            gamma: The discount for a round.
            reward_scale: The unit of the prices, and of `baseline`.
            baseline: The utility of an ordinary item, which any other could stand in for.
        """
        space: Any = buffer.observation_space
        between_visits = count_users(space["user"]) if buffer.follow_users else 1
        discount = gamma**between_visits
        # About what an item would earn, if all were alike.
        unit = 1 / ((1 - discount) * self.layout.n_items)
        with torch.no_grad():
            n_steps = max(_RETURN_ROUNDS // between_visits, _LEAST_VISITS)
            paths = buffer.transitions(_ROUNDS, discount, n_steps, baseline=baseline * reward_scale)
            later = paths.discounts[:, None] * self._item_values(paths.later_observations)
            returns = paths.returns / (reward_scale * unit) + later
            steps = buffer.transitions(_ROUNDS, discount, 1)
            now, after = steps.observations, steps.later_observations
            moved = {
                key: after[key] for key in (*self.layout.extra_keys, "available") if key in now
            }
            change = (self._item_values({**now, **moved}) - self._item_values(now)).sum(1)
            change *= discount * unit
            value_inputs, price_inputs = map(self.values.inputs, (paths.observations, now))
            present, offered = map(available_items, (paths.observations, now))
        while True:
            rows = torch.randint(_ROUNDS, (_VALUE_BATCH,))
            values = self._select(value_inputs[rows], _some(present, rows))
            value_loss = (paths.complete[rows, None] * (values - returns[rows]).square()).mean()

            rows = torch.randint(_ROUNDS, (_PRICE_BATCH,))
            inputs = price_inputs[rows]
            shown = inputs.take_along_dim(steps.slates[rows, :, None], dim=1)
            paid = (self.prices.scores(shown)[..., 0] * steps.selected[rows]).sum(1)
            drift = self.prices.value(inputs, _some(offered, rows))[:, 0]
            errors = steps.complete[rows] * (drift + paid - change[rows])
            yield {"item_value_loss": value_loss, "dynamics_price_loss": errors.square().mean()}

    def _item_values(self, obs: Batch) -> Tensor:
        return self._select(self.values.inputs(obs), available_items(obs))

    def _select(self, inputs: Tensor, available: Tensor | None) -> Tensor:
        """An item that is unavailable may yet come back, so it has a second output."""
        present, absent = self.values.scores(inputs).unbind(2)
        return present if available is None else torch.where(available, present, absent)


def _some(flags: Tensor | None, rows: Tensor) -> Tensor | None:
    return None if flags is None else flags[rows]
