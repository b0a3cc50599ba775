"""What the suite found, as a table, a picture and a page."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from popbias_gym._files import PathLike
from popbias_gym.benchmarking.exported_tables import latex, markdown
from popbias_gym.suites.entries import FAILED, Entry, entry_table, stored_entries
from popbias_gym.suites.leaderboard import Leaderboard
from popbias_gym.suites.protocol import VERSION
from popbias_gym.suites.scoring import standings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scorecard:
    """The outcome of `suite`: the user's rankers beside the built-in ones, in each track.

    Attributes:
        version: The suite's. Scores compare only within one version.
    """

    def __init__(self, tasks: Mapping[str, Sequence[str]], entries: Iterable[Entry]) -> None:
        self.version, own, stored = VERSION, entry_table(entries), stored_entries()
        self._has_failures = any(note.startswith(FAILED) for note in own["note"])
        self._boards: list[Leaderboard] = []
        for track, names in tasks.items():
            found = standings(stored[stored["track"] == track], own[own["track"] == track], names)
            self._boards.append(Leaderboard(track, names, found))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each `ranker` and `task`: its `score`, with a 95% interval, `low` to `high`.

        The task "mean" is the mean over tasks. `track` is "online" or "trained", and `stored`
        tells the built-in rankers' rows. `marks` says "oracle", "tuned" or "pretrained". A task
        that was not played has NaN, and a `note` with the reason.
        """
        rows = [
            {
                "ranker": board.name(one),
                "task": task,
                **dict(zip(("score", "low", "high"), one.score(task), strict=True)),
                "welfare": one.welfare.get(task, np.nan),
                "track": board.track,
                "stored": one.is_stored,
                "marks": ", ".join(one.marks),
                "note": one.notes.get(task, ""),
                "suite_version": self.version,
            }
            for board in self._boards
            for one in board.standings
            for task in board.columns
        ]
        return pd.DataFrame(rows)

    @property
    def findings(self) -> list[str]:
        """Where each of the user's rankers stands; with none, who leads."""
        return [board.finding(one) for board in self._boards for one in board.featured]

    @property
    def notices(self) -> list[str]:
        """The tasks that the user's rankers did not play, and why; and what limits them."""
        return [note for board in self._boards for one in board.own for note in board.notes(one)]

    def plot(self) -> "Figure":
        """The scores by skill, beside those of the built-in rankers with and without it."""
        from popbias_gym.suites.skill_plot import skill_figure

        return skill_figure(self._boards)

    def to_markdown(self, *, all_intervals: bool = False) -> str:
        """A table for each track.

        Args:
            all_intervals: Give every score its ± margin, and not only the mean.
        """
        return "\n".join(markdown(board.sheet(all_intervals)) for board in self._boards)

    def to_latex(self, *, all_intervals: bool = False) -> str:
        """The tables of `to_markdown` as LaTeX, which needs `booktabs` and `graphicx`."""
        return "\n".join(latex(board.sheet(all_intervals), shrink=True) for board in self._boards)

    def write_report(self, path: PathLike) -> None:
        """Write the picture, the findings and the tables as one self-contained HTML page."""
        from popbias_gym.reporting.pages import write_page

        write_page(
            path,
            "suites/scorecard_page.html",
            title=f"popbias suite, version {self.version}",
            figure=self.plot(),
            boards=self._boards,
            latex=self.to_latex(),
        )

    def __repr__(self) -> str:
        return "\n".join([self.to_markdown(), *self.findings, *self.notices])
