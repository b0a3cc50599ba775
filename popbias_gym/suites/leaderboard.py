"""One track's standings in words and cells, for the terminal, the page and exports alike."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from popbias_gym.benchmarking.exported_tables import Label, Sheet
from popbias_gym.benchmarking.summary_table import Cell, with_margin
from popbias_gym.data.messages import counted, joined
from popbias_gym.reporting.formatting import format_number
from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.suites import protocol
from popbias_gym.suites.entries import ORACLE, PRETRAINED, TUNED
from popbias_gym.suites.scoring import MEAN, Standing
from popbias_gym.worlds.tasks import TASKS

DECIMALS = 2

_MARKS = {
    ORACLE: "An oracle is told the true parameters.",
    TUNED: "A tuned ranker had its settings chosen for each task, by true welfare at other seeds.",
    PRETRAINED: "A pretrained ranker did not start from nothing; compare it in the trained track.",
}


class Leaderboard(NamedTuple):
    """The rankers of one track, by falling mean."""

    track: str
    tasks: Sequence[str]
    standings: list[Standing]

    @property
    def title(self) -> str:
        return f"{self.track.capitalize()} track"

    @property
    def columns(self) -> list[str]:
        return [MEAN, *self.tasks]

    @property
    def own(self) -> list[Standing]:
        """The user's rankers."""
        return [one for one in self.standings if not one.is_stored]

    @property
    def featured(self) -> list[Standing]:
        """The user's rankers, or else the best built-in one that is no oracle."""
        return self.own or self._contenders[:1]

    def stored(self, ranker: str | None) -> Standing | None:
        return next((one for one in self.standings if one.is_stored and one.ranker == ranker), None)

    def name(self, standing: Standing) -> str:
        """The ranker's label, told apart from a built-in one's if the user has taken that."""
        is_taken = standing.is_stored and any(one.ranker == standing.ranker for one in self.own)
        return standing.ranker + " (stored)" * is_taken

    def marked_name(self, standing: Standing) -> str:
        return self.name(standing) + "".join(f" ({mark})" for mark in standing.marks)

    def cell(self, standing: Standing, column: str) -> Cell:
        """A score and its margin, or a dash."""
        return with_margin(standing.score(column), DECIMALS)

    def sheet(self, all_intervals: bool) -> Sheet:
        """Every ranker's scores. Unless `all_intervals` is set, only the mean has a margin."""
        rows = []
        for one in self.standings:
            cells = [self.cell(one, task) for task in self.tasks]
            cells = cells if all_intervals else [(score, "") for score, _ in cells]
            rows.append(([Label(self.marked_name(one))], [self.cell(one, MEAN), *cells]))
        headings = list(map(Label, ["Ranker", *self.columns]))
        return Sheet(" ".join([self.caption, *self.legend]), headings, rows, [])

    def by_skill(self, standing: Standing) -> tuple[list[str], list[list[str]]]:
        """The headings and rows of one ranker's scores, beside those with and without a skill."""
        rows = []
        for task in self.tasks:
            pair = self.stored(TASKS[task].has_it), self.stored(TASKS[task].lacks_it)
            others = [f"{one.ranker} {self.cell(one, task)[0]}" if one else "" for one in pair]
            rows.append([f"{task}: {TASKS[task].skill}", *self.cell(standing, task), *others])
        rows.append([MEAN, *self.cell(standing, MEAN), "", ""])
        return ["Task", self.marked_name(standing), "± 95%", "With the skill", "Without"], rows

    @property
    def caption(self) -> str:
        usual = protocol.USUAL_TASKS[self.track]
        if self.track == protocol.ONLINE:
            method = f"Each ranker starts knowing nothing, in {len(protocol.SEEDS)} worlds a task."
        else:
            method = (
                f"Each agent is trained for {protocol.STEPS:,} steps in each of "
                f"{len(protocol.WORLD_SEEDS)} worlds a task, and plays "
                f"{len(protocol.EPISODE_SEEDS)} other episodes there."
            )
        part = f" The mean is over {counted(len(self.tasks), 'task')}, not the usual {len(usual)}."
        return (
            f"popbias suite, version {protocol.VERSION}, {self.track} track. {method} A score is "
            "welfare, scaled so that random has 0 and the task's best oracle 1; ± gives a 95% "
            f"interval.{part * (set(self.tasks) != set(usual))}"
        )

    @property
    def legend(self) -> list[str]:
        """What the marks and dashes in the table mean."""
        marks = {mark for one in self.standings for mark in one.marks}
        found = [meaning for mark, meaning in _MARKS.items() if mark in marks]
        averaged = (one for one in self.standings if MEAN in one.samples)
        if any(len(one.welfare) < len(self.tasks) for one in averaged):
            found.append(
                "A dash is a task that was not played. In a mean it counts as the lowest stored "
                "score there, or as the ranker's own lowest if that is less."
            )
        return found

    def notes(self, standing: Standing) -> list[str]:
        """The tasks that a ranker did not play, with the reasons, and what limits it in others."""
        tasks: dict[tuple[bool, str], list[str]] = {}
        for task in self.tasks:
            if task in standing.notes:
                tasks.setdefault((task in standing.welfare, standing.notes[task]), []).append(task)
        name = self.name(standing)
        return [
            f"{name} {'on' if is_played else 'has no score on'} {joined(names)}: {note}"
            for (is_played, note), names in tasks.items()
        ]

    def finding(self, standing: Standing) -> str:
        """A ranker's mean beside that of the best other built-in one, and its strongest skill."""
        name, (mean, low, high) = self.marked_name(standing), standing.score()
        if math.isnan(mean):
            return f"{name} played no task."
        text = "{} scores {} ({} to {})".format(name, *map(_number, (mean, low, high)))
        if rival := next((one for one in self._contenders if one is not standing), None):
            _, low, high = mean_interval(standing.samples[MEAN] - rival.samples[MEAN])
            relation = "clearly behind" if high < 0 else "not clearly apart from"
            relation = "clearly ahead of" if low > 0 else relation
            role = "next best" if standing.is_stored else "best built-in one"
            text += (
                f", {relation} {self.name(rival)} ({_number(rival.score().mean)}), the {role} "
                "that is not told the truth"
            )
        if len(played := sorted(standing.welfare, key=lambda t: standing.score(t).mean)) < 2:
            return f"{text}."
        weakest, strongest = (TASKS[played[place]].skill for place in (0, -1))
        return f"{text}. It scores highest at {strongest}; lowest at {weakest}."

    @property
    def _contenders(self) -> list[Standing]:
        """The built-in rankers that have a mean, and are neither oracles nor `random`."""
        stored = (one for one in self.standings if one.is_stored and MEAN in one.samples)
        return [one for one in stored if ORACLE not in one.marks and one.ranker != "random"]


def _number(value: float) -> str:
    return format_number(value, DECIMALS)
