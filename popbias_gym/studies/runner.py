"""Running a study's episodes, for each of its settings and seeds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from popbias_gym.parallel.job_map import map_jobs
from popbias_gym.ranking.episode import Episode, run_episode
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.registry import resolve
from popbias_gym.studies.controls import CONTROLS
from popbias_gym.studies.tables import CURVE_POINTS, Columns
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.scenarios import ScenarioName
from popbias_gym.worlds.world import World

Trial = Callable[..., Sequence[Columns]]

# The best of equally many trials for each, in the paper's setting: docs/tables/paper_tuning.py.
TUNED = {
    "qp": {"exploration": 0.34, "regularisation": 21.0},
    "greedy": {"regularisation": 150.0},
    "oblivious": {"exploration": 0.088, "regularisation": 240.0},
}
_FEWEST_SEEDS = 3


@dataclass(frozen=True)
class Runner:
    """How much to run, and where.

    Attributes:
        scale_down: Divides the rounds, and twice it divides the seeds. 1 runs the studies in full.
        progress: Names the progress bars; None hides them.
    """

    first_seed: int
    scale_down: int = 1
    jobs: int = 1
    progress: str | None = None

    def rounds(self, full: int, least: int = 2 * CURVE_POINTS) -> int:
        """The horizon of a run whose full length is `full`."""
        return max(full // self.scale_down, least)

    def run(
        self, trial: Trial, settings: Sequence[Mapping[str, Any]], seeds: int
    ) -> list[pd.DataFrame]:
        """Call `trial(seed=, **setting)` for every setting and seed.

        Returns:
            A table for each set of columns that `trial` returns, led by the setting and seed.
        """
        if self.scale_down > 1:
            seeds = max(seeds // (2 * self.scale_down), _FEWEST_SEEDS)
        calls = [{**s, "seed": self.first_seed + k} for s in settings for k in range(seeds)]
        recorded = map_jobs(partial(_call, trial), calls, jobs=self.jobs, description=self.progress)
        return [_table(calls, parts) for parts in zip(*recorded, strict=True)]


def _call(trial: Trial, keywords: dict[str, Any]) -> Sequence[Columns]:
    return trial(**keywords)


def _table(calls: list[dict[str, Any]], parts: Sequence[Columns]) -> pd.DataFrame:
    rows = [{**call, **part} for call, part in zip(calls, parts, strict=True)]
    columns = zip(
        *(np.broadcast_arrays(*map(np.atleast_1d, row.values())) for row in rows), strict=True
    )
    return pd.DataFrame(dict(zip(rows[0], map(np.concatenate, columns), strict=True)))


def play(ranker: str, world: World, seed: int, *, tuned: bool = True) -> Episode:
    """One episode of a registered ranker or a control, as tuned if the world is the paper's."""
    settings = TUNED.get(ranker, {}) if tuned and world.name == "paper" else {}
    return run_episode(_factory(ranker)(**settings), world, seed)


def play_scenario(ranker: str, scenario: ScenarioName, seed: int, **keywords: Any) -> Episode:
    """One episode in the world that `seed` picks, as in the benchmark."""
    return play(ranker, make_world(scenario, world_seed=seed, **keywords), seed)


@cache
def _factory(name: str) -> Callable[..., Ranker]:
    return CONTROLS[name] if name in CONTROLS else resolve(name).make
