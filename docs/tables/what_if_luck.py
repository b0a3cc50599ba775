"""What `what_if` and a fitted world promise on logs in which no ranker can gain anything."""

import warnings

import numpy as np
import pandas as pd

import popbias_gym
from docs.tables._shared import FIRST_SEED, number
from docs.tables.what_if_accuracy import Fixed
from popbias_gym.fitting.choice_models import CHOICES
from popbias_gym.parallel.job_map import map_jobs

N_LOGS, WORLDS = 20, 6


def equal_items(rng: np.random.Generator) -> pd.DataFrame:
    """One of 40 items in each of 4,000 rounds, each with a chance of 1%."""
    items, selected = rng.integers(40, size=4_000), rng.random(4_000) < 0.01
    return pd.DataFrame({"round": range(4_000), "item": items, "selected": selected})


def shuffled_clicks(rng: np.random.Generator) -> pd.DataFrame:
    """A shop's long tail: 1,000 slates of 2 to 8 from 200 items, with clicks on random rows."""
    sizes = rng.integers(2, 9, 1_000)
    order = (rng.standard_exponential((1_000, 200)) * np.arange(1, 201)).argsort(1)
    rounds, positions = np.nonzero(np.arange(8) < sizes[:, None])
    selected = rng.permutation(len(rounds)) < 200
    columns = {"item": order[rounds, positions], "position": positions, "selected": selected}
    return pd.DataFrame({"round": rounds, **columns})


LOGS = {"Equal items": equal_items, "Shuffled clicks": shuffled_clicks}


def promise(world: popbias_gym.World) -> float:
    """The click rate of the best items at the cap, over that of random slates with no popularity.

    No ranker can gain more over a random one.
    """
    quality, ceiling = world.user_scores(0)
    choice, size = CHOICES[world.choice], world.slate_size
    slates = np.random.default_rng(0).random((5_000, world.n_items)).argsort(1)[:, :size]
    bias = world.rank_bias if world.examination is None else np.log(world.examination)
    best = np.sort(quality + ceiling)[::-1][np.argsort(np.argsort(-bias))]
    disposition = np.append(best, quality[slates]) + world.intercept
    starts = np.arange(0, len(disposition) + 1, size)
    chances = choice.chances(disposition, np.resize(bias, len(disposition)), starts)
    rates = choice.chance_of_any(chances, starts)
    return rates[0] / rates[1:].mean()


def trial(job: tuple[str, int]) -> dict[str, object]:
    kind, seed = job
    log = LOGS[kind](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", popbias_gym.DataWarning)
        fitted = popbias_gym.fit(log)
        world = fitted.world
        luckiest = Fixed(
            pd.Index(world.item_ids).get_indexer(fitted.items.item[: world.slate_size])
        )
        rankers = ["dynamic-qp", "popularity", luckiest]
        rows = popbias_gym.what_if(log, rankers, worlds=WORLDS, seed=seed, progress=False).summary
        ratio = promise(world)
    return {
        **{"log": kind, "seed": seed, "promise": ratio},
        "has_lead": ((rows.gain_low > 0) | (rows.welfare_gain_low > 0)).any(),
        "is_warned": any("worse than none" in caveat for caveat in fitted.caveats),
    }


def measure(jobs: int) -> pd.DataFrame:
    trials = [(kind, FIRST_SEED + index) for kind in LOGS for index in range(N_LOGS)]
    return pd.DataFrame(map_jobs(trial, trials, jobs=jobs, description="Logs"))


def table(logs: pd.DataFrame) -> pd.DataFrame:
    cells = {
        kind: {
            "Clear leads": f"{rows.has_lead.sum()} of {len(rows)}",
            "Mean promise": number(rows.promise.mean(), 2),
            "Largest": number(rows.promise.max(), 2),
            "Item effects warned of": rows.is_warned.sum(),
        }
        for kind, rows in logs.groupby("log", sort=False)
    }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Log")
