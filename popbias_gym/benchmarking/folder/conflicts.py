"""Why a benchmark cannot continue a folder, and how to go on."""

from collections.abc import Container
from pathlib import Path
from typing import Any

from popbias_gym.benchmarking.folder.manifest import Manifest
from popbias_gym.benchmarking.folder.replaying import ReplayCheck
from popbias_gym.benchmarking.runs import Run
from popbias_gym.data.messages import listed


def refusal(
    folder: Path, old: Manifest, runs: list[Run], new: Manifest, check: ReplayCheck | None
) -> str | None:
    """The message that refuses `new`, if any. Only what has a finished run binds a folder."""
    finished = [run for run in runs if run.failure is None]
    if found := _other_settings(old, finished, new):
        way_out = (
            "Choose another folder, or keep its settings; seeds, rankers, scenarios and metrics "
            "may be added."
        )
    elif found := check.changes(folder, finished) if check else []:
        way_out = (
            "The cause is an edit to it or to the dynamics, an upgrade or another machine. "
            "Results.load still reads the folder. Choose another one. Outside the suite, you can "
            "also keep these runs with verify=False (--no-verify)."
        )
    else:
        return None
    lines = [f"{folder} holds results of another benchmark:", *dict.fromkeys(found)]
    return "\n  ".join(lines) + f"\n{way_out}"


def _other_settings(old: Manifest, finished: list[Run], new: Manifest) -> list[str]:
    conditions = list(dict.fromkeys(run.condition for run in finished))
    seeds = list(dict.fromkeys(run.seed for run in finished if run.trial is None))
    metrics = [name for name in old.metrics if any(run.is_complete([name]) for run in finished)]
    found = _omissions("scenarios", conditions, new.conditions)
    found += _omissions("seeds", seeds, set(new.seeds))
    found += _omissions("metrics", metrics, new.metrics)
    for label in filter(new.conditions.__contains__, conditions):
        played = dict.fromkeys(run.ranker for run in finished if run.condition == label)
        found += _omissions("rankers", list(played), new.rankers_in(label))
        found += old.conditions[label].differences(new.conditions[label])
    if finished and old.tuning != new.tuning:
        found.append(f"tuning was {old.tuning or 'off'} and is now {new.tuning or 'off'}")
    return found


def _omissions(noun: str, held: list[Any], asked: Container[Any]) -> list[str]:
    omitted = [one for one in held if one not in asked]
    return [f"it has {noun} that are now left out: {listed(omitted)}"] if omitted else []
