"""Whether a world from ratings orders eight recommenders as real users' ratings do."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from docs.tables._shared import FIRST_SEED, RATINGS, data_file, mean_and_margin, number
from popbias_gym import DataWarning, make_world

SEEDS = 8
N_ITEMS, SLATE_SIZE, INTERCEPT = 1_000, 10, -3.0
HELD_OUT_SHARE = 0.2
COLUMNS = ["user", "item", "rating"]
OWN, POPULAR = "the world's quality", "most popular"


class Experiment(NamedTuple):
    """Training ratings, real likes, and the items that may be recommended; None for any unrated."""

    train: pd.DataFrame
    likes: pd.DataFrame
    shown: pd.DataFrame | None
    list_length: int


def held_out(ratings: pd.DataFrame, like: float, seed: int) -> Experiment:
    is_held = np.random.default_rng(seed).random(len(ratings)) < HELD_OUT_SHARE
    return Experiment(ratings[~is_held], ratings[is_held & (ratings["rating"] >= like)], None, 10)


def recommenders(rated: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """Each recommender's scores, from a 0/1 table of users × items."""
    from implicit.cpu.als import AlternatingLeastSquares

    gram = rated.T @ rated
    counts, others = gram.diagonal(), 1 - np.eye(len(gram))
    cosine = others * gram / np.sqrt(np.outer(counts, counts))
    scores = {
        "random": np.random.default_rng([seed, 1]).random(rated.shape),
        POPULAR: np.broadcast_to(counts, rated.shape),
        "item cosine": rated @ np.where(cosine >= np.sort(cosine, axis=0)[-50], cosine, 0),
    }
    for penalty in (3, 300):
        inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
        scores[f"EASE, penalty {penalty}"] = rated @ (-others * inverse / inverse.diagonal())
    for rank in (2, 16, 128):
        model = AlternatingLeastSquares(
            factors=rank, regularization=1.0, alpha=5.0, random_state=seed, num_threads=1
        )
        model.fit(sparse.csr_matrix(rated), show_progress=False)
        scores[f"ALS, {rank} factors"] = model.user_factors @ model.item_factors.T
    return scores


def top(scores: np.ndarray, allowed: np.ndarray, length: int) -> np.ndarray:
    """Each user's best allowed items, in order."""
    costs = np.where(allowed, -scores, np.inf)
    best = np.argpartition(costs, length, axis=1)[:, :length]
    return np.take_along_axis(best, np.take_along_axis(costs, best, 1).argsort(axis=1), 1)


def judge(experiment: Experiment, seed: int) -> pd.DataFrame:
    """A row for each kind of world and each recommender, the world's own quality among them."""
    n_items = min(N_ITEMS, experiment.train["item"].nunique())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        worlds = {
            (feedback, tastes): make_world(ratings=table, n_items=n_items, tastes=tastes)
            for feedback, table in (
                ("ratings", experiment.train),
                ("choices", experiment.train[["user", "item"]]),
            )
            for tastes in ("ratings", "behaviour")
        }
    first = next(iter(worlds.values()))

    def flags(pairs: pd.DataFrame) -> np.ndarray:
        users = pd.Index(first.user_ids).get_indexer(pairs["user"].astype(str))
        items = pd.Index(first.item_ids).get_indexer(pairs["item"].astype(str))
        is_known, table = (users >= 0) & (items >= 0), np.zeros((first.n_users, n_items), bool)
        table[users[is_known], items[is_known]] = True
        return table

    rated, liked = flags(experiment.train), flags(experiment.likes)
    allowed = ~rated if experiment.shown is None else ~rated & flags(experiment.shown)
    users = np.flatnonzero(liked.any(axis=1) | (experiment.shown is not None))

    def precision(scores: np.ndarray) -> float:
        lists = top(scores, allowed[users], experiment.list_length)
        return np.take_along_axis(liked[users], lists, 1).mean()

    scores = {name: each[users] for name, each in recommenders(rated.astype(float), seed).items()}
    real = {name: precision(each) for name, each in scores.items()}
    slates = {name: top(each, ~rated[users], SLATE_SIZE) for name, each in scores.items()}
    examination, rows = 1 / np.log2(np.arange(SLATE_SIZE) + 2), []
    for (feedback, tastes), world in worlds.items():
        quality, ceiling = np.stack([world.user_scores(user) for user in users], axis=1)
        utility = quality * special.expit(quality + ceiling + INTERCEPT)
        facts = {"feedback": feedback, "tastes": tastes, "seed": seed}
        for name, slate in slates.items():
            welfare = (np.take_along_axis(utility, slate, 1) @ examination).mean()
            rows.append({**facts, "recommender": name, "real": real[name], "welfare": welfare})
        own = {
            "real": precision(quality),
            "personal_share": world.notes["personal_share"],
            "correlation": np.corrcoef(world.item_quality, ceiling[0])[0, 1],
        }
        rows.append({**facts, "recommender": OWN, **own})
    return pd.DataFrame(rows)


def measure(jobs: int) -> pd.DataFrame:
    films = pd.read_csv(data_file(RATINGS["MovieLens"]), header=0, names=[*COLUMNS, "time"])
    tweets = pd.read_csv(
        data_file(RATINGS["MovieTweetings"]), sep="::", names=[*COLUMNS, "time"], engine="python"
    )
    chosen, shown = (
        pd.read_csv(data_file(f"coat/{name}.csv")) for name in ("self_selected", "random")
    )
    return pd.concat(
        judge(experiment, seed).assign(data=name)
        for seed in range(FIRST_SEED, FIRST_SEED + SEEDS)
        for name, experiment in {
            "MovieLens": held_out(films[COLUMNS], 4, seed),
            "Coat": Experiment(chosen, shown[shown["rating"] >= 4], shown, 2),
            "MovieTweetings": held_out(tweets[COLUMNS], 8, seed),
        }.items()
    )


def table(rows: pd.DataFrame, feedback: str = "ratings") -> pd.DataFrame:
    cells = {}
    for (data, tastes), part in rows[rows["feedback"] == feedback].groupby(
        ["data", "tastes"], sort=False
    ):
        real, welfare = (
            part.pivot(index="seed", columns="recommender", values=name)
            for name in ("real", "welfare")
        )
        gain = 100 * (real.pop(OWN) / real[POPULAR] - 1)
        welfare, own = welfare[real.columns], part[part["recommender"] == OWN]
        agreement = [stats.spearmanr(real.loc[s], welfare.loc[s]).statistic for s in real.index]
        places = (each.mean().rank(ascending=False)[POPULAR] for each in (welfare, real))
        cells[f"{data}, `{tastes}`"] = {
            "Agreement": mean_and_margin(agreement, 2),
            "Most popular's place: world, real": ", ".join(map(number, places)),
            "Own quality's gain, %": mean_and_margin(gain),
            "Personal taste, %": number(100 * own["personal_share"].mean()),
            "Quality-ceiling correlation": number(own["correlation"].mean(), 2),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis("Data, `tastes`")


def implicit(rows: pd.DataFrame) -> pd.DataFrame:
    """The worlds that were built with the rating column ignored."""
    return table(rows, "choices").iloc[:, [0, 2, 4]]


def headline(rows: pd.DataFrame) -> pd.DataFrame:
    """For the README."""
    agreement = table(rows[rows["tastes"] == "behaviour"])["Agreement"]
    return pd.DataFrame([agreement.rename(lambda label: label.partition(",")[0]).to_dict()])
