"""How often the 95% intervals of `fit` cover the truth, on logs recorded from known worlds.

In the ageing settings α is 0, so its coverage is the share of fits that claim no popularity bias.
"""

import warnings

import gymnasium as gym
import numpy as np
import pandas as pd

import popbias_gym
from docs.tables._shared import FIRST_SEED
from popbias_gym.data.messages import DataWarning
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.parallel.job_map import map_jobs

N_ITEMS, INCREMENT, CAP, COEFFICIENT, DECAY = 20, 0.05, 1.0, 0.5, 0.5


def record(world, seed, markets, rounds, lean=0.0):
    """Show random slates; with `lean`, ones that favour the items selected most."""
    env, rng = RecordSlates(gym.make("PopularityBias-v0", world=world)), np.random.default_rng(seed)
    for market in range(markets):
        observation, _ = env.reset(seed=seed if market == 0 else None)
        for noise in rng.gumbel(size=(rounds, world.n_items)):
            scores = lean * np.log1p(observation["selection_counts"]) + noise
            observation, *_ = env.step(np.argsort(-scores)[: world.slate_size])
    return env.log


def item_world(seed, rank_bias, increment=INCREMENT, cap=CAP, **attributes):
    """Items with effects of their own and one feature that varies by user, and the true values."""
    rng = np.random.default_rng([seed, 1])
    effects = rng.normal(-1, 0.5, N_ITEMS)
    features = np.stack(np.broadcast_arrays(rng.normal(size=(200, N_ITEMS)), effects), axis=2)
    world = popbias_gym.World.from_arrays(
        features,
        np.ones((200, N_ITEMS, 1)),
        [COEFFICIENT, 1],
        [cap],
        rank_bias,
        increment,
        **attributes,
    )
    truth = {
        "increment": increment,
        "cap": cap,
        "feature": COEFFICIENT,
        "position": rank_bias[1:],
        "level": effects.mean(),
        "item": effects - effects.mean(),
    }
    return world, truth


def short_slates(seed, **how):
    world, truth = item_world(seed, [0, -0.25, -0.5])
    return popbias_gym.fit(record(world, seed, **how), ["quality_0"]), truth


def long_lists(seed):
    """All items in each round, and only the rounds with a selection kept."""
    world, truth = item_world(seed, -DECAY * np.log1p(np.arange(N_ITEMS)))
    log = record(world, seed, markets=3, rounds=700)
    log = log[log.groupby(["market", "round"]).selected.transform("max") == 1]
    return popbias_gym.fit(log, ["quality_0"]), truth | {"position": DECAY}


def confounded(seed):
    """The scenario's own model, in which the cap depends on the user."""
    world = popbias_gym.make_world("confounded", world_seed=seed)
    log = record(world, seed, markets=5, rounds=1_000)
    quality, ceiling = (log.filter(like=kind) for kind in ("quality_", "popularity_"))
    fitted = popbias_gym.fit(log, list(quality), cap_features=list(ceiling), item_effects=False)
    return fitted, {
        "increment": world.increments.own,
        "cap": ceiling.mean() @ world.phi,
        "cap feature": world.phi,
        "feature": world.theta,
        "position": world.rank_bias[1:],
        "level": 0.0,
    }


def clicks(seed, choice, half_life=None):
    """Three markets under any choice model, which the fit has to recognise."""
    sizes = {"increment": 0.25, "cap": 1.5} if half_life else {}
    rank_bias = [0, -0.25, -0.5] if choice == "softmax" else [0, 0, 0]
    world, truth = item_world(
        seed, rank_bias, choice=choice, popularity_half_life=half_life, **sizes
    )
    log = record(world, seed, markets=3, rounds=800)
    fitted = popbias_gym.fit(log, ["quality_0"], popularity_half_life=half_life and "fit")
    if choice == "cascade":
        del truth["position"]
    if choice == "position":
        truth["position"] = np.log(world.examination[1:])
    return fitted, truth | {"half_life": half_life, "choice": choice}


def ageing(seed, half_life, curve):
    """No popularity bias; 40 items arrive one by one, and the newest 10 are on offer."""
    rng, n_rounds, n_items = np.random.default_rng(seed), 1_500, 40
    arrivals = (np.arange(n_items) - 9) * n_rounds / (n_items - 9)
    rounds = np.arange(n_rounds)[:, None]
    newest = np.searchsorted(arrivals, rounds, "right") - 1
    slates = newest - rng.random((n_rounds, 10)).argsort(1)[:, :4]
    appeal = rng.normal(-1.5, 0.5, n_items)[slates] + curve(rounds - arrivals[slates])
    examined = rng.random(slates.shape) < 1 / np.log2(2 + np.arange(4))
    selected = examined & (rng.logistic(size=slates.shape) < appeal)
    index, position = np.indices(slates.shape)
    table = {"round": index, "item": slates, "selected": selected, "position": position}
    log = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    return popbias_gym.fit(log, popularity_half_life=half_life), {"increment": 0.0}


def novelty(age):
    return 2 * np.exp(-age / 150)


SETTINGS = {
    "One market of 5,000 rounds": lambda seed: short_slates(seed, markets=1, rounds=5_000),
    "Five of 1,000": lambda seed: short_slates(seed, markets=5, rounds=1_000),
    "Favouring popular items": lambda seed: short_slates(seed, markets=5, rounds=1_000, lean=0.7),
    "Lists of 20, conditional": long_lists,
    "`confounded`, with cap features": confounded,
    "Position-based": lambda seed: clicks(seed, "position"),
    "Cascade": lambda seed: clicks(seed, "cascade"),
    "Fading": lambda seed: clicks(seed, "softmax", 60),
    "Position-based, fading": lambda seed: clicks(seed, "position", 60),
    "Ageing, α = 0": lambda seed: ageing(seed, None, novelty),
    "The same, half-life estimated": lambda seed: ageing(seed, "fit", novelty),
}
HEADINGS = {"increment": "α", "cap": "Cap", "half_life": "Half-life"}


def coverage(setting):
    """The percentage of intervals that hold the truth, for each group of parameters."""
    hits = {}
    for seed in range(FIRST_SEED, FIRST_SEED + 100):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            fitted, truth = SETTINGS[setting](seed)
        table = fitted.parameters
        for group, rows in table.groupby(table.group.mask(table.group == "popularity", table.name)):
            if group in truth:
                covered = (rows.low <= truth[group]) & (truth[group] <= rows.high)
                hits.setdefault(group, []).extend(covered)
        if "choice" in truth:
            hits.setdefault("choice", []).append(fitted.choice == truth["choice"])
    return {"log": setting, **{group: round(100 * np.mean(x), 1) for group, x in hits.items()}}


def measure(jobs: int) -> pd.DataFrame:
    return pd.DataFrame(map_jobs(coverage, list(SETTINGS), jobs=jobs, description="Settings"))


def table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.set_index("log").rename_axis("Log")
    others = rows.drop(columns=[*HEADINGS, "choice"])
    cells = rows[list(HEADINGS)].rename(columns=HEADINGS).assign(Others=others.min(axis=1))
    return cells.map("{:.0f}".format, na_action="ignore")
