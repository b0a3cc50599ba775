"""What a benchmark found, as tables, plots and text."""

import copy
import itertools
from collections.abc import Collection, Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popbias_gym import _checks
from popbias_gym._files import PathLike
from popbias_gym.benchmarking import exported_tables
from popbias_gym.benchmarking.finding import finding, leading_metric
from popbias_gym.benchmarking.folder import resuming
from popbias_gym.benchmarking.folder.manifest import Manifest
from popbias_gym.benchmarking.metrics.columns import CURVES, GROUP_METRICS, METRICS
from popbias_gym.benchmarking.paired_runs import (
    Group,
    failure_line,
    grouped,
    measurements,
    own_metrics,
    remarks,
)
from popbias_gym.benchmarking.runs import Run
from popbias_gym.benchmarking.sweep_notices import click_rate_notices
from popbias_gym.benchmarking.trials import best_trial
from popbias_gym.parallel.job_map import process_count, workers_importing
from popbias_gym.reporting.intervals import interval_columns, mean_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Labels = str | Iterable[str]

TRIAL_COLUMNS = ("trial", "chosen", "settings")


class Results:
    """The outcome of `benchmark` or `sweep`, or of `Results.load`.

    Every table starts with the columns `scenario`, any swept keywords, and `ranker`.
    """

    def __init__(self, manifest: Manifest, runs: Iterable[Run]) -> None:
        self._manifest, self._by_condition = manifest, grouped(manifest, list(runs))
        self._keys = [*next(iter(manifest.conditions.values())).columns, "ranker"]
        self._metrics = list(dict.fromkeys([*METRICS, *own_metrics(self._groups())]))

    @classmethod
    def load(cls, folder: PathLike) -> "Results":
        """Read the `out` folder of a benchmark, finished or not."""
        return cls(*resuming.read_folder(Path(folder).expanduser()))

    @cached_property
    def runs(self) -> pd.DataFrame:
        """A row for each run. One that failed has an `error`, and NaN for every metric."""
        facts = ("seconds", "world", "true_parameters", "note", "error")
        rows = [
            {
                **labels,
                **dict.fromkeys(self._metrics, np.nan),
                **run.metrics,
                "seconds": run.seconds,
                "world": run.world,
                "true_parameters": run.true_parameters,
                "note": " ".join(remarks(run)),
                "error": _error(run),
            }
            for labels, _, run in self._each_run()
        ]
        return pd.DataFrame(rows, columns=[*self._keys, "seed", *self._metrics, *facts])

    @cached_property
    def summary(self) -> pd.DataFrame:
        """A row for each ranker and scenario: each metric's mean, and its 95% t interval.

        The interval's ends are in `regret_low`, `regret_high` and so on. `seeds` counts those
        behind the means, which are the same for all rankers. A ranker with `failed` runs has NaN.
        """
        rows = []
        for group in self._groups():
            row = {**_labels(group), "seeds": len(group.paired), "failed": len(group.failed)}
            for metric in self._metrics:
                interval = mean_interval(group.values(metric))
                row.update(zip(interval_columns(metric), interval, strict=True))
            rows.append({**row, "true_parameters": group.is_oracle, "note": group.note})
        return pd.DataFrame(rows)

    def differences(self, metric: str = "regret", *, baseline: str | None = None) -> pd.DataFrame:
        """`ranker` minus `baseline`, seed by seed: the mean `difference`, from `low` to `high`.

        Args:
            metric: A metric's column in `runs`.
            baseline: A ranker's label; by default, every ranker in turn.
        """
        _checks.one_of("metric", metric, self._metrics)
        if baseline is not None:
            _checks.one_of("baseline", baseline, self._manifest.rankers)
        rows = [
            (
                *_labels(group).values(),
                other.ranker,
                min(len(group.paired), len(other.paired)),
                *group.minus(other, metric),
            )
            for groups in self._by_condition.values()
            for group, other in itertools.permutations(groups, 2)
            if baseline in (None, other.ranker)
        ]
        columns = [*self._keys, "baseline", "seeds", "difference", "low", "high"]
        return pd.DataFrame(rows, columns=columns)

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Up to 200 points of each run that finished, by `round`.

        `welfare`, `click_rate`, `repaired`, `arp` and `aplt` are means since the point before.
        The other metrics cover all rounds so far, and a dynamics' measurements are of the moment.
        """
        names = ("round", *CURVES, *measurements(self._groups()))
        parts = [
            {**labels, **{name: run.curve(name) for name in names}}
            for labels, _, run in self._each_run()
            if not run.failure
        ]
        return self._stack(parts, names)

    @cached_property
    def selections(self) -> pd.DataFrame:
        """Each `item` of each finished run: its `label`, `quality`, `selections` and `exposure`."""
        parts = []
        for labels, group, run in self._each_run():
            if not run.failure:
                items, named = np.arange(len(run.items["quality"])), group.record.item_labels or []
                names = [*named, *items[len(named) :].astype(str).tolist()]
                parts.append({**labels, "item": items, "label": names, **run.items})
        return self._stack(parts, ("item", "label", "quality", "selections", "exposure"))

    @cached_property
    def user_groups(self) -> pd.DataFrame:
        """Each run's metrics apart for each `group`: niche, middle and mainstream users.

        `users` and `rounds` give the group's size. A world of endless users has no rows.
        """
        rows = [
            {**labels, "group": name, **values}
            for labels, _, run in self._each_run()
            for name, values in run.user_groups.items()
        ]
        return pd.DataFrame(rows, columns=[*self._keys, "seed", "group", *GROUP_METRICS])

    @cached_property
    def failures(self) -> pd.DataFrame:
        """Each failed run: its `round` (from 1; 0 before the first), `error` and `traceback`.

        A metric of the user's own that failed has a row too, with the last round.
        """
        rows = [
            {**labels, **failure}
            for labels, _, run in self._each_run()
            for failure in filter(None, [run.failure, *run.metric_failures.values()])
        ]
        return pd.DataFrame(rows, columns=[*self._keys, "seed", "round", "error", "traceback"])

    @cached_property
    def tuning(self) -> pd.DataFrame:
        """A row for each `trial`: its `settings`, whether it was `chosen`, and each metric's mean.

        Trial 0 has the ranker's defaults, and so no settings. The means are over tuning's own
        seeds, and flatter the chosen trial. One that failed has an `error`.
        """
        rows = []
        for group in self._groups():
            best = best_trial(group.trials)
            rows += [
                {
                    **_labels(group),
                    "trial": trial.number,
                    "chosen": trial is best,
                    "settings": dict(trial.tuned["settings"]),
                    **{metric: trial.mean(metric) for metric in self._metrics},
                    "seconds": sum(run.seconds for run in trial.runs),
                    "error": trial.error,
                }
                for trial in group.trials
            ]
        columns = [*self._keys, *TRIAL_COLUMNS, *self._metrics, "seconds", "error"]
        return pd.DataFrame(rows, columns=list(dict.fromkeys(columns)))

    @property
    def findings(self) -> dict[str, str]:
        """For each scenario or swept setting: who leads, by how much, and whether that is clear."""
        return {label: finding(groups) for label, groups in self._by_condition.items()}

    @property
    def notices(self) -> list[str]:
        """What to know before trusting the tables, such as failures and missing runs."""
        groups = self._groups()
        found = [f"{g.failure_notice}; {failure_line(g.failed[0])}" for g in groups if g.failed]
        found += [notice for group in groups for notice in group.metric_notices]
        found += filter(None, (n for g in groups for n in (g.tuning_notice, g.world_notice)))
        found += filter(None, dict.fromkeys(group.caveat_notice for group in groups))
        found += click_rate_notices(groups)
        played, planned = len(list(self._each_run())), len(self._manifest.run_keys())
        if played < planned:
            found.append(
                f"only {played:,} of {planned:,} runs have been played; means rest on the seeds "
                "that all rankers finished"
            )
        return found

    @property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The env keywords of each scenario or swept setting, by its label."""
        conditions = copy.deepcopy(self._manifest.conditions)
        return {
            label: {**condition.inputs, **condition.settings}
            for label, condition in conditions.items()
        }

    @property
    def seeds(self) -> list[int]:
        """The seeds that were asked for."""
        return list(self._manifest.seeds)

    @property
    def versions(self) -> dict[str, str]:
        """The versions of Python and the main packages; several, if runs differ in them."""
        found: dict[str, set[str]] = {}
        for versions in [run.versions for *_, run in self._each_run()] or [self._manifest.versions]:
            for package, version in versions.items():
                found.setdefault(package, set()).add(version)
        return {package: " and ".join(sorted(versions)) for package, versions in found.items()}

    def plot(
        self,
        kind: str | None = None,
        *,
        scenario: Labels | None = None,
        rankers: Labels | None = None,
        zoom: bool = True,
    ) -> "Figure":
        """Draw one of the report's plots, with a panel for each scenario.

        Args:
            kind: "regret", "welfare" or any other column of `curves`; or "tradeoff", "exposure",
                "popularity", "quality", "user_groups", "sweep" or "sweep:METRIC". By default, the
                curve of the metric that the table leads with.
            scenario: One label of `settings`, or several; by default all.
            rankers: The labels of those to draw; by default all.
            zoom: Fit the frame of regret and welfare to the leaders, and not to every ranker.
        """
        from popbias_gym.benchmarking import plots

        conditions = self._conditions(scenario, rankers)
        styles = plots.line_styles(self._groups())
        kind = leading_metric(conditions[0]) if kind is None else kind
        return plots.figure(kind, conditions, styles, zoom=_checks.flag("zoom", zoom))

    def to_markdown(
        self,
        metrics: Labels | None = None,
        *,
        scenario: Labels | None = None,
        rankers: Labels | None = None,
        all_intervals: bool = False,
    ) -> str:
        """The summary as a Markdown table for each scenario, with its notes.

        A sweep gives one table of rankers × settings, unless `scenario` picks a single setting.

        Args:
            metrics: The columns of `runs` to show. By default they are the report's, or for a
                sweep the one that the report leads with.
            scenario: One label of `settings`, or several; by default all.
            rankers: The labels of those to show, in order; by default all.
            all_intervals: Give every metric its ± margin, and not only the first.
        """
        sheets = self._sheets(metrics, scenario, rankers, all_intervals)
        return "\n".join(map(exported_tables.markdown, sheets))

    def to_latex(
        self,
        metrics: Labels | None = None,
        *,
        scenario: Labels | None = None,
        rankers: Labels | None = None,
        all_intervals: bool = False,
    ) -> str:
        """The tables of `to_markdown` as LaTeX, which needs the package `booktabs`."""
        sheets = self._sheets(metrics, scenario, rankers, all_intervals)
        return "\n".join(map(exported_tables.latex, sheets))

    def write_report(self, path: PathLike, *, plots: PathLike | None = None, jobs: int = 1) -> None:
        """Write the findings, tables and plots as one self-contained HTML page.

        Args:
            path: The page's file.
            plots: A folder to write each of the page's plots into as well, as PDF.
            jobs: Local processes to draw the plots on.
        """
        with workers_importing("popbias_gym.benchmarking.benchmark_page", process_count(jobs)):
            from popbias_gym.benchmarking.benchmark_page import write_report

        write_report(path, self._conditions(), self.notices, self.seeds, self.versions, plots, jobs)

    def _repr_html_(self) -> str:
        from popbias_gym.benchmarking.benchmark_page import notebook_html

        return notebook_html(self._conditions(), self.notices)

    def __repr__(self) -> str:
        lead = leading_metric(self._groups())
        others = [name for name in ("regret", "welfare") if name != lead]
        shown = ["seeds", *interval_columns(lead), *others, "click_rate", "gini"]
        table = self.summary[[*self._keys, *shown, "coverage", *own_metrics(self._groups())]]
        notes = dict.fromkeys(f"{g.ranker}: {g.note}" for g in self._groups() if g.note)
        text = table.to_string(index=False, float_format="{:z.3f}".format)
        return "\n".join([text, *notes, *self.notices])

    def _conditions(
        self, scenario: Labels | None = None, rankers: Labels | None = None
    ) -> list[list[Group]]:
        conditions = [
            {group.ranker: group for group in self._by_condition[label]}
            for label in _chosen("scenario", scenario, self._by_condition)
        ]
        names = _chosen("ranker", rankers, self._manifest.rankers)
        chosen = [[groups[name] for name in names if name in groups] for groups in conditions]
        if not any(chosen):
            raise ValueError(f"none of the rankers {names} played {scenario!r}; choose others")
        return [groups for groups in chosen if groups]

    def _sheets(
        self,
        metrics: Labels | None,
        scenario: Labels | None,
        rankers: Labels | None,
        all_intervals: bool,
    ) -> list[exported_tables.Sheet]:
        names = None if metrics is None else _chosen("metric", metrics, self._metrics)
        conditions = self._conditions(scenario, rankers)
        if exported_tables.is_sweep(conditions):
            return [exported_tables.sweep_sheet(conditions, names, all_intervals)]
        return [exported_tables.condition_sheet(one, names, all_intervals) for one in conditions]

    def _groups(self) -> list[Group]:
        return [group for groups in self._by_condition.values() for group in groups]

    def _each_run(self) -> Iterator[tuple[dict[str, Any], Group, Run]]:
        for group in self._groups():
            for run in group.runs:
                yield {**_labels(group), "seed": run.seed}, group, run

    def _stack(self, parts: list[dict[str, Any]], names: Iterable[str]) -> pd.DataFrame:
        if not parts:
            return pd.DataFrame(columns=[*self._keys, "seed", *names])
        return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _labels(group: Group) -> dict[str, Any]:
    return {**group.record.columns, "ranker": group.ranker}


def _error(run: Run) -> str:
    if run.failure:
        return "round {round}: {error}".format(**run.failure)
    return "; ".join(failure["error"] for failure in run.metric_failures.values())


def _chosen(noun: str, asked: Labels | None, known: Collection[str]) -> list[str]:
    if asked is None:
        return list(known)
    listed = [asked] if isinstance(asked, str) or not isinstance(asked, Iterable) else list(asked)
    if not listed:
        raise ValueError(f"no {noun} is asked for; name at least one of {', '.join(known)}")
    return list(dict.fromkeys(_checks.one_of(noun, label, known) for label in listed))
