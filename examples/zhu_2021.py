"""Replicate "Popularity Bias in Dynamic Recommendation" (Zhu, He, Zhao and Caverlee, KDD 2021).

Users select only the films that they like, with a chance that falls with position. The first part
prints our figures beside the published ones. The second adds what that study lacks: popularity
draws users to films that they do not like. Both end with a ranker of our own.

The file needs a row for each liked pair, with the columns user and item.

    python examples/zhu_2021.py likes.csv --jobs -1
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import popbias_gym
from agents import FPC, IPSMF, MF, BayesianMF, DScale

FIRST_SEED = 1000
HORIZON, SLATE_SIZE = 40_000, 20
# Rounds between fits. Scaling favours films that the last fit knew little of, so needs more.
REFIT_EVERY, REFIT_WITH_SCALING = 500, 300

# Selections and Gini: the last points of the curves in the authors' repository, each of 10 runs.
PUBLISHED = {
    "mf": (63_968, 0.843),
    "mf-ips": (67_816, 0.818),
    "mf-ips+dscale": (68_646, 0.601),
    "mf-ips+fpc": (78_763, 0.697),
    "mf-ips+fpc+dscale": (73_145, 0.578),
}
THEIR_TRAINING = {
    "factors": 100,
    "epochs": 15,
    "batches": 50,
    "negatives": 5,
    "learning_rate": 0.001,
    "weight_decay": 1e-5,
    "regularisation": 0,
    "bias_regularisation": None,
    "continued": False,
}
# A sixth of the steps, at six times the learning rate.
QUICK_TRAINING = {**THEIR_TRAINING, "epochs": 5, "batches": 25, "learning_rate": 0.006}
OUR_SETTINGS: dict = {
    "factors": 8,
    "exploration": 1.7,
    "tail_lift": 0.42,
    "fixed_likes": True,
    "refit_every": 250,
}

# Each selection adds 0.002 to the chance that a film attracts those who dislike it, up to 0.2.
SWAY = {"ceiling": 0.2, "popularity_increment": 0.002}


def read_likes(path: Path) -> np.ndarray:
    """Whether each user likes each item, shape (users, items)."""
    pairs = pd.read_csv(path, usecols=["user", "item"]).dropna()
    if pairs.empty:
        raise ValueError("it has no rows")
    return pd.crosstab(pairs["user"], pairs["item"]).to_numpy() > 0


def rankers(training: dict, refit_every: int | None = None) -> dict:
    usual = {**training, "refit_every": refit_every or REFIT_EVERY}
    scaled = {**training, "refit_every": refit_every or REFIT_WITH_SCALING}
    return {
        "mf": MF(**usual),
        "mf-ips": IPSMF(**usual),
        "mf-ips+dscale": DScale(IPSMF(**scaled)),
        "mf-ips+fpc": FPC(IPSMF(**usual)),
        "mf-ips+fpc+dscale": DScale(FPC(IPSMF(**scaled))),
        "mf-bayes": BayesianMF(**OUR_SETTINGS),
    }


def liked_selections(likes: np.ndarray, run: popbias_gym.RunLog) -> np.ndarray:
    """Each item's selections by users who like it, the random start aside."""
    assert run.user is not None  # Users have ids in this world.
    wanted = run.selected & likes[run.user[:, None], run.slate]
    return np.bincount(run.slate[wanted], minlength=likes.shape[1])


def audience_gini(likes: np.ndarray, run: popbias_gym.RunLog) -> float:
    """Their Gini: of the share of its likers that each item reached, ordered by their number."""
    likers = likes.sum(0)
    reached = liked_selections(likes, run) / np.maximum(likers - run.history_selections, 1)
    size = len(reached)
    weights = np.arange(1 - size, size, 2) / size
    return weights @ reached[np.argsort(likers, kind="stable")] / reached.sum()


def run_experiment(
    likes: np.ndarray, entrants: dict, *, swayed: bool, horizon: int = HORIZON, **options
) -> popbias_gym.Results:
    world = popbias_gym.World.from_scores(
        likes.astype(np.float32),
        slate_size=SLATE_SIZE,
        link="linear",
        choice="position",
        repeats=False,
        history="random",
        horizon=horizon,
        **(SWAY if swayed else {}),
    )
    metrics: dict = {
        "liked": lambda run: liked_selections(likes, run).sum(),
        "audience_gini": partial(audience_gini, likes),
    }
    return popbias_gym.benchmark(
        entrants, world=world, metrics=metrics, first_seed=FIRST_SEED, **options
    )


def replication_table(results: popbias_gym.Results) -> pd.DataFrame:
    means = results.summary.set_index("ranker")
    published = pd.DataFrame(PUBLISHED, index=["selections", "Gini"]).T.reindex(means.index)
    return pd.DataFrame(
        {
            "selections": means["selections"].round().astype("Int64"),
            "published": published["selections"].astype("Int64"),
            "off by %": (100 * (means["selections"] / published["selections"] - 1)).round(1),
            "Gini": means["audience_gini"].round(3),
            "published Gini": published["Gini"],
        }
    )


def sway_table(results: popbias_gym.Results) -> pd.DataFrame:
    means = results.summary.set_index("ranker")
    gains = results.differences("liked", baseline="mf-ips").set_index("ranker")
    gains = gains[["difference", "low", "high"]].rename(columns={"difference": "over mf-ips"})
    counts = means[["selections", "liked"]].join(gains).round().astype("Int64")
    return counts.assign(Gini=means["audience_gini"].round(3))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("likes", type=Path)
    parser.add_argument("--part", choices=["replication", "swayed"], help="run only this one")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for one on each core")
    parser.add_argument("--horizon", type=int, default=HORIZON)
    parser.add_argument("--refit-every", type=int, help="rounds between fits; the authors took 50")
    parser.add_argument("--their-training", action="store_true", help="about three times slower")
    given = parser.parse_args(arguments)
    try:
        likes = read_likes(given.likes)
    except (OSError, ValueError) as error:
        parser.error(f"{given.likes} is not a CSV of user and item: {error}")
    entrants = rankers(
        THEIR_TRAINING if given.their_training else QUICK_TRAINING, given.refit_every
    )
    run = partial(
        run_experiment, likes, entrants, horizon=given.horizon, seeds=given.seeds, jobs=given.jobs
    )
    every = ", ".join(f"{name} {ranker.refit_every}" for name, ranker in entrants.items())
    print(f"Means of {given.seeds} seeds. Rounds between fits: {every}.")
    if given.part != "swayed":
        print("\nAs published: popularity sways no one")
        print(replication_table(run(swayed=False)).to_string(), flush=True)
    if given.part != "replication":
        print("\nSwayed by popularity: liked selections, and their gain with its 95% interval")
        print(sway_table(run(swayed=True)).to_string())


if __name__ == "__main__":
    main()
