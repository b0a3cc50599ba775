"""A model from the posterior, taken apart into what each item, user and round contributes.

`what_if` plays the log's own rounds with those parts. `FittedWorld.world` sums them up as a
`World`, which has no seasons, trends or changes to the catalogue.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import optimize

from popbias_gym._checks import FeatureArray, FloatArray, IntArray
from popbias_gym._limits import MAX_SLATE_SIZE, MAX_USERS
from popbias_gym.fitting.item_trends import Paths
from popbias_gym.fitting.popularity_search import half_life_range
from popbias_gym.fitting.posterior import RARELY_SEVERAL, FitPosterior
from popbias_gym.fitting.prediction import Model
from popbias_gym.fitting.tastes import TasteFactors
from popbias_gym.fitting.unshown_features import UnshownFeatures, fill_features
from popbias_gym.fitting.world_assumptions import N_TRAITS, Assumed, assumptions
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.users import FactorUsers, TableUsers, Users
from popbias_gym.worlds.world import World

# Users are fewer where more would take the feature tables past this many numbers.
_MAX_TABLE_USERS, _TABLE_SIZE = 1_000, 10_000_000
# The share of slates taken to end in a selection, where the log has left out the others;
# and the least and most that it is likely to be.
_ASSUMED_RATE, _EXTREME_RATES = 0.5, (0.1, 0.9)
# A kept round stands for 1 / its chance of a selection, but for no more rounds than this.
_MAX_WEIGHT = 1e3


class FittedWorld:
    """A row's disposition is its round's level + quality + age effect + popularity + position bias.

    Quality is the item's effect + θ·features + the user's taste + the item's trend, and is 0 for
    the average item.

    Args:
        rng: Draws the made-up features, and those of the items that a round did not show.
        facts: The first sentences of the world's summary.

    Attributes:
        effects: Shape (N,); `traits` (N, k) are the made-up features that hide them.
        lenders: The logged features, standardised: those that `theta` weighs, then `phi`'s.
        paths: Each item's trend about its mean, if there are trends.
        levels: Of each logged round, with any season and any assumed level.
        disposition: Of each logged row, without its position `bias`.
        slate_size: The median in the log.
        least_count: The count that every item starts with, which rankers count from.
    """

    def __init__(
        self,
        posterior: FitPosterior,
        model: Model,
        unshown: UnshownFeatures,
        rng: np.random.Generator,
        facts: Sequence[str],
    ) -> None:
        self.model, self._posterior, self._facts = model, posterior, facts
        self.timeline = timeline = posterior.timeline
        log, design, weights = timeline.log, model.design, model.weights
        self._log, self._design = log, design
        self.slate_size = min(math.ceil(np.median(log.sizes)), MAX_SLATE_SIZE)
        is_plain = model.growth == "linear" and math.isinf(model.half_life)
        self.least_count = float(log.counts.min()) if is_plain else 0.0

        self.disposition, self.bias = posterior.matrix.times(weights)
        self.disposition += model.offsets(timeline)
        if self.bias is not None and design.choice.kind.uses_examination:
            # Examination is scaled by its largest value, which a rare position must not set.
            self.bias = np.minimum(self.bias, np.quantile(self.bias, 0.99))
        level = weights[design.level].sum()
        if not design.has_level:
            level = _level_for(self.logged_rate, self._assumed_rate())
            self.disposition += level
        if design.targeting and design.targeting.follows_selections:
            # A world's users have their whole tastes from the start, and select as often as before.
            rate = self.logged_rate()
            self.disposition += weights[design.taste] @ design.targeting.hindsight
            shift = _level_for(self.logged_rate, rate)
            self.disposition += shift
            level += shift

        self.theta, self.tastes = weights[design.features], _tastes(model)
        self.phi = model.phi if len(model.phi) else np.zeros(len(design.options.cap_features))
        features = ((log.features - design.centre) / design.scale).astype(np.float32, order="C")
        self.lenders = unshown.lenders(features, rng)
        means = features[self.lenders.pool].mean((0, 1), float)[: len(self.theta)]
        features[:, : len(means)] -= means
        self._seed = int(rng.integers(2**63))

        effects = np.zeros(len(log.item_ids))
        if design.options.item_effects:
            effects += weights[design.items][design.column_of_item]
        self.paths = model.paths
        if model.paths is not None and design.options.item_effects:
            self.paths, lasting = _about_their_means(model.paths, log.items, log.sizes)
            effects += lasting
        # The mean quality moves into the level, which leaves every disposition as it was.
        self.effects = effects - effects.mean()
        self.levels = np.full(log.n_rounds, level + effects.mean() + means @ self.theta)
        if len(design.time_knots):
            self.levels += np.interp(timeline.calendar, design.time_knots, weights[design.times])

        self.traits, self._direction = np.empty((len(effects), 0), np.float32), np.empty(0)
        if design.options.item_effects:
            # Items are taken as they first appear, so that their names cannot change what is drawn.
            by_appearance = np.argsort(np.unique(log.items, return_index=True)[1])
            traits, self._direction = _embed(self.effects[by_appearance], rng)
            self.traits = traits[np.argsort(by_appearance)]

    @cached_property
    def world(self) -> World:
        """With users' tastes among its features."""
        return self._world(self.tastes)

    @cached_property
    def world_without_tastes(self) -> World:
        """With only the features that a ranker is shown in the log's own rounds."""
        return self._world(TasteFactors.none(self._log))

    def _world(self, tastes: TasteFactors) -> World:
        model = self.model
        cap = self.cap
        # Below the log's least count the fit is a guess, which can leave nothing selected.
        head_start = min(model.increment * self.least_count, cap)
        users, members = self._users(tastes)
        labels = [self._log.user_ids[each] for each in members] if tastes.rank else None
        level, bias = self._level_and_bias
        return World(
            users=users,
            name="fitted",
            observe="both" if tastes.rank else "features",
            theta=np.concatenate([self._direction, self.theta, np.ones(tastes.rank)]),
            phi=np.append(cap - head_start, self.phi),
            # Rankers divide by the increment; under a cap of 0 its value changes nothing.
            increments=Increments(model.increment or 1.0, growth=model.growth),
            popularity_half_life=self._half_life(),
            item_ids=self._log.item_ids,
            user_ids=labels,
            notes={"summary": [*self._facts, *self.assumptions(users.count)]},
            **self._design.choice.world_keywords(level + head_start, bias),
        )

    def _users(self, tastes: TasteFactors) -> tuple[Users, IntArray]:
        """The world's users, and which of the log's each is."""
        log, n_items, rng = self._log, len(self.effects), np.random.default_rng(self._seed)
        varies = self.lenders.pool.shape[1] > 1
        rounds = np.arange(log.n_rounds if varies else 1)
        if tastes.rank:
            ids, rounds = np.unique(log.users, return_index=True)
            rounds = rounds[ids >= 0]
        width = self.lenders.features.shape[1]
        room = min(
            max(_TABLE_SIZE // (n_items * (width + N_TRAITS + tastes.rank)), 1), _MAX_TABLE_USERS
        )
        if len(rounds) > (room := room if varies else MAX_USERS):
            rounds = np.sort(rng.choice(rounds, room, replace=False))
        logged = np.empty((len(rounds) if varies else 1, n_items, width), np.float32)
        for index, features in zip(rounds.tolist(), logged, strict=False):
            fill_features(self.lenders, index, np.uint64(self._seed), features)
        quality, ceiling = np.split(logged, [len(self.theta)], axis=-1)
        quality = quality - quality.mean((0, 1), float).astype(np.float32)
        quality = np.dstack(
            [np.broadcast_to(self.traits, (len(logged), *self.traits.shape)), quality]
        )
        ceiling = np.dstack([np.ones((len(logged), n_items, 1), np.float32), ceiling])
        members = log.users[rounds]
        own = tastes.users[members]
        if tastes.rank and not varies:
            users = np.hstack([np.ones((len(own), quality.shape[2])), own])
            items = np.hstack([quality[0], tastes.items])
            return FactorUsers(users, items, np.eye(items.shape[1]), ceiling[0]), members
        products = (own[:, None] * tastes.items).astype(np.float32)
        return TableUsers(np.dstack([quality, products]), ceiling), members

    @property
    def extrapolation(self) -> float:
        """How far popularity goes on rising after the log's largest count, in log-odds."""
        if math.isinf(self.model.cap):
            return 0.0
        return max(round(self.model.cap - self._largest_popularity, 9), 0.0)

    @property
    def cap(self) -> float:
        """The most popularity at average cap features. Without a cap, the most in the log."""
        return self.model.cap if math.isfinite(self.model.cap) else self._largest_popularity

    @property
    def _largest_popularity(self) -> float:
        model = self.model
        return model.increment * self.timeline.counts(model.half_life, model.growth).max()

    @cached_property
    def round_weights(self) -> FloatArray:
        """How many rounds each logged one stands for: more than 1 if the log leaves rounds out."""
        return self._weights(self._chances(self.disposition, self.bias, self._log.starts))

    def other_round_weights(self) -> FloatArray:
        """Those at the extremes of an assumed rate of selection; shape (K, rounds)."""
        rates = () if self._design.has_level else _EXTREME_RATES
        shifted = (self.disposition + _level_for(self.logged_rate, rate) for rate in rates)
        chances = [self._chances(each, self.bias, self._log.starts) for each in shifted]
        return np.reshape(list(map(self._weights, chances)), (-1, self._log.n_rounds))

    def _weights(self, chances: FloatArray) -> FloatArray:
        if not self._design.conditional:
            return np.ones(len(chances))
        return 1 / np.maximum(chances, 1 / _MAX_WEIGHT)

    def _chances(
        self, disposition: FloatArray, bias: FloatArray | None, starts: IntArray
    ) -> FloatArray:
        choice = self._design.choice
        return choice.chance_of_any(choice.chances(disposition, bias, starts), starts)

    def logged_rate(self, shift: float = 0.0) -> float:
        """The share of the logged ranker's slates with a selection, at a level moved by `shift`."""
        chances = self._chances(self.disposition + shift, self.bias, self._log.starts)
        return float(np.average(chances, weights=self._weights(chances)))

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

    @cached_property
    def _level_and_bias(self) -> tuple[float, FloatArray]:
        """Those of a world, in which the logged slates draw the log's rate of selection.

        A world's slates have one size and one set of positions, and nothing changes with time.
        """
        log, size, bias = self._log, self.slate_size, self._slot_bias()
        steady = self.effects[log.items] + self.lenders.features[:, : len(self.theta)] @ self.theta
        steady += self.tastes.of_rows(log) + self.model.popularity(self.timeline)
        level = float(np.mean(self.disposition - steady))
        rows = (log.starts[:-1, None] + np.arange(size) % log.sizes[:, None]).ravel()
        disposition, starts = steady[rows] + level, np.arange(0, len(rows) + 1, size)

        def rate(shift: float) -> float:
            chances = self._chances(disposition + shift, np.tile(bias, log.n_rounds), starts)
            return float(np.average(chances, weights=self.round_weights))

        return level + _level_for(rate, self.logged_rate()), bias

    def _half_life(self) -> float | None:
        """In the world's rounds, so that as many selections fall within it as did in the log."""
        model, timeline = self.model, self.timeline
        is_estimated = self._design.options.half_life.length is None
        longest = half_life_range(timeline)[1] * (1 - 1e-9) if is_estimated else math.inf
        if not model.increment or model.half_life >= longest:
            return None
        logged_rounds = model.half_life / timeline.logged_round_length(model.half_life)
        return logged_rounds * float(self.round_weights.mean())

    def assumptions(self, n_users: int | None = None) -> list[str]:
        """What had to be assumed, as sentences; given its `n_users`, those for a `World` too."""
        assumed = Assumed(
            self._assumed_rate(),
            self.slate_size,
            self.least_count,
            self._half_life(),
            self.tastes.rank,
        )
        return assumptions(self._posterior, self.model, assumed, n_users)


def _tastes(model: Model) -> TasteFactors:
    """Those that the logged ranker knew, and those that selections show besides."""
    assert model.tastes is not None
    if (targeting := model.design.targeting) is None:
        return model.tastes
    both = zip(targeting.weighted(model.weights[model.design.taste]), model.tastes, strict=True)
    return TasteFactors(*map(np.hstack, both))


def _about_their_means(paths: Paths, items: IntArray, sizes: IntArray) -> tuple[Paths, FloatArray]:
    """The paths less each item's mean over its rows, and those means."""
    by_row = paths.values[np.repeat(paths.periods, sizes), paths.series]
    means, item_of = (
        np.bincount(items, by_row) / np.bincount(items),
        np.zeros(len(paths.values.T), int),
    )
    item_of[paths.series] = items
    return paths._replace(values=paths.values - means[item_of]), means


def _level_for(rate: Callable[[float], float], wanted: float) -> float:
    """The shift at which a rising `rate` is as wanted; 0 if it never is."""
    if math.isclose(rate(0.0), wanted, rel_tol=1e-6):
        return 0.0
    for reach in (1.0, 4.0, 16.0, 64.0, 256.0):
        if rate(-reach) < wanted < rate(reach):
            return optimize.brentq(lambda shift: rate(shift) - wanted, -reach, reach, xtol=1e-5)
    return 0.0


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
