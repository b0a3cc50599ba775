"""A posterior predictive check: do replays of the logged slates look like the log over time?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from popbias_gym._checks import FlagArray, FloatArray
from popbias_gym.fitting.timeline import Timeline
from popbias_gym.model.inequality import gini

SELECTIONS, CONCENTRATION = "selections", "gini"

_PERIODS = 10
# The chance that a sound model is found at fault, over all periods and both statistics.
_FALSE_ALARMS = 0.02
# A large log finds any model at fault, so a miss must also be large enough to matter: as a share
# of the selections, and in Gini.
_LEAST_MISS = {SELECTIONS: 0.08, CONCENTRATION: 0.02}


class SelfCheck:
    """Statistics of the log's periods. Each market's rounds are split into equal shares."""

    def __init__(self, timeline: Timeline) -> None:
        log = timeline.log
        lengths = np.bincount(log.markets)[log.markets]
        progress = np.arange(log.n_rounds) - np.searchsorted(log.markets, log.markets)
        self._n_periods = min(_PERIODS, int(lengths.max()))
        periods = progress * self._n_periods // lengths
        self._rounds = np.bincount(periods, minlength=self._n_periods)
        self._periods, self._series = np.repeat(periods, log.sizes), timeline.series
        self._logged = self.statistics(log.is_selected)

    def statistics(self, selected: FlagArray) -> FloatArray:
        """Each period's selections, and the Gini of all those so far; shape (2, periods)."""
        periods, series = self._periods[selected], self._series[selected]
        size = self._series.max() + 1
        ginis = [
            gini(np.bincount(series[periods <= period], minlength=size))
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
