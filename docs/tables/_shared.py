"""What several tables need: the public data sets, and cells of the form "mean ± margin"."""

import math
import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

import pandas as pd

from popbias_gym import Results
from popbias_gym.benchmarking.trials import best_trial, settings_text
from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.suites.scoring import scaled

FIRST_SEED = 1000
RATINGS = {
    "MovieTweetings": "movietweetings/ratings.dat",
    "MovieLens": "movielens-small/ratings.csv",
}


def data_file(relative: str) -> Path:
    """A file of the public data sets, which are not ours to redistribute."""
    path = Path(os.environ.get("POPBIAS_DATA", "."), relative)
    if not path.is_file():
        raise SystemExit(f"{path} is missing; set POPBIAS_DATA to the folder that holds {relative}")
    return path


def with_tuning(results: Results, metric: str) -> pd.DataFrame:
    """The runs, with the chosen `settings`, and `metric` in the `first` and the `best` trial."""
    rows = [
        (group.ranker, group.trials[0].mean(metric), best.mean(metric), settings_text(best))
        for group in results._groups()
        if (best := best_trial(group.trials))
    ]
    tuning = pd.DataFrame(rows, columns=["ranker", "first", "best", "settings"])
    return results.runs.merge(tuning, "left")


def number(value: float, decimals: int = 0) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")


def mean_and_margin(samples: Iterable[float], decimals: int = 0, *, bold: bool = False) -> str:
    """The mean, ± half its 95% interval if there is any spread."""
    mean, _, high = mean_interval(list(samples))
    if math.isnan(mean):
        return "failed"
    text = f"**{number(mean, decimals)}**" if bold else number(mean, decimals)
    return f"{text} ± {number(high - mean, decimals)}" if high > mean else text


def paired_ratio(samples: pd.Series, baseline: pd.Series, decimals: int = 2) -> str:
    """The ratio of two means over the same seeds, ± half its 95% interval by the delta method."""
    return mean_and_margin(scaled(samples, 0 * baseline, baseline).round(12), decimals)


def comparison(
    runs: pd.DataFrame,
    metric: str,
    *,
    by: str = "scenario",
    decimals: int = 0,
    best: Callable[[Iterable[float]], float] = min,
    given_truth: Collection[str] = (),
) -> pd.DataFrame:
    """A row for each value of `by` and a column for each ranker, in order of first appearance.

    The best mean of each row is bold, unless all are equal. Rankers `given_truth` do not compete.
    """
    cells = {}
    for label, rows in runs.groupby(by, sort=False):
        samples = dict(list(rows.groupby("ranker", sort=False)[metric]))
        rivals = {name: each for name, each in samples.items() if name not in given_truth}
        means = {name: each.mean() for name, each in rivals.items() if each.notna().all()}
        top = best(means.values()) if len(set(means.values())) > 1 else math.nan
        cells[label] = {
            f"`{name}`": mean_and_margin(each, decimals, bold=means.get(name) == top)
            for name, each in samples.items()
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis(by.capitalize())
