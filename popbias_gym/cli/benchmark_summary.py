"""What `popbias benchmark` prints when it has finished."""

from pathlib import Path

from popbias_gym.benchmarking.exported_tables import is_sweep, sweep_sheet, text_grid
from popbias_gym.benchmarking.finding import finding
from popbias_gym.benchmarking.folder.file_names import LATEX, MARKDOWN, REPORT, TABLE, TRIALS
from popbias_gym.benchmarking.paired_runs import Group, failure_line
from popbias_gym.benchmarking.results import Results
from popbias_gym.benchmarking.summary_table import table
from popbias_gym.benchmarking.sweep_notices import click_rate_notices
from popbias_gym.benchmarking.trials import best_trial, settings_text
from popbias_gym.cli.console import print_table, say

_FAILURES_SHOWN = 10


def print_summary(results: Results, folder: Path) -> None:
    """A table for each scenario, where the files are, and then whatever went wrong."""
    conditions = results._conditions()
    for groups in conditions:
        _print_table(groups)
    if is_sweep(conditions):
        sheet = sweep_sheet(conditions)
        headings, *rows = text_grid(sheet)
        say(f"\n{sheet.caption}")
        print_table(headings, rows)
    say(f"\nReport: {folder / REPORT}\nRuns:   {folder / TABLE}")
    if is_sweep(conditions):
        say(f"Table:  {folder / MARKDOWN} and {folder / LATEX}")
    if len(results.tuning):
        say(f"Trials: {folder / TRIALS}")
    for group in results._groups():
        _print_problems(group)
    for notice in click_rate_notices(results._groups()):
        say(f"Warning: {notice}", error=True)


def _print_table(groups: list[Group]) -> None:
    summary = table(groups)
    rows = [
        [group.ranker + " *" * bool(group.note), *leading, *(mean for mean, _ in others)]
        for group, (leading, *others) in summary.rows
    ]
    first, *rest = summary.headings
    say(f"\n{groups[0].condition}: {summary.caption}")
    print_table(["Ranker", first, "± 95%", *rest], rows)
    for note in summary.notes:
        say(f"* {note}")
    for group in groups:
        if best := best_trial(group.trials):
            say(f"Tuned {group.ranker}: {settings_text(best)}")
    say(f"Finding: {finding(groups)}")


def _print_problems(group: Group) -> None:
    for warning in filter(None, (group.tuning_notice, group.world_notice, group.caveat_notice)):
        say(f"Warning: {warning}", error=True)
    if heading := group.failure_notice:
        lines = [failure_line(run) for run in group.failed[:_FAILURES_SHOWN]]
        more = [f"and more, in {TABLE}"] * (len(group.failed) > _FAILURES_SHOWN)
        say("\n  ".join([f"Error: {heading}:", *lines, *more]), error=True)
