"""What each round adds to items' popularity (paper, Assumption 2 and its footnote)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym.model.popularity import Extras
from popbias_gym.worlds.frozen import Frozen

Growth = Literal["linear", "log"]


@dataclass(frozen=True, eq=False)
class Increments(Frozen):
    """The increments α of a world. Each takes numbers, lists or arrays, none of them negative.

    Attributes:
        own: What an item gains from a selection of its own: a number, one for each item (N,), or
            one for each position at which the item is later shown, (M, 1) or (M, N).
        spillover: What every other item gains from it: a number, or `[selected, other]` (N, N).
        outside: What an item gains in every round, whatever is selected: a number or (N,).
        noise: Each item's gain in each round is scaled by a uniform draw on 1 ± noise.
        schedule: A factor on the gains of each round, (rounds,) or (rounds, N). The last holds on.
        growth: "linear", or "log" for own gains that sum to own × log(1 + selections).
    """

    own: Any
    spillover: Any = 0.0
    outside: Any = 0.0
    noise: float = 0.0
    schedule: Any = (1.0,)
    growth: str = "linear"

    def __post_init__(self) -> None:
        self._set(
            own=_checks.array("popularity_increment", self.own, (0, 1, 2), 0),
            spillover=_checks.array("spillover", self.spillover, (0, 2), 0),
            outside=_checks.array("outside_increment", self.outside, (0, 1), 0),
            noise=_checks.number("increment_noise", self.noise, 0, 1),
            schedule=_checks.array("increment_schedule", self.schedule, (1, 2), 0),
            growth=_checks.one_of("popularity_growth", self.growth, get_args(Growth)),
        )

    @property
    def smallest(self) -> float:
        """α_min, the least that a selection adds to its item; for "log", the first selection."""
        share = np.log(2) if self.growth == "log" else 1.0
        return float(self.own.min() * self.schedule.min() * (1 - self.noise) * share)

    @cached_property
    def follow_from_counts(self) -> bool:
        """Whether `earned` is the whole of an item's popularity."""
        timed = (self.schedule != 1).any()
        return not (self.spillover.any() or timed or self.noise or self.outside.any())

    def earned(self, counts: FloatArray) -> FloatArray:
        """The own increments that `counts` (N,) selections add up to, shape (1 or M, N)."""
        return np.atleast_2d(self.own) * (np.log1p(counts) if self.growth == "log" else counts)

    def check_sizes(self, n_items: int, slate_size: int) -> None:
        """Refuse arrays that do not fit a world of this size."""
        rounds = max(len(self.schedule), 1)
        by_position = [(slate_size, 1), (slate_size, n_items)]
        for name, value, shapes in (
            ("popularity_increment", self.own, [(), (n_items,), *by_position]),
            ("spillover", self.spillover, [(), (n_items, n_items)]),
            ("outside_increment", self.outside, [(), (n_items,)]),
            ("increment_schedule", self.schedule, [(rounds,), (rounds, n_items)]),
        ):
            if value.shape not in shapes:
                raise ValueError(
                    f"{name} has shape {value.shape}; with n_items={n_items} and "
                    f"slate_size={slate_size} it needs {' or '.join(map(str, shapes))}"
                )
        if self.own.ndim == 2:
            _checks.fits_in_memory("slate_size × n_items increments", slate_size * n_items)
        if self.spillover.any():
            _checks.fits_in_memory("spillover, n_items × n_items,", n_items**2)
        if self.spillover.ndim == 2 and self.spillover.diagonal().any():
            raise ValueError(
                "spillover has entries on its diagonal; an item's gain from its own selections "
                "belongs in popularity_increment"
            )

    def tables(self, n_items: int) -> tuple[FloatArray, Extras | None]:
        """The `increment` and `extras` that `model.popularity.grow` takes."""
        own = np.atleast_2d(self.own) * np.ones(n_items)
        spills, logarithmic = self.spillover.any(), self.growth == "log"
        if self.follow_from_counts and not logarithmic:
            return own, None
        spillover = self.spillover * (1 - np.eye(n_items)) if spills else np.zeros((0, 0))
        schedule = self.schedule.reshape(len(self.schedule), -1).copy()
        outside = self.outside * np.ones(n_items)
        return own, Extras(spillover, outside, schedule, self.noise, logarithmic)
