"""The intercept that gives a world a chosen click rate, so that worlds can be compared fairly."""

from typing import Any

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym.worlds.world import World

# The users, and the items shown to them in all, that the click rate is estimated from.
_USERS, _SHOWN = 2_000, 120_000
# A disposition this far from 0 leaves no doubt about the user's choice.
_DECISIVE = 50.0
# Far finer than the sample, and coarse enough that every machine arrives at the same world.
_DECIMALS = 4


def intercept_for(world: World, base_click_rate: Any) -> float:
    """The intercept at which random slates get this click rate, with every item at its ceiling.

    The click rate is the share of rounds with a selection. It is estimated on a fixed sample.
    """
    from scipy.optimize import brentq

    target = _checks.number("base_click_rate", base_click_rate, 0, 1)
    shown = _random_slates(world)
    reach = np.abs(shown).max() + np.abs(world.rank_bias).max() + _DECISIVE
    most = _click_rate(world, shown + reach)
    if not _click_rate(world, shown - reach) < target < most:
        cause = " with these chances of examination" * (most < 1)
        raise ValueError(
            f"base_click_rate={base_click_rate} cannot be reached{cause}; use a rate above 0 and "
            f"below {most:.3g}"
        )
    root = brentq(lambda x: _click_rate(world, shown + x) - target, -reach, reach, xtol=1e-6)
    return round(root, _DECIMALS)


def _random_slates(world: World) -> FloatArray:
    """Quality + ceiling at each position of some random slates, shape (slates, M)."""
    rng, size = np.random.default_rng(0), world.slate_size
    ids, positions = world.users.representative_ids(_USERS), np.arange(size)
    n_slates = max(1, min(world.n_items, _SHOWN // len(ids)) // size)
    batch = world.users.new_batch(1, world._weights, with_features=False)
    load_users = world.users.loader(world._weights, batch)
    shape, found = (*world.theta.shape[:-1], world.n_items), []
    for user in ids:
        batch.ids[0] = user
        load_users(batch)
        _, scores = world._saturated(batch.quality.reshape(shape), batch.ceiling.reshape(shape))
        slates = rng.choice(world.n_items, (n_slates, size), replace=False)
        shown = scores[slates] if scores.ndim == 1 else scores[..., positions, slates]
        found.append(shown.sum(-1).T if scores.ndim == 3 else shown)
    return np.concatenate(found)


def _click_rate(world: World, disposition: FloatArray) -> float:
    """The mean chance of any selection from slates with these dispositions, shape (slates, M)."""
    from scipy.special import expit

    model = world.choice_model
    if model.uses_rank_bias:
        weights = np.exp(np.minimum(disposition + world.rank_bias, _DECISIVE))
        return float(1 - np.mean(1 / (1 + weights.sum(1))))
    attraction = disposition.clip(0, 1) if world.link == "linear" else expit(disposition)
    return float(1 - np.prod(1 - model.prominence * attraction, axis=1).mean())
