"""The oracle that looks ahead."""

import numpy as np

from agents.oracles import MyopicRanker
from agents.planning.price_table import N_USERS, PriceTable
from agents.planning.prices import Scores, price_curves
from popbias_gym import Context, Problem
from popbias_gym._checks import FloatArray, IntArray


class PlannerRanker(MyopicRanker):
    """Shows the best slate once each item's utility includes its price, from the true parameters.

    An item's price is what one more selection of it adds to later rounds, by making it more
    popular. It allows for fading, for the chance that the item leaves, and for the rounds that
    remain. Only the items of highest mean quality, and the most selected, are priced.
    """

    _cannot_follow = ("popularity",)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self._round, self._table = 0, PriceTable(problem)
        # The latest users stand for those to come, and at first a sample of the population does.
        self._quality, self._ceiling = np.zeros((2, N_USERS, problem.n_items))
        self._available = np.ones((N_USERS, problem.n_items), np.bool_)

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
        return self._best(utility + self._table.prices(counts), disposition, context)

    def _remember(self, context: Context) -> None:
        quality, ceiling = self._true_scores(context)
        if not self._round:
            self._quality[:], self._ceiling[:] = np.swapaxes(self._sample_users(), 0, 1)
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

    def _sample_users(self) -> list[tuple[FloatArray, FloatArray]]:
        world = self.world
        if world.n_users:
            ids = self.rng.choice(world.n_users, min(world.n_users, N_USERS), replace=False)
            return [world.user_scores(user) for user in np.resize(ids, N_USERS).tolist()]
        features = world.users.sample(N_USERS, int(self.rng.integers(2**62)))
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
