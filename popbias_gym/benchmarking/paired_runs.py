"""A ranker's runs in one condition, and which of them its means may rest on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.benchmarking.folder.manifest import ConditionRecord, Manifest, TuningRecord
from popbias_gym.benchmarking.runs import Run
from popbias_gym.benchmarking.trials import Trial, finished_trials
from popbias_gym.reporting.intervals import Interval, mean_interval


class Group(NamedTuple):
    """One ranker in one condition.

    Attributes:
        runs: All that were played, in the order of the seeds.
        paired: The runs that its means rest on. It is empty if any run failed, since those that
            survive are no fair sample, and holds only seeds that the other rankers finished too.
        tuning: How the benchmark was tuned, if it was; `trials` holds this ranker's.
    """

    condition: str
    record: ConditionRecord
    ranker: str
    runs: list[Run]
    paired: list[Run]
    tuning: TuningRecord | None
    trials: list[Trial]

    @property
    def failed(self) -> list[Run]:
        return [run for run in self.runs if run.failure]

    @property
    def note(self) -> str:
        """What a reader of this ranker's results should know."""
        return " ".join(dict.fromkeys(part for run in self.runs for part in remarks(run)))

    @property
    def is_oracle(self) -> bool:
        """Whether the ranker was given the true parameters."""
        return any(run.true_parameters for run in self.runs)

    def values(self, metric: str) -> FloatArray:
        return np.array([run.metrics.get(metric, np.nan) for run in self.paired])

    def stacked(self, curve: str) -> FloatArray:
        """One of the runs' curves, with a row for each paired run."""
        return np.array([run.curve(curve) for run in self.paired])

    def minus(self, other: "Group", metric: str) -> Interval:
        """The mean difference from another ranker in the same condition, seed by seed."""
        both = self.paired and other.paired
        return mean_interval(self.values(metric) - other.values(metric) if both else [])

    @property
    def failure_notice(self) -> str | None:
        if not self.failed:
            return None
        return (
            f"ranker {self.ranker!r} failed in {len(self.failed)} of {len(self.runs)} runs on "
            f"{self.condition}, so it has no means there"
        )

    @property
    def metric_notices(self) -> list[str]:
        """A sentence for each of the user's metrics that failed, with its first error."""
        failed: dict[str, list[Run]] = {}
        for run in self.runs:
            for name in run.metric_failures:
                failed.setdefault(name, []).append(run)
        return [
            f"metric {name!r} failed in {len(runs)} of {len(self.runs)} runs of {self.ranker!r} on "
            f"{self.condition}, so it has no mean there; {failure_line(runs[0], name)}"
            for name, runs in failed.items()
        ]

    @property
    def tuning_notice(self) -> str | None:
        if not (failed := [trial for trial in self.trials if trial.error]):
            return None
        return (
            f"{len(failed)} of {len(self.trials)} trials of {self.ranker!r} on {self.condition} "
            f"failed; trial {failed[0].number}: {failed[0].error}"
        )

    @property
    def caveat_notice(self) -> str | None:
        caveat = next((run.caveat for run in self.runs if run.caveat), None)
        return caveat and f"ranker {self.ranker!r} {caveat}"

    @property
    def world_notice(self) -> str | None:
        elsewhere = [run for run in self.runs if run.is_in_another_world]
        if not elsewhere:
            return None
        return (
            f"ranker {self.ranker!r} was trained on world {elsewhere[0].trained_on}, but "
            f"{len(elsewhere)} of its {len(self.runs)} runs on {self.condition} met another. To "
            "evaluate it on its own world, give the scenario and keywords that it was trained with "
            "and fix world_seed= (--world-seed; the env's default is 0), or give world= (--world)"
        )


def grouped(manifest: Manifest, runs: list[Run]) -> dict[str, list[Group]]:
    """The groups of each condition, by its label, in the manifest's order."""
    by_key, groups = {run.key: run for run in runs}, {}
    trials = finished_trials(runs, manifest.tuning.seeds) if manifest.tuning else {}
    for condition, record in manifest.conditions.items():
        played = {
            ranker: [
                by_key[key]
                for seed in manifest.seeds
                if (key := (condition, ranker, seed)) in by_key
            ]
            for ranker in manifest.rankers_in(condition)
        }
        succeeded = [n for n, own in played.items() if own and not any(r.failure for r in own)]
        shared = set(manifest.seeds).intersection(*({r.seed for r in played[n]} for n in succeeded))
        groups[condition] = [
            Group(
                condition,
                record,
                name,
                own,
                [r for r in own if name in succeeded and r.seed in shared],
                manifest.tuning,
                trials.get((condition, name), []),
            )
            for name, own in played.items()
        ]
    return groups


def own_metrics(groups: Iterable[Group]) -> list[str]:
    """The names of the user's own metrics, and of the dynamics' measurements."""
    parts = (runs for g in groups for runs in (g.runs, *(trial.runs for trial in g.trials)))
    runs = (run for part in parts for run in part)
    return list(dict.fromkeys(name for run in runs for name in run.own_metrics))


def measurements(groups: Iterable[Group]) -> list[str]:
    """The names of what the dynamics measured."""
    runs = (run for group in groups for run in group.runs)
    return list(dict.fromkeys(name for run in runs for name in run.measurements))


def remarks(run: Run) -> list[str]:
    """Sentences that stand beside a run's results."""
    note = run.note.strip()
    parts = (
        "Given the true parameters." if run.true_parameters else "",
        note + ("." if note and note[-1] not in ".!?" else ""),
        f"It {run.caveat}." if run.caveat else "",
        "Evaluated on a world that it was not trained on." if run.is_in_another_world else "",
        run.tuned["note"] if run.tuned and not run.true_parameters else "",
    )
    return [part for part in parts if part]


def failure_line(run: Run, metric: str | None = None) -> str:
    """`seed 3, round 17: ValueError: ... (mine.py, line 9)`, of the ranker or of a `metric`."""
    failure = run.failure if metric is None else run.metric_failures[metric]
    assert failure is not None
    when = f"round {failure['round']}" if failure["round"] else "before round 1"
    place = f" ({failure['location']})" if failure["location"] else ""
    return f"seed {run.seed}, {'' if metric else f'{when}: '}{failure['error']}{place}"
