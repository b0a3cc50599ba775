"""A 95% interval for a ranker's expected result, from a few episodes in each drawn world."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from popbias_gym._checks import FloatArray
from popbias_gym.fitting.profile_likelihood import Z
from popbias_gym.reporting.intervals import CONFIDENCE, Interval


def posterior_interval(
    values: FloatArray, error: float = 0.0, *, is_share: bool = False
) -> Interval:
    """The mean, with an interval for the spread between worlds and the mean's own sampling error.

    Monte Carlo noise is left out, as more episodes would average it away.

    Args:
        values: Shape (worlds, episodes). With one episode, it is taken to have no noise.
        error: A further standard error, common to all worlds.
        is_share: Whether values lie in [0, 1]. The interval is then symmetric in log-odds.
    """
    mean = float(values.mean())
    if not is_share:
        margin = math.hypot(_margin(values), Z * error)
        return Interval(mean, mean - margin, mean + margin)
    log_odds = special.logit(values.clip(1e-9, 1 - 1e-9))
    margin = math.hypot(_margin(log_odds), Z * error / max(mean * (1 - mean), 1e-9))
    low, high = special.expit(special.logit(mean) + margin * np.array([-1, 1]))
    return Interval(mean, float(low), float(high))


def rebased(rates: FloatArray, baselines: FloatArray) -> FloatArray:
    """Each rate as it would be if its baseline were the mean one, at the same odds ratio."""
    own, theirs = (special.logit(each.clip(1e-9, 1 - 1e-9)) for each in (rates, baselines))
    return special.expit(own - theirs + special.logit(baselines.mean().clip(1e-9, 1 - 1e-9)))


def widened(interval: Interval, estimate: float, shift: float = 0.0) -> Interval:
    """The interval around another estimate, stretched to hold that and itself moved by `shift`."""
    _, low, high = interval
    return Interval(estimate, min(low, low + shift, estimate), max(high, high + shift, estimate))


def spanning(intervals: Sequence[Interval], shares: FloatArray) -> Interval:
    """The interval that holds all of these, around their mean with these weights."""
    means, lows, highs = np.transpose(intervals)
    return Interval(float(np.clip(shares @ means, min(means), max(means))), min(lows), max(highs))


def _margin(values: FloatArray) -> float:
    """By the one-way analysis of variance, with worlds as random effects."""
    n_worlds, n_episodes = values.shape
    total = between = values.mean(1).var(ddof=1)
    if n_episodes > 1 and (within := values.var(1, ddof=1).mean() / n_episodes):
        # The difference may be negative by chance; this is its mean given that a variance is not.
        error = math.sqrt(2 / (n_worlds - 1) * (total**2 + within**2 / (n_episodes - 1)))
        score = (total - within) / error
        between = error * (score + math.exp(stats.norm.logpdf(score) - special.log_ndtr(score)))
    quantile = special.stdtrit(n_worlds - 1, (1 + CONFIDENCE) / 2)
    return float(quantile * math.sqrt(between + total / n_worlds))
