"""A world that behaves as a fitted model does, with what the log could not tell assumed."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import optimize

from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_SLATE_SIZE
from popbias_gym.data.messages import counted
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.popularity_search import half_life_range
from popbias_gym.fitting.posterior import RARELY_SEVERAL, Posterior
from popbias_gym.fitting.prediction import Model
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.world import World

# The features among which each item's effect is hidden.
N_TRAITS = 8
# Users are fewer where more would take the feature tables past this many numbers.
MAX_USERS = 1_000
_TABLE_SIZE = 10_000_000
# The share of slates taken to end in a selection, where the log has left out the others.
_ASSUMED_RATE = 0.5
# A kept round stands for 1 / its chance of a selection, but for no more rounds than this.
_MAX_WEIGHT = 1e4

NO_POPULARITY = "There is no popularity bias."


class FittedWorld:
    """A model from the posterior as a world, and the logged rounds as that world sees them.

    Args:
        rng: Draws the users and the made-up features.
        facts: The first sentences of the world's summary.

    Attributes:
        disposition: Of each logged row, with any assumed level, and without its position `bias`.
        slate_size: The median in the log.
        least_count: The count that every item starts with, which the world counts from.
        user_rows: For each user and item, the logged row that lends its features; shape (users, N).
    """

    def __init__(
        self, posterior: Posterior, model: Model, rng: np.random.Generator, facts: Sequence[str]
    ) -> None:
        self.model, self._posterior, self._facts = model, posterior, facts
        self.timeline, self._design = posterior.timeline, model.design
        log = self._log = self.timeline.log
        self.slate_size = min(math.ceil(np.median(log.sizes)), MAX_SLATE_SIZE)
        is_plain = model.growth == "linear" and math.isinf(model.half_life)
        self.least_count = float(log.counts.min()) if is_plain else 0.0

        self.disposition, self.bias = posterior.matrix.times(model.weights)
        self.disposition += model.popularity(self.timeline)
        if self.bias is not None and self._design.choice.kind.uses_examination:
            # Examination is scaled by its largest value, which a rare position must not set.
            self.bias = np.minimum(self.bias, np.quantile(self.bias, 0.99))
        self._assumed_level = 0.0
        if not self._design.has_level:
            self._assumed_level = _level_for(self._logged_rate, self._assumed_rate())
            self.disposition += self._assumed_level

        # Items are taken as they first appear, so that their names cannot change what is drawn.
        by_appearance = np.argsort(np.unique(log.items, return_index=True)[1])
        self.user_rows = _user_rows(log, by_appearance, rng)
        self._feature_means = self._standardised(self.user_rows).mean((0, 1))
        self._feature_means[len(self._design.options.features) :] = 0
        self._effects = np.zeros(len(log.item_ids))
        self._traits, self._direction = np.empty((len(log.item_ids), 0), np.float32), np.empty(0)
        if self._design.options.item_effects:
            self._effects = model.weights[self._design.items][self._design.column_of_item]
            centred = self._effects[by_appearance] - self._effects.mean()
            traits, self._direction = _embed(centred, rng)
            self._traits = traits[np.argsort(by_appearance)]

    @cached_property
    def world(self) -> World:
        model, design = self.model, self._design
        theta = model.weights[design.features]
        # The mean quality moves into the level, which leaves every disposition as it was.
        level = self._effects.mean() + self._feature_means[: len(theta)] @ theta
        level += design.average_age @ model.weights + model.weights[design.level].sum()
        cap = model.cap if math.isfinite(model.cap) else self._largest_popularity
        # Below the log's least count the fit is a guess, which can leave nothing selected.
        head_start = min(model.increment * self.least_count, cap)
        bias = self._slot_bias()
        level += self._assumed_level + head_start + self._slate_size_correction(bias)
        phi = model.phi if len(model.phi) else np.zeros(len(design.options.cap_features))
        return World.from_arrays(
            *self.features(self.user_rows),
            name="fitted",
            theta=np.append(self._direction, theta),
            phi=np.append(cap - head_start, phi),
            # Rankers divide by the increment; under a cap of 0 its value changes nothing.
            popularity_increment=Increments(model.increment or 1.0, growth=model.growth),
            popularity_half_life=self._half_life(),
            item_ids=self._log.item_ids,
            notes={"summary": [*self._facts, *self.assumptions()]},
            **design.choice.world_keywords(float(level), bias),
        )

    def features(self, rows: IntArray) -> tuple[FeatureArray, FeatureArray]:
        """The quality and popularity features of logged rows, each of shape (*rows.shape, d)."""
        logged = (self._standardised(rows) - self._feature_means).astype(np.float32)
        quality, ceiling = np.split(logged, [len(self._design.options.features)], axis=-1)
        constant = np.ones((*rows.shape, 1), np.float32)
        return (
            np.concatenate([self._traits[self._log.items[rows]], quality], axis=-1),
            np.concatenate([constant, ceiling], axis=-1),
        )

    def logged_quality(self) -> FloatArray:
        """The quality of each logged row, on the world's scale."""
        quality = (self._effects - self._effects.mean())[self._log.items]
        for index, weight in enumerate(self.model.weights[self._design.features]):
            feature = self._design.standardised(self._log, index)
            quality += weight * (feature - self._feature_means[index])
        return quality

    @property
    def extrapolation(self) -> float:
        """How far popularity goes on rising after the log's largest count, in log-odds."""
        if math.isinf(self.model.cap):
            return 0.0
        return max(round(self.model.cap - self._largest_popularity, 9), 0.0)

    @property
    def _largest_popularity(self) -> float:
        model = self.model
        return model.increment * self.timeline.counts(model.half_life, model.growth).max()

    def round_weights(self, chances: FloatArray) -> FloatArray:
        """How many rounds each logged one stands for, given their `chances` of a selection."""
        if not self._design.conditional:
            return np.ones(len(chances))
        return 1 / np.maximum(chances, 1 / _MAX_WEIGHT)

    @cached_property
    def pace(self) -> float:
        """The world's rounds for each logged one: above 1 if the log leaves rounds out."""
        return 1 / self._logged_rate(0.0) if self._design.conditional else 1.0

    def _standardised(self, rows: IntArray) -> FloatArray:
        return (self._log.features[rows] - self._design.centre) / self._design.scale

    def _chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        choice = self._design.choice
        return choice.chance_of_any(choice.chances(disposition, bias, starts), starts)

    def _logged_rate(self, shift: float) -> float:
        """The share of the logged ranker's slates with a selection, at a level moved by `shift`."""
        chances = self._chances(self.disposition + shift, self.bias, self._log.starts)
        return float(np.average(chances, weights=self.round_weights(chances)))

    def _assumed_rate(self) -> float:
        """A half, unless several selections are almost common enough for the fit to tell the rate.

        It then nears what independent selections imply, so that no single round changes it much.
        """
        share = self._posterior.share_with_several
        if not self._posterior.drops_several:
            return _ASSUMED_RATE
        implied = 2 * share / (1 - 1 / max(self.slate_size, 2))
        return _ASSUMED_RATE * (implied / _ASSUMED_RATE) ** ((share / RARELY_SEVERAL) ** 2)

    def _slot_bias(self) -> FloatArray:
        """The mean bias of each place in a slate, as rounds need not hold the same positions."""
        log, size = self._log, self.slate_size
        if self.bias is None:
            return np.zeros(size)
        slots = log.slots
        kept = (slots < size) & ~np.isnan(log.positions)
        means = np.log(np.bincount(slots[kept], np.exp(self.bias[kept])) / np.bincount(slots[kept]))
        return np.pad(means, (0, size - len(means)), "edge")

    def _slate_size_correction(self, bias: FloatArray) -> float:
        """What to add to the level, so that slates of one size draw the log's rate of selection."""
        log, size = self._log, self.slate_size
        if (log.sizes == size).all():
            return 0.0
        rows = (log.starts[:-1, None] + np.arange(size) % log.sizes[:, None]).ravel()
        disposition, starts = self.disposition[rows], np.arange(0, len(rows) + 1, size)
        weights = self.round_weights(self._chances(self.disposition, self.bias, log.starts))

        def rate(shift: float) -> float:
            chances = self._chances(disposition + shift, np.tile(bias, log.n_rounds), starts)
            return float(np.average(chances, weights=weights))

        return _level_for(rate, self._logged_rate(0.0))

    def _half_life(self) -> float | None:
        """In the world's rounds, so that as many selections fall within it as did in the log."""
        model, timeline = self.model, self.timeline
        is_estimated = self._design.options.half_life.length is None
        longest = half_life_range(timeline)[1] * (1 - 1e-9) if is_estimated else math.inf
        if not model.increment or model.half_life >= longest:
            return None
        return model.half_life / timeline.logged_round_length * self.pace

    def assumptions(self) -> list[str]:
        """What had to be assumed, as sentences."""
        log, model, posterior, design = self._log, self.model, self._posterior, self._design
        options, n_users, choice = design.options, len(self.user_rows), design.choice
        carrier = "rank bias" if choice.kind.uses_rank_bias else "intercept"
        is_flat = not design.position_form and not choice.kind.stops_at_selection
        half_life, in_log = self._half_life(), model.half_life / self.timeline.round_length
        assumptions = [
            (
                True,
                "Selections do not show the level of utility. The average item is given utility 0, "
                f"the same as selecting nothing, and the {carrier} carries the rate of selection.",
            ),
            (
                posterior.drops_several,
                f"Several selections are rare, in {counted(log.n_with_several, 'round')}, so "
                f"the world's choice model is {choice.kind.title}, fitted to each round's first.",
            ),
            (
                not design.has_level,
                f"The rate of selection is assumed: {_share(self._assumed_rate())} of the logged "
                "slates would end in one.",
            ),
            (
                options.item_effects,
                "Item effects are shrunk by empirical Bayes, with a standard deviation of "
                f"{posterior.deviation:.2f} between items. They are taken as quality, and hidden "
                f"in {N_TRAITS} made-up features, from which a ranker can learn them faster than "
                "item by item.",
            ),
            (
                n_users > 1,
                f"The {n_users:,} users are logged rounds, with features standardised. Items that "
                "a round did not show take their features from another round.",
            ),
            (n_users == 1, "All users are alike, so a recommender has no tastes to learn."),
            (
                np.ptp(log.sizes) > 0,
                f"Slates hold {counted(self.slate_size, 'item')}, the median size in the log, and "
                f"the {carrier} is moved to keep the log's rate of selection.",
            ),
            (options.ageing, "Items do not age: each has the appeal of the log's average age."),
            (is_flat, "All positions have the same bias."),
            (
                is_flat and self.slate_size == len(log.item_ids),
                "As every slate holds all the items, rankers differ only by luck. To compare them, "
                + (
                    "give rank_bias a value for each position of a shorter slate."
                    if choice.kind.uses_rank_bias
                    else "lower slate_size."
                ),
            ),
            (not model.increment, NO_POPULARITY),
            (
                options.popularity and posterior.chance_of_popularity < 0.95,
                "The posterior probability of any popularity bias is "
                f"{posterior.chance_of_popularity:.0%}.",
            ),
            (
                model.increment > 0 and self.least_count > 0,
                f"The log shows no count below {log.counts.min():,.0f}, so every item starts with "
                f"the popularity of that count, which moves from the cap into the {carrier}.",
            ),
            (
                model.increment > 0 and np.isinf(model.cap),
                "Popularity stops rising at the largest count in the log.",
            ),
            (
                half_life is not None and not math.isclose(half_life, in_log),
                f"The log leaves rounds out, so the half-life is {half_life or 0:,.4g} of the "
                "world's rounds, which hold as many selections.",
            ),
        ]
        return [sentence for applies, sentence in assumptions if applies]


def _share(rate: float) -> str:
    return "half" if round(rate, 2) == 0.5 else f"{rate:.0%}"


def _level_for(rate: Callable[[float], float], wanted: float) -> float:
    """The shift at which a rising `rate` is as wanted; 0 if it never is."""
    for reach in (1.0, 4.0, 16.0, 64.0, 256.0):
        if rate(-reach) < wanted < rate(reach):
            return optimize.brentq(lambda shift: rate(shift) - wanted, -reach, reach, xtol=1e-5)
    return 0.0


def _user_rows(log: SlateLog, by_appearance: IntArray, rng: np.random.Generator) -> IntArray:
    """For each user and item, the row of the log that lends its features; shape (users, N)."""
    n_items, shown = len(log.item_ids), np.bincount(log.items)
    by_item, firsts = np.argsort(log.items, kind="stable"), np.cumsum(shown) - shown
    if (log.features == log.features[by_item[firsts]][log.items]).all():
        return by_item[firsts][None]
    room = max(1, _TABLE_SIZE // (n_items * (log.features.shape[1] + N_TRAITS)))
    rounds = rng.choice(log.n_rounds, min(MAX_USERS, room, log.n_rounds), replace=False)
    draws = rng.random((len(rounds), n_items))[:, np.argsort(by_appearance)]
    rows = by_item[firsts + (draws * shown).astype(np.int64)]
    for user, index in enumerate(rounds):
        own = np.arange(log.starts[index], log.starts[index + 1])
        rows[user, log.items[own]] = own
    return rows


def _embed(effects: FloatArray, rng: np.random.Generator) -> tuple[FeatureArray, FloatArray]:
    """Traits (N, N_TRAITS) and a θ that give back the effects, which the traits alone do not.

    The effects stand beside shuffled copies of themselves, and all are turned by a random rotation.
    """
    spread = float(effects.std()) or 1.0
    copies = [effects, *(rng.permutation(effects) for _ in range(N_TRAITS - 1))]
    rotation, triangle = np.linalg.qr(rng.standard_normal((N_TRAITS, N_TRAITS)))
    # QR fixes the sign of the first entry, which would give away that of θ.
    rotation *= np.sign(np.diag(triangle))
    return (np.column_stack(copies) / spread @ rotation).astype(np.float32), spread * rotation[0]
