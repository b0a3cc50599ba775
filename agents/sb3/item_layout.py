"""What an observation holds for each item, for policies that treat all items alike."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.sb3.beliefs import POPULARITY_KEY
from popbias_gym import _checks
from popbias_gym._checks import FeatureArray
from popbias_gym.envs.observation import ENTRIES
from popbias_gym.envs.wrappers import COUNT_KEYS, FEATURE_KEYS, has_scaled_counts

_FEATURE_KEYS = (*FEATURE_KEYS, "item_features", POPULARITY_KEY)


def extra_keys(observation: Any) -> list[str]:
    """The keys of an observation, or of its space, that a `Dynamics` or a user's wrapper added."""
    return sorted(key for key in observation if key not in ENTRIES and key != POPULARITY_KEY)


class ItemLayout:
    """The keys of an env's observation that describe items and the user.

    An extra key whose size is a multiple of N describes the items. Any other is shared by them all.

    Args:
        reader: The name of the policy, for messages.
        extras: Whether extra keys are read; `ids` likewise for the user's id.

    Attributes:
        feature_keys: Those with features, in a fixed order; `count_keys` and `extra_keys` likewise.
        widths: The numbers that each of them holds for an item.
        shared_keys: Those of `extra_keys` that are the same for all items.
        bounds: The largest value of each of `feature_keys`.
        scaled: Whether the counts have passed through `ScaledCounts`.
        changes: Whether popularity fades or items leave.
        n_users: How many ids there are, or 0 if none is read.
    """

    def __init__(
        self,
        reader: str,
        observation_space: Any,
        action_space: spaces.Space[Any],
        *,
        extras: bool = True,
        ids: bool = True,
        actions: type[spaces.Space[Any]] = spaces.MultiDiscrete,
    ) -> None:
        boxes: Any = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {}
        if "selection_counts" not in boxes or not isinstance(action_space, actions):
            raise ValueError(
                f"{reader} needs the env's dict observations and {actions.__name__} actions; "
                'remove wrappers that change them, or use a stock algorithm with "MultiInputPolicy"'
            )
        if isinstance(action_space, spaces.MultiDiscrete):
            self.n_items, self.slate_size = int(action_space.nvec[0]), len(action_space.nvec)
        else:
            self.n_items, self.slate_size = _size(action_space), _size(boxes["slate"])
        if boxes["selection_counts"].shape != (self.n_items,):
            raise ValueError(
                f"{reader} reads one frame, and selection_counts has shape "
                f"{boxes['selection_counts'].shape} for {self.n_items} items; remove the wrapper "
                'that stacks frames, or use a stock algorithm with "MultiInputPolicy"'
            )
        self.reader = reader
        self.feature_keys = [key for key in _FEATURE_KEYS if key in boxes]
        self.count_keys = [key for key in COUNT_KEYS if key in boxes]
        self.extra_keys = extra_keys(boxes) if extras else []
        sizes = {k: _size(boxes[k]) for k in self.feature_keys + self.count_keys + self.extra_keys}
        self.shared_keys = [key for key in self.extra_keys if sizes[key] % self.n_items]
        self.widths = {
            key: size if key in self.shared_keys else size // self.n_items
            for key, size in sizes.items()
        }
        self.bounds = [float(boxes[key].high.max(initial=1e-9)) for key in self.feature_keys]
        self.scaled = has_scaled_counts(observation_space)
        self.changes = len(self.count_keys) > 1
        self.n_users = count_users(boxes["user"]) if ids and "user" in boxes else 0

    @property
    def keys(self) -> list[str]:
        """Those that are read."""
        return [*self.widths, "user"] if self.n_users else list(self.widths)

    def warn_of_earlier_release(self, unread: list[str]) -> None:
        """Name the keys, if any, that a saved model is too old to read."""
        if unread:
            warnings.warn(
                f"this {self.reader} is from an earlier release, and does not read "
                f"{', '.join(unread)}; train a new one to use that",
                stacklevel=1,
            )

    def warn_of_other_ids(self) -> None:
        warnings.warn(
            f"this {self.reader} learned the ids of another world's users and items, and goes "
            "without them here; train a new one to use ids",
            stacklevel=1,
        )

    def read(self, observation: Any, slate_size: int) -> tuple[dict[str, FeatureArray], bool]:
        """A batch of flat rows for `keys` and "available"; and whether a batch was given.

        The observation may have any number of items. If it has not those whose ids were learned,
        or no user, the batch has no "user".
        """
        keys = list(self.widths)
        if not isinstance(observation, Mapping) or not observation.keys() >= set(keys):
            raise ValueError(f"{self.reader} needs a dict observation with {', '.join(keys)}")
        if unread := [key for key in extra_keys(observation) if key not in self.widths]:
            warnings.warn(
                f"this {self.reader} did not learn from {', '.join(unread)}, and ignores that; "
                "train a new one in this env",
                stacklevel=1,
            )
        *leading, n_items = np.shape(observation["selection_counts"])
        _checks.slate_fits(slate_size, n_items)
        if self.n_users and n_items == self.n_items and "user" in observation:
            keys.append("user")
        elif self.n_users:
            self.warn_of_other_ids()
        size, batch = math.prod(leading), {}
        for key in (*keys, "available") if "available" in observation else keys:
            value, width = np.array(observation[key], np.float32), self.widths.get(key, 1)
            shared = key == "user" or key in self.shared_keys
            numbers = width if shared else n_items * width
            if value.size != size * numbers:
                raise ValueError(
                    f"{key} has shape {value.shape} for {n_items} items, but the policy was "
                    f"trained with {width} for {'all' if shared else 'each'}; use an env with "
                    "those features"
                )
            batch[key] = value.reshape(size, numbers)
        return batch, bool(leading)


def count_users(ids: Any) -> int:
    """From the space of "user", which `FloatBoxes` makes a Box."""
    return int(ids.high.max()) + 1 if isinstance(ids, spaces.Box) else int(ids.n)


def _size(space: spaces.Space[Any]) -> int:
    return math.prod(space.shape or ())
