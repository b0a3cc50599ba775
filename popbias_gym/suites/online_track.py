"""The online track: a benchmark for each ranker, on the tasks that it can play."""

from collections.abc import Sequence
from pathlib import Path

from popbias_gym.benchmarking.compatibility import refusals
from popbias_gym.benchmarking.conditions import Condition
from popbias_gym.benchmarking.folder.file_names import stored_name
from popbias_gym.benchmarking.plan import Plan
from popbias_gym.ranking.factories import RankerFactory
from popbias_gym.suites.entries import PRETRAINED, TUNED, Entry, played_entry
from popbias_gym.suites.protocol import ONLINE, RULES, SEEDS


class OnlinePart:
    """One ranker's part of the suite, checked before anything is played.

    Attributes:
        place: Where its benchmark goes, within the suite's folder.
    """

    def __init__(
        self,
        factory: RankerFactory,
        tasks: Sequence[Condition],
        tune: int | None,
        jobs: int | None,
        scheduler: str | None,
        progress: bool,
    ) -> None:
        self._label, self._refusals = factory.label, refusals(factory, list(tasks))
        self.place, self._plan = Path(ONLINE, stored_name(factory.label)), None
        if playable := [task.label for task in tasks if task.label not in self._refusals]:
            self._plan = Plan(
                {factory.label: factory.make},
                {"scenario": playable, **RULES},
                {},
                seeds=SEEDS,
                first_seed=None,
                tune=tune,
                jobs=jobs,
                scheduler=scheduler,
                tensorboard=None,
                progress=progress,
            )

    def can_resume(self, out: Path) -> bool:
        """Whether what `out` holds under this label is this very benchmark."""
        return self._plan is not None and self._plan.is_held_by(out / self.place)

    def play(self, out: Path | None) -> list[Entry]:
        entries = [
            Entry(ONLINE, task, self._label, SEEDS[0], note=reason)
            for task, reason in self._refusals.items()
        ]
        for group in self._plan.run(out and out / self.place)._groups() if self._plan else []:
            is_tuned = len(group.trials) > 1
            for run in group.runs:
                mark = PRETRAINED if run.trained_on else TUNED * is_tuned
                entries.append(played_entry(ONLINE, run.seed, [run], mark))
        return entries
