"""Which of a folder's runs to play again: few, but enough to touch all that went into them."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence

from popbias_gym.benchmarking.runs import Run

# The runs that touch each thing once are made up to this many, or this share if that is more.
_ENOUGH, _SHARE = 24, 0.1


def runs_to_replay(runs: Sequence[Run]) -> list[Run]:
    """Runs that touch each ranker, condition and metric, and then combinations of them."""
    rankers = _places(run.ranker for run in runs)
    conditions = _places(run.condition for run in runs)

    def turn(run: Run) -> tuple[bool, int]:
        """Reported runs first, with the rankers taking turns over the conditions."""
        shift = rankers[run.ranker] - conditions[run.condition]
        return run.trial is not None, shift % len(rankers)

    ordered, chosen = sorted(runs, key=turn), list[Run]()
    _cover(_essentials, ordered, chosen, math.inf)
    _cover(_combinations, ordered, chosen, max(_ENOUGH, _SHARE * len(runs)))
    return chosen


def _places(labels: Iterable[str]) -> dict[str, int]:
    return {label: place for place, label in enumerate(dict.fromkeys(labels))}


def _essentials(run: Run) -> set[Hashable]:
    """A ranker counts with its defaults and with tuned settings, and a metric as NaN and not."""
    is_tuned = bool(run.tuned and run.tuned["settings"])
    measured = (name for name in run.own_metrics if name not in run.metric_failures)
    return {
        ("ranker", run.ranker, is_tuned),
        ("condition", run.condition),
        *(("metric", name, math.isnan(run.metrics[name])) for name in measured),
    }


def _combinations(run: Run) -> set[Hashable]:
    """The ranker in this condition, and with each choice that is no number, such as a method."""
    settings = run.tuned["settings"] if run.tuned else {}
    choices = (item for item in settings.items() if isinstance(item[1], str | bool | None))
    return {(run.ranker, run.condition), *((run.ranker, choice) for choice in choices)}


def _cover(
    touched: Callable[[Run], set[Hashable]], runs: Sequence[Run], chosen: list[Run], limit: float
) -> None:
    """Add to `chosen` each run that touches something new, until it holds `limit` runs."""
    covered = set().union(*map(touched, chosen))
    for run in runs:
        if len(chosen) < limit and not (own := touched(run)) <= covered:
            covered |= own
            chosen.append(run)
