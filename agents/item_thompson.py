"""A bandit on items that ignores the user: the baseline that a recommender has to beat."""

from typing import Any

import numpy as np

from popbias_gym import Context, History, Problem, Ranker, _checks, top_available
from popbias_gym._checks import FlagArray, IntArray
from popbias_gym.ranking.log import history_examination, round_examination


class ItemThompsonRanker(Ranker):
    """Thompson sampling on each item's click rate, with a Beta posterior. It ignores the user.

    An item that is shown and not selected counts as a skip, weighted by the chance that the user
    looked at it. The history counts too, except for the rows of a ratings file: they do not say
    what users skipped, and so tell nothing of a rate. A new item starts from the prior.

    Args:
        env: As for `Ranker`, as is `seed`.
        prior_selections: The first parameter of the Beta prior.
        prior_skips: Its second. The defaults expect a click rate of 10%, and 1 makes it uniform.

    Attributes:
        selections: The first parameter of each item's posterior, shape (N,).
        skips: Its second.
    """

    def __init__(
        self,
        env: Any = None,
        *,
        prior_selections: float = 1.0,
        prior_skips: float = 9.0,
        seed: int | None = 0,
    ) -> None:
        super().__init__(env, seed=seed)
        self.prior_selections = _checks.number("prior_selections", prior_selections, 0.01)
        self.prior_skips = _checks.number("prior_skips", prior_skips, 0.01)
        if env is not None:
            self.reset(self.problem, self.rng)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {
            "prior_selections": trial.suggest_float("prior_selections", 0.1, 10, log=True),
            "prior_skips": trial.suggest_float("prior_skips", 0.3, 300, log=True),
        }

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self.selections = np.full(problem.n_items, self.prior_selections)
        self.skips = np.full(problem.n_items, self.prior_skips)
        self._choice_model = problem.choice_model
        self._by_prominence = np.argsort(-self._choice_model.prominence, kind="stable")

    def warm_start(self, history: History) -> None:
        shown = history.position >= 0
        examination = history_examination(self.problem, history)
        np.add.at(self.selections, history.item, shown & history.selected)
        np.add.at(self.skips, history.item, examination * (shown & ~history.selected))

    def rank(self, context: Context) -> IntArray:
        if context.item_age is not None:
            new = context.item_age == 0
            self.selections[new], self.skips[new] = self.prior_selections, self.prior_skips
        rates = self.rng.beta(self.selections, self.skips)
        slate = top_available(rates, self.problem.slate_size, context.available)
        n_shown = len(slate) if context.available is None else context.available[slate].sum()
        slate[self._by_prominence[self._by_prominence < n_shown]] = slate[:n_shown].copy()
        return slate

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        selected = np.asarray(selected, np.bool_)
        self.selections[slate] += selected
        self.skips[slate] += round_examination(self._choice_model, selected) * ~selected

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        """Learn from a round with one selection or none. For several, call `update_round`."""
        self.update_round(context, slate, np.asarray(slate) == selection)
