"""The self-normalised inverse-propensity estimate of a click rate, position by position.

Each logged row is weighted by the new ranker's chance of putting that item there, over the logged
ranker's (Swaminathan and Joachims, 2015). This needs no model of users. It does take an item's
chance of being selected to depend neither on its neighbours nor on who was ranking before.
"""

import math

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.benchmarking.runs import new_ranker
from popbias_gym.counterfactuals.replay import compared_rounds
from popbias_gym.counterfactuals.trials import Maker, Trial
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.fitted_world import FittedWorld
from popbias_gym.fitting.profile_likelihood import Z
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.ranker import start_episode
from popbias_gym.ranking.streams import ranker_rng
from popbias_gym.reporting.intervals import Interval

UNKNOWN = Interval(math.nan, math.nan, math.nan)

# The rounds in which a ranker must show that it heeds its users' features.
_PROBE_ROUNDS = 200


def propensity_estimate(
    make: Maker, showings: IntArray, trial: Trial, drawn: FittedWorld
) -> Interval:
    """The estimate for a ranker that does not learn, and made these `showings` (N, M) in worlds."""
    log, size = drawn.timeline.log, drawn.slate_size
    slots = np.minimum(log.slots, size - 1)
    chances = (showings / showings.sum(0))[log.items, slots]
    if trial.world.n_users != 1:
        probe = np.arange(min(_PROBE_ROUNDS, log.n_rounds))
        for_many, for_one = (_slates(make, trial, drawn, each) for each in (probe, 0 * probe))
        if not np.array_equal(for_many, for_one):
            slates = _slates(make, trial, drawn, np.arange(log.n_rounds))
            rounds = np.repeat(np.arange(log.n_rounds), log.sizes)
            chances = (slates[rounds, slots] == log.items).astype(float)
    return self_normalised(log, chances, size, drawn.model.design.choice.kind.selects_several)


def _slates(make: Maker, trial: Trial, drawn: FittedWorld, rounds: IntArray) -> IntArray:
    """The ranker's slates for logged rounds, shape (rounds, M).

    Items that a round did not show take their features from another round.
    """
    world, log, slates = trial.world, drawn.timeline.log, []
    counts = trial.start.astype(np.float32)
    extras = {}
    if world.popularity_half_life:
        extras = {"recent_selections": counts, "item_features": world.users.mean_quality_features()}
    try:
        with global_seeds(trial.seed):
            ranker = new_ranker(make)
            start_episode(ranker, world, ranker_rng(trial.seed))
            for index in rounds.tolist():
                user, own = index % len(drawn.user_rows), np.arange(*log.starts[index : index + 2])
                rows = drawn.user_rows[user].copy()
                rows[log.items[own]] = own
                slate = ranker.rank(Context(*drawn.features(rows), counts, user=user, **extras))
                slates.append(_checks.item_ids("slate", slate, (world.slate_size,), world.n_items))
    except (Exception, SystemExit) as error:
        raise RankerError.from_exception(len(slates) + 1, error) from error
    return np.array(slates)


def self_normalised(
    log: SlateLog, chances: FloatArray, slate_size: int, independent: bool
) -> Interval:
    """The click rate with Wilson's interval at the effective sample size; NaN with no overlap.

    Args:
        chances: The new ranker's, of showing each row's item in that row's place; shape (rows,).
        independent: Whether positions are selected independently, or else one at most.
    """
    assert log.propensities is not None
    rounds, slots = np.repeat(np.arange(log.n_rounds), log.sizes), log.slots
    kept = (slots < slate_size) & ~np.isnan(log.propensities) & compared_rounds(log)[rounds]
    rounds, slots, clicks = rounds[kept], slots[kept], log.is_selected[kept]
    weights = chances[kept] / log.propensities[kept]
    totals = np.bincount(slots, weights, slate_size)
    if not totals.all():
        return UNKNOWN
    weights /= totals[slots]
    rates = np.bincount(slots, weights * clicks, slate_size)
    rate, slopes = min(rates.sum(), 1.0), np.ones(slate_size)
    if independent:
        rate, slopes = 1 - np.prod(1 - rates), np.prod(1 - rates) / np.maximum(1 - rates, 1e-12)
    # The delta method. With few clicks it can miss heavy weights, which Kish's size does not.
    variance = (np.bincount(rounds, slopes[slots] * weights * (clicks - rates[slots])) ** 2).sum()
    size = slate_size / (weights**2).sum()
    if variance and 0 < rate < 1:
        size = min(size, rate * (1 - rate) / variance)
    prior = Z**2 / size
    centre, margin = rate + prior / 2, math.sqrt(prior * rate * (1 - rate) + prior**2 / 4)
    return Interval(float(rate), (centre - margin) / (1 + prior), (centre + margin) / (1 + prior))
