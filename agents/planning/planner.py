"""The oracle that looks ahead."""

import numpy as np

from agents.oracles import MyopicRanker
from agents.planning.foresight import Foresight
from agents.planning.price_table import N_USERS, PriceTable
from agents.planning.prices import Scores, price_curves
from popbias_gym import Context, Problem
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.data.messages import joined


class PlannerRanker(MyopicRanker):
    """Shows the best slate once each item's utility includes its price, from the true parameters.

    An item's price is what one more selection of it adds to later rounds, by making it more
    popular. It allows for fading, for the chance that the item leaves, and for the rounds that
    remain. Only the items of highest mean quality, and the most selected, are priced.

    Under `Creators`, `Fatigue` and `Retention` it also prices keeping creators and users. Under any
    other dynamics it plans as if things stayed as they are, and the results say so.
    """

    _cannot_follow = ("popularity",)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._round, self._table = 0, PriceTable(problem)
        # The latest users stand for those to come, and at first a sample of the population does.
        self._quality, self._ceiling = np.zeros((2, N_USERS, problem.n_items))
        self._available = np.ones((N_USERS, problem.n_items), np.bool_)
        self._foresight: Foresight | None = None
        self._caveat = ""

    def rank(self, context: Context) -> IntArray:
        utility, disposition = self._present_scores(context)
        if not hasattr(self, "_round"):
            self.reset(self.world.problem, self.rng)
        faded = context.recent_selections
        counts = np.asarray(context.selection_counts if faded is None else faded, np.float64)
        self._remember(context)
        if self._round >= self._table.next_plan:
            self._plan(context, counts)
        self._round += 1
        prices = self._table.prices(counts) + self._prices_of_dynamics(utility)
        return self._best(utility + prices, disposition, context)

    def _prices_of_dynamics(self, utility: FloatArray) -> FloatArray | float:
        truth = self._read_truth() if self._read_truth else None
        if truth is None or truth.user is None or not (truth.overrides and truth.overrides.methods):
            return 0.0
        model = self.dynamics
        if self._foresight is None:
            self._foresight = Foresight(model, self._population)
            if names := self._foresight.unpriced:
                self._caveat = (
                    f"does not price what {joined(names)} will change, so a ranker that looks "
                    "ahead may beat it"
                )
        return self._foresight.prices(model, truth.user, utility)

    def _population(self, count: int) -> Scores:
        """The scores of a fresh sample of users, at the present popularity."""
        assert self._read_truth is not None
        quality, ceiling = np.swapaxes(self._sample_users(count), 0, 1)
        counts, earned, *_ = self._read_truth()
        return self._scores(quality, ceiling, earned, counts.astype(np.float64))

    def _remember(self, context: Context) -> None:
        quality, ceiling = self._true_scores(context)
        if not self._round:
            self._quality[:], self._ceiling[:] = np.swapaxes(self._sample_users(N_USERS), 0, 1)
        elif context.item_age is not None and not context.item_age.all():
            # A new item keeps its slot's spread of tastes, about a mean of its own.
            assert context.item_features is not None
            new, mean = context.item_age == 0, self.world._quality_of(context.item_features)
            self._quality += new * (mean - self._quality.mean(0))
            self._ceiling[:, new] = ceiling[new]
            self._table.forget(np.flatnonzero(new))
        row = self._round % N_USERS
        self._quality[row], self._ceiling[row] = quality, ceiling
        if context.available is not None:
            self._available[row] = context.available

    def _sample_users(self, count: int) -> list[tuple[FloatArray, FloatArray]]:
        world = self.world
        if world.n_users:
            ids = self.rng.choice(world.n_users, min(world.n_users, count), replace=False)
            return [world.user_scores(user) for user in np.resize(ids, count).tolist()]
        features = world.users.sample(count, int(self.rng.integers(2**62)))
        return [world.scores(*pair) for pair in zip(*features, strict=True)]

    def _plan(self, context: Context, counts: FloatArray) -> None:
        world, quality, ceiling = self.world, self._quality, self._ceiling
        if context.item_features is not None:
            quality = quality + (world._quality_of(context.item_features) - quality.mean(0))
        items = self._table.items_to_price(quality.mean(0), counts)
        grid = self._table.grid(self._round, self._saturating_count(ceiling.max()), counts)

        earned, selections = self._earned(context), context.selection_counts.astype(np.float64)
        present = self._scores(quality, ceiling, earned, selections)
        own = np.broadcast_to(world.increments.own, counts.shape)[items, None]
        grows = np.log1p if world.increments.growth == "log" else np.asarray
        more = 0.0 if world.popularity_half_life else grid.counts - counts[items, None]
        by_count = self._scores(
            quality[:, items, None],
            ceiling[:, items, None],
            earned[items, None] + own * (grows(grid.counts) - grows(counts[items, None])),
            selections[items, None] + more,
        )
        discount = self._table.discount(self._round)
        priced = Scores(present.utility + self._table.prices(counts), present.disposition)
        curves = price_curves(
            world.choice_model, priced, self._available, items, by_count, grid, discount
        )
        self._table.store(self._round, items, grid, curves)

    def _scores(
        self, quality: FloatArray, ceiling: FloatArray, earned: FloatArray, selections: FloatArray
    ) -> Scores:
        world = self.world
        merit = quality + world.skill_gain * np.minimum(selections / world.skill_selections, 1)
        popularity = np.minimum(earned, ceiling)
        return Scores(merit + world.popularity_utility * popularity, merit + popularity)

    def _saturating_count(self, ceiling: float) -> float:
        increments = self.world.increments
        linear = ceiling / max(increments.own.min(), 1e-9)
        return np.expm1(min(linear, 30)) if increments.growth == "log" else linear
