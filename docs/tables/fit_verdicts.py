"""How often `fit` gives each verdict, on logs with and without popularity bias."""

import warnings

import pandas as pd

import popbias_gym
from docs.tables._platforms import Platform, simulate
from docs.tables._shared import FIRST_SEED
from popbias_gym.parallel.job_map import map_jobs

N_LOGS = 40
VERDICTS = ("found", "unclear", "not found")
_CHANGING = {"season": "any", "trends": "any"}
KINDS = {
    "A season": Platform(season="any"),
    "A season, with a control market": Platform(season="any", control=0.5),
    "Trends": Platform(trends="any"),
    "Trends, with campaigns": Platform(trends="any", logger="campaigns"),
    "A ranker that improves": Platform(tastes="any", logger="improving"),
    "A season, trends and a ranker that improves": Platform(
        **_CHANGING, tastes="any", logger="improving"
    ),
    "Campaigns": Platform(popularity="any", logger="campaigns"),
    "Campaigns, a season and trends": Platform(**_CHANGING, popularity="any", logger="campaigns"),
    "A control market": Platform(popularity="any", control=0.5),
    "A control market, a season and trends": Platform(**_CHANGING, popularity="any", control=0.5),
    "Random slates and trends": Platform(trends="any", popularity="any"),
}


def trial(job: tuple[str, int]) -> dict[str, object]:
    kind, seed = job
    platform = KINDS[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", popbias_gym.DataWarning)
        controls = ["control"] * bool(platform.control)
        fitted = popbias_gym.fit(simulate(platform, seed).log, markets_without_popularity=controls)
    truth = "Real" if platform.popularity else "None"
    return {"popularity": truth, "log": kind, "seed": seed, "verdict": fitted.verdict}


def jobs_to_run() -> list[tuple[str, int]]:
    return [(kind, FIRST_SEED + index) for kind in KINDS for index in range(N_LOGS)]


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(trial, jobs_to_run(), jobs=jobs, description="Logs"))


def table(logs: pd.DataFrame) -> pd.DataFrame:
    # pandas reads the word "None" as missing.
    groups = logs.fillna({"popularity": "None"}).groupby(["popularity", "log"], sort=False)
    cells = {
        key: {each.capitalize(): (rows.verdict == each).sum() for each in VERDICTS}
        for key, rows in groups
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis(["Popularity", "The log has"])
