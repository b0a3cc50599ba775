"""What each log of the Open Bandit Dataset's sample says of the other's policy."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import popbias_gym
from docs.tables._shared import FIRST_SEED, data_file

POLICIES = {"random": "Random", "bts": "Thompson sampling"}


class Imitation(popbias_gym.Ranker):
    """Shows each item as often as a logged policy did."""

    def __init__(self, items: np.ndarray) -> None:
        self.items = items

    def rank(self, context: popbias_gym.Context) -> list[int]:
        return [self.items[self.rng.integers(len(self.items))]]


def measure(jobs: int) -> pd.DataFrame:
    files, rows = {name: data_file(f"open-bandit/{name}.csv") for name in POLICIES}, []
    for log, policy in (("random", "bts"), ("bts", "random")):
        real = pd.read_csv(files[policy])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", popbias_gym.DataWarning)
            ranker = Imitation(real.item_id.to_numpy())
            answer = popbias_gym.what_if(files[log], ranker, seed=FIRST_SEED, jobs=jobs)
        row = answer.summary.iloc[1][["click_rate", "low", "high", "ips", "ips_low", "ips_high"]]
        low, high = stats.binomtest(real.click.sum(), len(real)).proportion_ci(method="wilson")
        observed = {"real": real.click.mean(), "real_low": low, "real_high": high}
        rows.append({"policy": policy, **observed, **row})
    return pd.DataFrame(rows)


def table(rows: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Real": ["real", "real_low", "real_high"],
        "`what_if`": ["click_rate", "low", "high"],
        "IPS": ["ips", "ips_low", "ips_high"],
    }
    cells = {
        heading: ["{:.2f} ({:.2f}–{:.2f})".format(*row) for row in 100 * rows[names].to_numpy()]
        for heading, names in columns.items()
    }
    return pd.DataFrame(cells, pd.Index(rows.policy.map(POLICIES), name="Policy"))
