"""What `SlatePlanner` learns, and how it acts on that.

Saved models name this module and hold neither the layer sizes, `count_leaders` nor the scaling of
counts. Changing any of them needs a new `FORMAT` that still reads the old.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn

from agents.planning.prices import count_leaders
from agents.sb3.dynamics_prices import DynamicsPrices
from agents.sb3.history import check_format
from agents.sb3.item_layout import ItemLayout
from agents.sb3.item_network import by_item, signed_log
from agents.sb3.learned_choice import ChoiceHead
from popbias_gym._checks import FeatureArray, IntArray
from popbias_gym.envs.wrappers import FEATURE_KEYS, LOG_MAX_COUNT

# Format 2 adds extra observations, and the prices of a dynamics.
FORMAT = 2
_HIDDEN = 64


class Items(NamedTuple):
    """A batch of B observations, item by item.

    Attributes:
        features: The user's quality features, popularity features and the logarithms of any extra
            observations, in that order; shape (B, N, d).
        counts: Recent selections, or all of them if popularity never fades, shape (B, N).
        typical: The average user's quality features, shape (B, N, d_q), or (B, N, 0) if not shown.
        available: Shape (B, N).
    """

    features: Tensor
    counts: Tensor
    typical: Tensor
    available: Tensor


def _encode(counts: Tensor) -> Tensor:
    """Two inputs of about unit size: one resolves the first selections, the other all scales."""
    return torch.stack([counts / (counts + 10) * 4 - 2, counts.log1p() - 2], dim=-1)


class UserModel(ChoiceHead):
    """An item's utility and disposition for a user, and how users choose among the items shown.

    Args:
        choice: The kind of choice model. The effects of positions are learned.
    """

    mean: Tensor
    spread: Tensor
    reward_scale: Tensor

    def __init__(self, width: int, slate_size: int, choice: str) -> None:
        super().__init__(slate_size, choice)
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))
        self.register_buffer("reward_scale", torch.tensor(1.0))
        self.linear = nn.Linear(width + 2, 2)
        self.hidden, self.output = nn.Linear(width + 2, _HIDDEN), nn.Linear(_HIDDEN, 2, bias=False)
        for weight in (self.linear.weight, self.output.weight):
            nn.init.zeros_(weight)

    def forward(self, features: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Utility, in units of `reward_scale`, and disposition; each in the shape of `counts`."""
        inputs = torch.cat([(features - self.mean) / self.spread, _encode(counts)], dim=-1)
        scores = self.linear(inputs) + self.output(self.hidden(inputs).relu())
        return scores[..., 0], scores[..., 1]


class PriceNetwork(nn.Module):
    """The prices of the leading items, from each one's mean utility and count and the others'."""

    def __init__(self, n_leaders: int) -> None:
        super().__init__()
        self.own, self.others = nn.Linear(4, _HIDDEN), nn.Linear(3 * n_leaders, _HIDDEN)
        self.head = nn.Sequential(
            nn.ReLU(), nn.Linear(_HIDDEN, _HIDDEN), nn.ReLU(), last := nn.Linear(_HIDDEN, 1)
        )
        for parameter in (*last.parameters(), self.others.weight):
            nn.init.zeros_(parameter)

    def forward(self, utility: Tensor, counts: Tensor) -> Tensor:
        """All three have shape (B, K), highest utility first. K may be below `n_leaders`."""
        size = utility.shape[1]
        leaders = torch.cat([utility[..., None], _encode(counts)], dim=2)
        rank = torch.arange(1, size + 1, device=counts.device).log().expand_as(counts)
        others = nn.functional.pad(leaders.flatten(1), (0, self.others.in_features - 3 * size))
        own = self.own(torch.cat([leaders, rank[..., None]], dim=2))
        return self.head(own + self.others(others)[:, None] / size**0.5)[..., 0]


class PlannerPolicy(BasePolicy):
    """Shows the best slate under the learned choice model, by learned utility plus price.

    Only the leaders, the items of highest utility for the average user, are given a price for
    their popularity. Every item has one for what a dynamics will make of its selection.

    Args:
        has_dynamics: Whether a dynamics may make availability depend on what is selected.
    """

    format: Tensor

    def __init__(
        self,
        observation_space: spaces.Space[Any],
        action_space: spaces.Space[Any],
        lr_schedule: Schedule,
        choice: str = "softmax",
        has_dynamics: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.register_buffer("format", torch.tensor(FORMAT))
        self.has_dynamics = has_dynamics
        self._build(choice, lr_schedule(1), reads_extras=True)

    def _build(self, choice: str, rate: float, *, reads_extras: bool) -> None:
        spaces: Any = self.observation_space, self.action_space
        self.layout = layout = ItemLayout("SlatePlanner", *spaces, extras=reads_extras, ids=False)
        self._feature_keys = [key for key in FEATURE_KEYS if layout.widths.get(key)]
        if "quality_features" not in self._feature_keys:
            raise ValueError(
                "SlatePlanner learns from items' quality features, which this env does not show; "
                'use observe="features" or "both", and no wrapper that hides them'
            )
        self.slate_size = layout.slate_size
        self.n_leaders = count_leaders(self.slate_size)
        width = sum(layout.widths[key] for key in self._feature_keys + layout.extra_keys)
        self.users = UserModel(width, self.slate_size, choice)
        self.pricer = PriceNetwork(self.n_leaders)
        has_state = layout.extra_keys or (self.has_dynamics and "available" in spaces[0].spaces)
        self.dynamics_pricer = DynamicsPrices(layout) if has_state else None
        self.optimizer = torch.optim.Adam(self.parameters(), rate, fused=True)

    def read(self, observation: Any) -> tuple[Items, bool]:
        """The items of an observation or a batch, with any N; and whether a batch was given."""
        arrays, is_batch = self.layout.read(observation, self.slate_size)
        return self._items(arrays), is_batch

    def _items(self, arrays: dict[str, FeatureArray]) -> Items:
        layout, counts = self.layout, self.counts(arrays)
        columns = [arrays[key].reshape(*counts.shape, -1) for key in self._feature_keys]
        if layout.extra_keys:
            batch = {key: torch.as_tensor(value) for key, value in arrays.items()}
            columns += [signed_log(by_item(layout, batch, k)).numpy() for k in layout.extra_keys]
        features = np.concatenate(columns, axis=2)
        if not (np.isfinite(features).all() and 0 <= counts.min() <= counts.max() < np.inf):
            raise ValueError(
                "the observation holds NaN, infinity or a count below 0; SlatePlanner needs the "
                "env's own observation, so remove wrappers that change it"
            )
        typical = arrays.get("item_features", features[..., :0])
        typical = typical.reshape(*counts.shape, layout.widths.get("item_features", 0))
        available = arrays.get("available", np.ones_like(counts)) > 0
        parts = features, counts, typical, available
        return Items(*(torch.as_tensor(part, device=self.device) for part in parts))

    def counts(self, batch: Mapping[str, Any]) -> FeatureArray:
        """The counts that popularity rests on."""
        counts = batch.get("recent_selections", batch["selection_counts"])
        return np.expm1(counts * LOG_MAX_COUNT) if self.layout.scaled else counts

    def leaders(self, typical: Tensor) -> tuple[Tensor, Tensor]:
        """The leaders' mean utilities and their ids, best first, each of shape (B, K)."""
        others = self.users.mean[typical.shape[2] :].expand(*typical.shape[:2], -1)
        utility, _ = self.users(torch.cat([typical, others], 2), torch.zeros_like(typical[..., 0]))
        return tuple(utility.topk(min(self.n_leaders, utility.shape[1])))

    def prices(self, items: Items) -> Tensor:
        """What one more selection of each item is worth later, in units of `reward_scale`."""
        prices = torch.zeros_like(items.counts)
        if not items.typical.shape[2]:
            return prices
        utility, ids = self.leaders(items.typical)
        return prices.scatter_(1, ids, self.pricer(utility, items.counts.gather(1, ids)))

    @torch.no_grad()
    def forward(self, observation: Any) -> tuple[IntArray, Items, bool]:
        """The best slates, shape (B, M), and what `read` gives."""
        arrays, is_batch = self.layout.read(observation, self.slate_size)
        items = self._items(arrays)
        utility, disposition = self.users(items.features, items.counts)
        worth = utility + self.prices(items)
        if self.dynamics_pricer:
            batch = {k: torch.as_tensor(v, device=self.device) for k, v in arrays.items()}
            worth += self.dynamics_pricer(batch)
        slates = self.users.best_slates(worth, disposition, items.available)
        return slates.cpu().numpy(), items, is_batch

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[IntArray, Any]:
        """The best slate. Exploring is part of `learn`, so `deterministic` changes nothing."""
        slates, _, is_batch = self(observation)
        return slates if is_batch else slates[0], state

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        arrays = {key: value.cpu().numpy() for key, value in observation.items()}
        return torch.as_tensor(self.predict(arrays)[0])

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "choice": self.users.choice,
            "has_dynamics": self.has_dynamics,
        }

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        found = int(state_dict.get("format", FORMAT))
        check_format("SlatePlanner", found, FORMAT)
        if found < 2 and self.layout.extra_keys:
            self.layout.warn_of_earlier_release(self.layout.extra_keys)
            device, rate = self.device, self.optimizer.defaults["lr"]
            self._build(self.users.choice, rate, reads_extras=False)
            self.to(device)
        return super().load_state_dict(state_dict, *args, **kwargs)
