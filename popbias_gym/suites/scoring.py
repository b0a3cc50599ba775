"""From welfare to scores, on which `random` has 0 and a task's best oracle 1."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray
from popbias_gym.reporting.intervals import Interval, mean_interval
from popbias_gym.suites.entries import ORACLE

MEAN = "mean"
NOT_MEASURED = "it has no stored runs there"


class Standing(NamedTuple):
    """A ranker's scores in one track.

    Attributes:
        marks: Any of "oracle", "tuned" and "pretrained".
        is_stored: Whether its runs came with the package.
        samples: For each task that it played, and for `MEAN`, a value for each world. Their mean
            is the score, and their spread gives its interval.
        welfare: The mean in each task that it played.
        notes: Why it did not play a task, or what limits it there.
    """

    ranker: str
    marks: tuple[str, ...]
    is_stored: bool
    samples: dict[str, FloatArray]
    welfare: dict[str, float]
    notes: dict[str, str]

    def score(self, task: str = MEAN) -> Interval:
        return mean_interval(self.samples.get(task, []))


def scaled(welfare: FloatArray, random: FloatArray, oracle: FloatArray) -> FloatArray:
    """A value for each world, whose mean is the ratio of mean gains over `random`.

    They are the ratio's linearisation (the delta method), so their t interval is the ratio's. A
    mean of each world's own ratio would be ruled by worlds in which the oracle gains little.
    """
    gain, most = welfare - random, oracle - random
    score = gain.mean() / most.mean()
    return score + (gain - score * most) / most.mean()


def standings(stored: pd.DataFrame, own: pd.DataFrame, tasks: Sequence[str]) -> list[Standing]:
    """Every ranker of one track, by falling mean. The arguments hold `Entry` rows of that track."""
    stored = stored[stored["task"].isin(tasks)]
    ends = {task: _ends(rows) for task, rows in stored.groupby("task")}
    built_in = list(_without_means(stored, ends, is_stored=True))
    floors = {task: min(_scores_on(task, built_in)) for task in tasks}
    found = [*_without_means(own, ends, is_stored=False), *built_in]
    for standing in found:
        _add_mean(standing, floors)
    shown = [one for one in found if one.welfare or not one.is_stored]
    return sorted(shown, key=lambda one: -np.nan_to_num(one.score().mean, nan=-np.inf))


def _ends(rows: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
    """The welfare of `random` and of the best oracle, in each of a task's worlds."""
    welfare = rows.pivot(index="seed", columns="ranker", values="welfare")
    best = welfare[rows.loc[rows["mark"] == ORACLE, "ranker"].unique()].mean().idxmax()
    return welfare["random"].to_numpy(), welfare[best].to_numpy()


def _without_means(
    entries: pd.DataFrame, ends: dict[str, tuple[FloatArray, FloatArray]], is_stored: bool
) -> Iterator[Standing]:
    for ranker, rows in entries.groupby("ranker", sort=False):
        marks = tuple(filter(None, rows["mark"].unique()))
        standing = Standing(str(ranker), marks, is_stored, {}, {}, {})
        for task, own in rows.sort_values("seed").groupby("task"):
            welfare = own["welfare"].to_numpy(float)
            if is_played := np.isfinite(welfare).all():
                standing.samples[task] = scaled(welfare, *ends[task])
                standing.welfare[task] = welfare.mean()
            notes = own["note"] if is_played else own["note"][np.isnan(welfare)]
            if note := next(filter(None, notes), ""):
                standing.notes[task] = note
        yield standing


def _scores_on(task: str, found: list[Standing]) -> list[float]:
    return [one.samples[task].mean() for one in found if task in one.samples]


def _add_mean(standing: Standing, floors: dict[str, float]) -> None:
    """A task that was not played counts as its lowest stored score, or the ranker's own lowest."""
    for task in floors.keys() - standing.samples.keys() - standing.notes.keys():
        standing.notes[task] = NOT_MEASURED
    if not standing.samples or NOT_MEASURED in standing.notes.values():
        return
    lowest = min(samples.mean() for samples in standing.samples.values())
    parts = (standing.samples.get(task, min(floor, lowest)) for task, floor in floors.items())
    standing.samples[MEAN] = np.asarray(sum(parts)) / len(floors)
