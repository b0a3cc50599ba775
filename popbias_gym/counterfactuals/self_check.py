"""Checks that the model can stand for the log: an imitation of its ranker must reproduce it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.counterfactuals.stage import compared_rounds
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.timeline import Timeline
from popbias_gym.model.inequality import gini

SELECTIONS, CONCENTRATION = "selections", "gini"

_PERIODS = 10
# The chance that a sound model is found at fault, over all periods and both statistics.
_FALSE_ALARMS = 0.02
# A large log finds any model at fault, so a miss must also be large enough to matter: as a share
# of the selections, and in Gini.
_LEAST_MISS = {SELECTIONS: 0.08, CONCENTRATION: 0.02}
# The same for items whose appeal depends on their position: a chance, and a deviation in log-odds.
_FALSE_PLACEMENTS, _LEAST_PLACEMENT = 0.001, 0.3
# An item is judged in a position where it was expected to have this many selections.
_LEAST_EXPECTED = 2.0


class SelfCheck:
    """Statistics of the log's periods. Each market's rounds are split into equal shares."""

    def __init__(self, timeline: Timeline) -> None:
        log, is_compared = timeline.log, compared_rounds(timeline.log)
        lengths = np.bincount(log.markets)[log.markets]
        progress = np.arange(log.n_rounds) - np.searchsorted(log.markets, log.markets)
        self._n_periods = min(_PERIODS, int(lengths[is_compared].max()))
        periods = progress * self._n_periods // lengths
        self._rounds = np.bincount(periods[is_compared], minlength=self._n_periods)
        self._periods, self._series = np.repeat(periods, log.sizes), timeline.series
        rows = np.repeat(is_compared, log.sizes)
        self._kept = np.unique(self._series[rows])
        self._logged = self.statistics(np.flatnonzero(log.is_selected & rows))

    def statistics(self, rows: IntArray) -> FloatArray:
        """Each period's selections, and the Gini of all those so far; shape (2, periods).

        Args:
            rows: The logged row of each selection.
        """
        periods, series = self._periods[rows], self._series[rows]
        size = self._series.max() + 1
        ginis = [
            gini(np.bincount(series[periods <= period], minlength=size)[self._kept])
            for period in range(self._n_periods)
        ]
        return np.array([np.bincount(periods, minlength=self._n_periods), ginis])

    def table(self, replays: Sequence[FloatArray]) -> pd.DataFrame:
        """`Answer.check`, from the `statistics` of each replay."""
        samples, logged = np.array(replays), self._logged
        # On the scale of roots, even small counts are nearly normal.
        roots, logged_roots = np.sqrt(samples), np.sqrt(logged)
        errors = roots.std(0, ddof=1) * np.sqrt(1 + 1 / len(samples))
        bound = special.stdtrit(len(samples) - 1, 1 - _FALSE_ALARMS / logged.size / 2)
        is_clear = np.abs(logged_roots - roots.mean(0)) > bound * errors
        mean, (low, high) = samples.mean(0), np.quantile(samples, [0.025, 0.975], axis=0)
        least = [
            _LEAST_MISS[SELECTIONS] * mean[0],
            np.full_like(mean[1], _LEAST_MISS[CONCENTRATION]),
        ]
        scale = np.array([self._rounds, np.ones(self._n_periods)])
        columns = {"logged": logged, "replayed": mean, "low": low, "high": high}
        return pd.DataFrame(
            {
                "statistic": np.repeat([SELECTIONS, CONCENTRATION], self._n_periods),
                "period": np.tile(np.arange(1, self._n_periods + 1), 2),
                **{name: (values / scale).ravel() for name, values in columns.items()},
                "differs": (is_clear & (np.abs(logged - mean) > least)).ravel(),
            }
        )


def check_caveats(table: pd.DataFrame) -> list[str]:
    """A sentence for each statistic that the replays miss, about its worst period."""
    subjects = {SELECTIONS: "selections a round", CONCENTRATION: "the Gini of selections"}
    caveats = []
    for statistic, rows in table[table.differs].groupby("statistic", sort=False):
        worst = rows.loc[(rows.logged - rows.replayed).abs().idxmax()]
        caveats.append(
            f"Replays of the logged slates do not reproduce {subjects[statistic]}: in period "
            f"{worst.period} of {table.period.max()} the log has {worst.logged:.3g} and the "
            f"replays {worst.replayed:.3g}. The model misses something, such as drift or another "
            "form of popularity, so the intervals may be too narrow."
        )
    return caveats


def placement_caveats(log: SlateLog, chances: FloatArray) -> list[str]:
    """Say so if items do better in some positions than their appeal and the position explain.

    Args:
        chances: The fitted chance that each row is selected.
    """
    placed: FlagArray = ~np.isnan(log.positions)
    items, places = log.items[placed], pd.factorize(log.positions[placed])[0]
    cells, keys = pd.factorize(items * (places.max(initial=0) + 1) + places)
    residuals = np.bincount(cells, (log.is_selected - chances)[placed], len(keys))
    variances = np.bincount(cells, (chances * (1 - chances))[placed], len(keys))
    kept = variances >= _LEAST_EXPECTED
    residuals, variances = residuals[kept], variances[kept]
    _, owners = np.unique(keys[kept] // (places.max(initial=0) + 1), return_inverse=True)
    if (freedom := len(owners) - owners.max(initial=-1) - 1) < 1:
        return []
    shares = variances / np.bincount(owners, variances)[owners]
    statistic = (
        (residuals - shares * np.bincount(owners, residuals)[owners]) ** 2 / variances
    ).sum()
    spread = np.sqrt(max(statistic - freedom, 0) / (variances @ (1 - shares)))
    if special.chdtrc(freedom, statistic) > _FALSE_PLACEMENTS or spread < _LEAST_PLACEMENT:
        return []
    return [
        "The model does not fit: each item does better in some positions than its appeal and the "
        f"position explain, with a standard deviation of {spread:.1f} in log-odds. Estimates for "
        "other slates may be far off, unless propensities correct them."
    ]
