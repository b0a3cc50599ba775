"""The state of a batch of episodes, which the single env and the vector env both run on."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._kernel import prefill
from popbias_gym._limits import MAX_INITIAL_COUNT
from popbias_gym.model.dynamics import N_OUTCOMES, RANKER, play_round
from popbias_gym.worlds.world import World

Start = tuple[FeatureArray, FloatArray]


class Simulator:
    """B independent episodes in one world, each with the quality ranker running alongside.

    The arrays are as `model.dynamics.play_round` describes them, and are updated in place.
    `flat_observed` holds flat views of both features and of the ranker's counts.
    """

    def __init__(self, world: World, n_episodes: int) -> None:
        self.world = world
        self._increment, self._extras = world.increments.tables(world.n_items)
        _checks.fits_in_memory("envs × n_items counts", 2 * n_episodes * self._increment.size)
        self.quality_features, self.popularity_features = world.users.empty_features(n_episodes)
        self.clocks = np.zeros((n_episodes, 2), np.int64)
        self.counts = np.zeros((2, n_episodes, world.n_items), np.float32)
        self.accumulated = np.zeros((2, n_episodes, *self._increment.shape))
        self.outcomes = np.zeros((n_episodes, N_OUTCOMES))
        self._bind()

    def _bind(self) -> None:
        """Look up once what every step needs. A copy must do so again, as views do not survive."""
        world, features = self.world, (self.quality_features, self.popularity_features)
        self.flat_observed = tuple(array.ravel() for array in (*features, self.counts[RANKER]))
        self._draw_users = world.users.bind(self.clocks, *features)
        self._play_round = prefill(
            play_round,
            self.clocks,
            *features,
            self.counts,
            self.accumulated,
            self.outcomes,
            *world._kernel_arguments,
            self._increment,
            self._extras,
            world.popularity_utility,
            world.skill_gain,
            float(world.skill_selections),
            last=np.zeros(0, np.int64),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | dict.fromkeys(("flat_observed", "_draw_users", "_play_round"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_checks.writable(state))
        self._bind()

    def start_from(self, options: Mapping[str, Any] | None) -> Start:
        """Check `reset`'s options and turn them into initial counts and summed increments."""
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"options={options!r} is not a dict")
        given = dict.fromkeys(("selection_counts", "popularity"), np.zeros(self.world.n_items))
        for name, value in (options or {}).items():
            _checks.one_of("reset option", name, given)
            given[name] = _checks.array(name, value, 1, 0)
            if len(given[name]) != self.world.n_items:
                raise ValueError(
                    f"{name} has {len(given[name])} values but n_items={self.world.n_items}; "
                    "give one for each item"
                )
        counts = given["selection_counts"]
        if (counts % 1).any() or counts.max() > MAX_INITIAL_COUNT:
            raise ValueError(f"selection_counts must be whole numbers up to {MAX_INITIAL_COUNT:,}")
        return counts.astype(np.float32), self.world.increments.earned(counts) + given["popularity"]

    def reset(self, episode: int, rng: np.random.Generator, start: Start) -> None:
        """Begin one episode anew. It takes one number from `rng`, which fixes all its draws."""
        self.clocks[episode] = rng.integers(2**63), 0
        self.counts[:, episode], self.accumulated[:, episode] = start
        one = slice(episode, episode + 1)
        self.world.users.draw(
            self.clocks[one], self.quality_features[one], self.popularity_features[one]
        )

    def step(self, slates: IntArray) -> None:
        """Play a round in every episode, fill `outcomes`, and bring on the next users.

        Args:
            slates: Shape (B·M,), from `_checks.item_ids`. Repeated items are repaired in place.
        """
        self._play_round(slates)
        self._draw_users()


def refuse_repeats(slate: IntArray) -> None:
    """Raise if one slate holds an item twice."""
    items = slate.tolist()
    if len(set(items)) < len(items):
        raise ValueError(
            f"action {items} repeats an item; show distinct items, or make the env with "
            'on_duplicate="repair"'
        )
