"""`popbias_gym.what_if`."""

import inspect
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from popbias_gym import _checks
from popbias_gym._files import PathLike
from popbias_gym.benchmarking.ranker_factories import Rankers, ranker_factories
from popbias_gym.counterfactuals.answer import FILES, Answer, write_report
from popbias_gym.counterfactuals.comparison import MAX_WORLDS, MIN_WORLDS, Comparison
from popbias_gym.counterfactuals.verdict import LOGGED
from popbias_gym.data.columns import ColumnMapping
from popbias_gym.data.messages import warn
from popbias_gym.data.table import Source, source_path
from popbias_gym.fitting.fit import fit
from popbias_gym.fitting.options import ChoiceName, Growth, HalfLifeLike, PositionBias
from popbias_gym.fitting.result import Fit, model_of
from popbias_gym.parallel.job_map import process_count

DEFAULT_RANKERS = ("dynamic-qp", "popularity", "random")

_MAX_SEED = 2**32


def what_if(
    log: Source | Fit,
    rankers: Rankers | None = None,
    *,
    worlds: int | None = None,
    seed: int = 0,
    jobs: int | None = 1,
    out: PathLike | None = None,
    progress: bool = True,
    features: Sequence[str] = (),
    choice: ChoiceName | None = None,
    popularity: bool = True,
    popularity_cap: bool = True,
    popularity_growth: Growth = "linear",
    popularity_half_life: HalfLifeLike = "fit",
    ageing: bool | None = None,
    time_effects: bool | None = None,
    item_trends: bool | None = None,
    tastes: bool | None = None,
    item_effects: bool = True,
    position_bias: PositionBias = True,
    cap_features: Sequence[str] = (),
    l2: float = 0.0,
    columns: ColumnMapping | None = None,
    markets_without_popularity: Collection[object] = (),
) -> Answer:
    """Say what other rankers would have done with the users of a slate log.

    It fits the log, and plays each ranker through the log's own rounds in worlds drawn from the
    posterior. A ranker that raises or returns a bad slate is warned of, and the others finish.
    The keywords from `features` on are those of `fit`, which describes them.

    Args:
        log: As for `fit`, or a finished fit.
        rankers: As for `benchmark`; by default "dynamic-qp", "popularity" and "random". They
            number items as `fit(log).world.item_ids` does.
        worlds: How many to draw; by default 40, falling to 8 for a long log. At least 8 are drawn
            if the log cannot tell popularity from a season or trends.
        seed: Fixes the worlds and the episodes.
        jobs: Local processes; -1 for one on each core, or None for as many as the work can fill.
            Results do not depend on it.
        out: A folder for `report.html`, `summary.csv` and `check.csv`.
        progress: Whether to show a progress bar.
        popularity_half_life: Unlike in `fit`, it is estimated by default, so that the intervals
            allow for fading. None says that popularity lasts.

    Warns:
        DataWarning: With each of the answer's caveats, and whatever `fit` warns of.
    """
    given = locals()
    fit_options = {name: given[name] for name in list(inspect.signature(fit).parameters)[1:]}
    factories = ranker_factories(DEFAULT_RANKERS if rankers is None else rankers)
    if any(each.label == LOGGED for each in factories):
        raise ValueError(f"the label {LOGGED!r} is kept for the log's own ranker; choose another")
    if worlds is not None:
        worlds = _checks.whole_number("worlds", worlds, MIN_WORLDS, MAX_WORLDS)
    seed = _checks.whole_number("seed", seed, 0, _MAX_SEED)
    processes = None if jobs is None else process_count(jobs)
    path = None if isinstance(log, Fit) else source_path(log)
    folder = None if out is None else Path(out).expanduser()
    if folder is not None:
        FILES.check_folder(folder, path)
    fitted = _fitted(log, fit_options)
    answer = Comparison(fitted, factories, worlds, seed).run(processes, progress)
    if folder is not None:
        title = "What if another ranker had run?" + (f" ({path.name})" if path else "")
        write_report(answer, folder, title)
    for caveat in answer.caveats:
        warn(model_of(fitted).timeline.log.name, caveat)
    return answer


def _fitted(log: Source | Fit, options: dict[str, Any]) -> Fit:
    defaults = inspect.signature(what_if).parameters
    changed = [name for name, value in options.items() if not _is(value, defaults[name].default)]
    if isinstance(log, Fit):
        if changed:
            raise ValueError(f"{changed[0]} cannot take effect on a finished fit; pass it to fit")
        return log
    if not options["popularity"] and "popularity_half_life" not in changed:
        options["popularity_half_life"] = None
    return fit(log, **options)


def _is(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default
