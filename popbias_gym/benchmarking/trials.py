"""The trials of tuning, as its runs record them. Reading them needs no Optuna."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from popbias_gym.benchmarking.runs import Run, Tuned

# What tuning maximises. Regret would put settings in the same order.
OBJECTIVE = "welfare"


class Trial(NamedTuple):
    """One ranker's settings in one condition, with a run at each of tuning's seeds."""

    number: int
    runs: list[Run]

    @property
    def tuned(self) -> Tuned:
        assert self.runs[0].tuned is not None
        return self.runs[0].tuned

    @property
    def error(self) -> str:
        """Of its first run that failed; empty if none did."""
        return next((run.failure["error"] for run in self.runs if run.failure), "")

    def mean(self, metric: str = OBJECTIVE) -> float:
        """NaN if any run failed."""
        return float(np.mean([run.metrics.get(metric, np.nan) for run in self.runs]))


def finished_trials(
    runs: Iterable[Run], seeds: Sequence[int]
) -> dict[tuple[str, str], list[Trial]]:
    """The trials that have a run at each of `seeds`, in order, by condition and ranker."""
    found: dict[tuple[int, str, str], dict[int, Run]] = {}
    for run in runs:
        if run.trial is not None:
            found.setdefault((run.trial, run.condition, run.ranker), {})[run.seed] = run
    trials: dict[tuple[str, str], list[Trial]] = {}
    for (number, condition, ranker), own in sorted(found.items()):
        if own.keys() == set(seeds):
            trial = Trial(number, [own[seed] for seed in seeds])
            trials.setdefault((condition, ranker), []).append(trial)
    return trials


def best_trial(trials: Iterable[Trial]) -> Trial | None:
    """The one of highest mean welfare, and the earliest among equals; None if all failed."""
    return max((trial for trial in trials if not trial.error), key=Trial.mean, default=None)


def settings_text(trial: Trial) -> str:
    """Such as `factors=12, learning_rate=0.0314`."""
    parts = (
        f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value!r}"
        for name, value in trial.tuned["settings"].items()
    )
    return ", ".join(parts) or "the defaults"
