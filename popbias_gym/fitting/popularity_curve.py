"""The fitted popularity against the count: its band, the data beside it, and its plain size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.popularity_search import Estimate
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.profile_likelihood import Z, curve_intervals
from popbias_gym.fitting.timeline import Timeline

# A popular item has a count at this quantile of the rows that show one.
_POPULAR = 0.9
_POINTS, _BINS = 101, 12


class PopularityCurve(NamedTuple):
    """Popularity in log-odds, against that of the least count, at the fitted half-life.

    Attributes:
        counts: Rising, shape (points,).
        band: The estimate and its 95% interval at each, shape (points, 3).
        bins: For groups of rows with like counts, their mean count, the popularity that their
            selections imply, and its 95% margin; shape (bins, 3).
        popular: The count of a popular item.
        chance: The mean chance of selection at the least count.
        is_faded: Whether counts fade.
    """

    counts: FloatArray
    band: FloatArray
    bins: FloatArray
    popular: float
    chance: float
    is_faded: bool

    @classmethod
    def of(
        cls, timeline: Timeline, model: Model, estimates: Sequence[Estimate]
    ) -> "PopularityCurve":
        """The first of `estimates` is the `model`'s; the band spans them all."""
        log, counts = timeline.log, timeline.counts(model.half_life)
        shown = counts[np.repeat(log.shows_counts, log.sizes)]
        grid = np.linspace(counts.min(), np.quantile(shown, 0.995), _POINTS)
        grown = np.log1p(grid) if model.growth == "log" else grid
        log_odds = model.design.log_odds(log, *model.dispositions(timeline))
        popularity = model.popularity(timeline) - model.popularity_at(grid[0], model.cap)
        chances = special.expit(log_odds)

        edges = np.unique(np.quantile(shown, np.linspace(0, 1, _BINS + 1)[:-1] ** 1.5))
        _, groups = np.unique(np.searchsorted(edges, counts), return_inverse=True)
        weights = chances * (1 - chances)
        sizes, masses = np.bincount(groups), np.bincount(groups, weights)
        implied = np.bincount(groups, weights * popularity + log.is_selected - chances) / masses
        bins = np.column_stack([np.bincount(groups, counts) / sizes, implied, Z / np.sqrt(masses)])
        return cls(
            grid,
            curve_intervals(estimates, grown),
            bins,
            float(np.quantile(shown, _POPULAR)),
            float(special.expit(log_odds - popularity).mean()),
            bool(np.isfinite(model.half_life)),
        )

    def effect(self) -> str:
        """How many more selections a popular item gets, as a clause."""
        at_popular = np.array([np.interp(self.popular, self.counts, each) for each in self.band.T])
        gain, low, high = special.expit(special.logit(self.chance) + at_popular) / self.chance - 1
        few = f"{self.counts[0]:,.0f}" if self.counts[0] >= 0.5 else "none"
        many = f"{self.popular:,.0f}" if self.popular >= 10 else f"{self.popular:.2g}"
        return (
            f"an item with a {'recent ' * self.is_faded}count of {many} is selected {gain:z,.0%} "
            f"more often than it would be with {few} (95% interval {low:z,.0%} to {high:z,.0%})"
        )
