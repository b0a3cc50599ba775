"""The welfare that scores are made of: a row for each track, task, ranker and world."""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym.benchmarking.paired_runs import failure_line
from popbias_gym.benchmarking.runs import Run

# The built-in rankers' rows, in both tracks, and the built-in agents' in the trained track.
STORED_RANKERS = Path(__file__).parent / "reference" / "rankers.csv"
STORED_AGENTS = STORED_RANKERS.with_name("agents.csv")

ORACLE, TUNED, PRETRAINED = "oracle", "tuned", "pretrained"
# The start of the note of a ranker that went wrong, rather than being unsuited to a task.
FAILED = "it failed: "
_REPAIRED = "the env had to replace repeated or unavailable items; keep to context.available"


class Entry(NamedTuple):
    """A ranker in one world of a task.

    Attributes:
        seed: The world's.
        welfare: The mean over its episodes there, or NaN if it could not play them.
        mark: `ORACLE`, `TUNED`, `PRETRAINED`, or nothing.
        note: Why it could not play, or else what limits it.
    """

    track: str
    task: str
    ranker: str
    seed: int
    welfare: float = np.nan
    mark: str = ""
    note: str = ""


def played_entry(track: str, seed: int, runs: Sequence[Run], mark: str = "") -> Entry:
    """The entry of a ranker's runs in one world. Being an oracle overrides any other `mark`."""
    first = runs[0]
    entry = Entry(track, first.condition, first.ranker, seed)
    entry = entry._replace(mark=ORACLE if first.true_parameters else mark)
    if failed := [run for run in runs if run.failure]:
        return entry._replace(note=FAILED + failure_line(failed[0]))
    welfare = float(np.mean([run.metrics["welfare"] for run in runs]))
    notes = [first.caveat and f"it {first.caveat}"]
    notes += [_REPAIRED] * any(run.metrics["repaired"] for run in runs)
    return entry._replace(welfare=welfare, note="; ".join(filter(None, notes)))


def entry_table(entries: Iterable[Entry]) -> pd.DataFrame:
    return pd.DataFrame(entries, columns=list(Entry._fields))


@cache
def stored_entries() -> pd.DataFrame:
    """The entries that come with the package."""
    parts = (pd.read_csv(path) for path in (STORED_RANKERS, STORED_AGENTS))
    rows = pd.concat([part[list(Entry._fields)] for part in parts], ignore_index=True)
    return rows.astype({"mark": object, "note": object}).fillna({"mark": "", "note": ""})
