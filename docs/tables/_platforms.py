"""Logs as platforms make them: seasonal, trending, personalised, and with items out of stock.

The simulator shares no code with the package. Each log draws the shapes of its season, trends and
tastes from several families, most of which are not the fit's own.
"""

from typing import NamedTuple

import numba
import numpy as np
import pandas as pd
from scipy import signal

SEASONS = ("ramp", "wave", "step", "daily")
TRENDS = ("reverting", "walk", "waves", "lines", "bursts")
TASTES = ("segments", "factors")
POPULARITY = ("lasts", "fades")
POSITION_BIAS = -0.6 * np.log1p(np.arange(3))
DAYS = 30


class Platform(NamedTuple):
    """A kind of log. Any of `season`, `trends` and `tastes` may name its shape, or be "any".

    Attributes:
        logger: "random"; "campaigns", which promote random items for a while; "popular", which
            favours high counts; "personalised", which ranks by true appeal plus noise;
            "improving", which comes to know tastes and trends as the log goes on; or "learning",
            an item-to-item recommender that knows only the selections so far.
        exploring: The share of slates that are random, whatever the logger.
        popularity: None, "lasts", "fades" or "any".
        control: The share of users who are in a market that shows no counts.
        stock: The share of the log for which each item is on sale.
    """

    season: str | None = None
    trends: str | None = None
    tastes: str | None = None
    logger: str = "random"
    exploring: float = 0.0
    popularity: str | None = None
    control: float = 0.0
    stock: float = 1.0
    n_items: int = 30
    n_rounds: int = 10_000
    n_users: int = 100


class Simulated(NamedTuple):
    """A log, and the truth behind it.

    Attributes:
        appeal: Of each item in each round, without popularity; -inf while it is not on sale.
    """

    log: pd.DataFrame
    appeal: np.ndarray

    def click_rate(self, slates: np.ndarray) -> float:
        """Of one slate, or of one for each round, where popularity sways no one."""
        slates = np.broadcast_to(slates, (len(self.appeal), len(POSITION_BIAS)))
        odds = np.exp(np.take_along_axis(self.appeal, slates, 1) + POSITION_BIAS).sum(1)
        return float(np.mean(odds / (1 + odds)))

    def quality(self) -> np.ndarray:
        """Each item's mean appeal while on sale, shape (N,)."""
        return np.ma.masked_invalid(self.appeal).mean(0).filled(-np.inf)

    def best_click_rate(self) -> float:
        """Of always showing the items on sale that have the highest `quality`."""
        return self.click_rate(_top(np.where(np.isinf(self.appeal), -np.inf, self.quality())))

    def random_click_rate(self) -> float:
        noise = np.random.default_rng(0).random(self.appeal.shape)
        return self.click_rate(_top(np.where(np.isinf(self.appeal), -1, noise)))


def simulate(platform: Platform, seed: int) -> Simulated:
    rng = np.random.default_rng([seed, *repr(platform).encode()])
    shape = n_rounds, n_items = platform.n_rounds, platform.n_items
    progress = np.arange(n_rounds)[:, None] / n_rounds
    users = rng.integers(platform.n_users, size=n_rounds)
    quality = rng.normal(-2.7, 0.5, n_items)
    personal = _trends(_pick(platform.trends, TRENDS, seed), progress, n_items, rng)
    personal = personal + _tastes(_pick(platform.tastes, TASTES, seed), platform, rng)[users]
    appeal = quality + personal + _season(_pick(platform.season, SEASONS, seed), progress, rng)
    if platform.stock < 1:
        launches = np.linspace(-platform.stock / 2, 1 - platform.stock / 2, n_items)
        appeal[(progress < launches) | (progress > launches + platform.stock)] = -np.inf

    scores = rng.gumbel(size=shape)
    if platform.logger == "campaigns":
        scores += 2.5 * (rng.random((12, n_items)) < 0.2)[(12 * progress[:, 0]).astype(int)]
    elif platform.logger in ("personalised", "improving"):
        known = 1.0 if platform.logger == "personalised" else np.minimum(1.2 * progress, 1)
        scores = quality + known * personal + rng.normal(0, 0.5, shape)
    elif platform.logger == "learning":
        scores *= 0.5
    explores = rng.random(n_rounds) < platform.exploring
    scores[explores] = rng.random((explores.sum(), n_items))
    scores[np.isinf(appeal)] = -np.inf

    is_control = rng.random(n_rounds) < platform.control
    # Its form changes more slowly with the seed than the other shapes do, so that all pairs occur.
    popularity = _pick(platform.popularity, POPULARITY, seed // (len(SEASONS) * len(TRENDS)))
    increment = {None: 0.0, "lasts": 0.03, "fades": 0.08}[popularity]
    decay = 0.5 ** (1 / 500) if popularity == "fades" else 1.0
    lean = (platform.logger == "popular") * ~explores * 1.0
    noise = rng.gumbel(size=(n_rounds, len(POSITION_BIAS) + 1))
    learners = np.where((platform.logger == "learning") & ~explores, users, -1)
    slates, selected = _play(appeal, scores, lean, learners, is_control, increment, decay, noise)
    rounds, positions = np.indices(slates.shape)
    columns = {"round": rounds, "item": slates, "position": positions, "selected": selected}
    columns["time"] = 1_700_000_000 + rounds * DAYS * 86_400 // n_rounds
    if platform.control:
        columns["market"] = np.where(is_control, "control", "shown")[rounds]
    if platform.tastes:
        columns["user"] = users[rounds]
    return Simulated(pd.DataFrame({name: x.ravel() for name, x in columns.items()}), appeal)


def _pick(asked: str | None, shapes: tuple[str, ...], seed: int) -> str | None:
    return shapes[seed % len(shapes)] if asked == "any" else asked


def _top(scores: np.ndarray) -> np.ndarray:
    return np.argsort(-scores)[:, : len(POSITION_BIAS)]


def _season(shape: str | None, progress: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cycles = DAYS if shape == "daily" else rng.uniform(0.7, 3)
    wave = 0.4 * np.sin(2 * np.pi * (cycles * progress + rng.random()))
    step = 0.6 * (progress > rng.uniform(0.2, 0.8)) - 0.3
    shapes = {None: 0 * progress, "ramp": 0.8 * progress - 0.4, "step": step}
    return shapes.get(shape, wave)


def _trends(
    shape: str | None, progress: np.ndarray, n_items: int, rng: np.random.Generator
) -> np.ndarray:
    n_rounds = len(progress)
    shocks = rng.normal(size=(n_rounds, n_items))
    if shape == "reverting":
        kept = np.exp(-1 / (n_rounds * rng.uniform(0.05, 0.3)))
        shocks[1:] *= np.sqrt(1 - kept**2)
        return 0.5 * signal.lfilter([1], [1, -kept], shocks, axis=0)
    if shape == "walk":
        return shocks.cumsum(0) / np.sqrt(n_rounds)
    if shape == "waves":
        phases = rng.uniform(0.5, 4, n_items) * progress + rng.random(n_items)
        return 0.7 * np.sin(2 * np.pi * phases)
    if shape == "lines":
        return shocks[0] * progress
    if shape == "bursts":
        since = progress - rng.uniform(0, 2, n_items)
        return 2 * (since > 0) * np.exp(-np.abs(since) / 0.1)
    return np.zeros(shocks.shape)


def _tastes(shape: str | None, platform: Platform, rng: np.random.Generator) -> np.ndarray:
    sizes = platform.n_users, platform.n_items
    if shape == "segments":
        users, items = (rng.permutation(size) % 4 for size in sizes)
        return 2 * (users[:, None] == items) - 0.9
    if shape == "factors":
        users, items = (rng.normal(size=(size, 3)) for size in sizes)
        return 0.5 * users @ items.T - 0.4
    return np.zeros(sizes)


@numba.njit(cache=True)
def _neighbours(history, user):
    """Each item's summed cosine similarity to those that the user has selected."""
    norms = np.sqrt((history**2).sum(0) + 1)
    return history @ (history[user] / norms) @ history / norms


@numba.njit(cache=True)
def _play(appeal, scores, lean, learners, is_control, increment, decay, noise):
    """Each round's slate and selection, under softmax choice and a cap of 1 on popularity.

    `learners` holds each round's user if the logger learns from selections, or else -1.
    """
    n_rounds, size = len(appeal), len(POSITION_BIAS)
    slates, selected = np.empty((n_rounds, size), np.int64), np.zeros((n_rounds, size), np.int64)
    counts = np.zeros(appeal.shape[1])
    history = np.zeros((learners.max() + 1, len(counts)))
    for index, user in enumerate(learners):
        score = scores[index] + lean[index] * np.log1p(counts)
        if user >= 0:
            score += 2 * np.log1p(_neighbours(history, user))
        slate = np.argsort(-score)[:size]
        pull = np.minimum(increment * counts[slate], 1.0) * (not is_control[index])
        chosen = np.argmax(np.append(appeal[index][slate] + pull + POSITION_BIAS, 0) + noise[index])
        slates[index] = slate
        counts *= decay
        if chosen < size:
            selected[index, chosen] = 1
            counts[slate[chosen]] += not is_control[index]
            if user >= 0:
                history[user, slate[chosen]] = 1
    return slates, selected
