"""What an observation holds for each item, for policies that treat all items alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from agents.sb3.beliefs import POPULARITY_KEY
from popbias_gym import _checks
from popbias_gym._checks import FeatureArray
from popbias_gym.envs.wrappers import COUNT_KEYS, FEATURE_KEYS, has_scaled_counts

_FEATURE_KEYS = (*FEATURE_KEYS, "item_features", POPULARITY_KEY)


class ItemLayout:
    """The keys of an env's observation that describe items.

    Attributes:
        feature_keys: Those with features, in a fixed order; `count_keys` likewise.
        widths: The numbers that each of them holds for an item.
        bounds: The largest value of each of `feature_keys`.
        scaled: Whether the counts have passed through `ScaledCounts`.
        changes: Whether popularity fades or items leave.
    """

    def __init__(
        self, reader: str, observation_space: Any, action_space: spaces.Space[Any]
    ) -> None:
        boxes: Any = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {}
        if "selection_counts" not in boxes or not isinstance(action_space, spaces.MultiDiscrete):
            raise ValueError(
                f"{reader} needs the env's dict observations and MultiDiscrete slates; remove "
                'wrappers that change them, or use a stock algorithm with "MultiInputPolicy"'
            )
        n_items = int(action_space.nvec[0])
        if boxes["selection_counts"].shape != (n_items,):
            raise ValueError(
                f"{reader} reads one frame, and selection_counts has shape "
                f"{boxes['selection_counts'].shape} for {n_items} items; remove the wrapper that "
                'stacks frames, or use a stock algorithm with "MultiInputPolicy"'
            )
        self.reader, self.slate_size = reader, len(action_space.nvec)
        self.feature_keys = [key for key in _FEATURE_KEYS if key in boxes]
        self.count_keys = [key for key in COUNT_KEYS if key in boxes]
        keys = (*self.feature_keys, *self.count_keys)
        self.widths = {key: boxes[key].shape[0] // n_items for key in keys}
        self.bounds = [float(boxes[key].high.max(initial=1e-9)) for key in self.feature_keys]
        self.scaled = has_scaled_counts(observation_space)
        self.changes = len(self.count_keys) > 1

    def read(self, observation: Any, slate_size: int) -> tuple[dict[str, FeatureArray], bool]:
        """A batch of these keys and of "available", for any N; and whether a batch was given."""
        if not isinstance(observation, Mapping) or not self.widths.keys() <= observation.keys():
            raise ValueError(
                f"{self.reader} needs a dict observation with {', '.join(self.widths)}"
            )
        widths = {**self.widths, "available": 1} if "available" in observation else self.widths
        batch = {key: np.array(observation[key], np.float32, ndmin=2) for key in widths}
        size, n_items = len(batch["selection_counts"]), batch["selection_counts"].shape[-1]
        _checks.slate_fits(slate_size, n_items)
        for key, width in widths.items():
            if batch[key].shape != (size, n_items * width):
                raise ValueError(
                    f"{key} has shape {np.shape(observation[key])} for {n_items} items, but the "
                    f"policy was trained with {width} for each; use an env with those features"
                )
        return batch, np.ndim(observation["selection_counts"]) == 2
