"""The interface of a ranker that knows users by id and is refitted on its log."""

from abc import abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._item_values import by_item
from popbias_gym._limits import MAX_HORIZON
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.log import Log, LogWriter
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.top_items import top_available
from popbias_gym.worlds.history import History
from popbias_gym.worlds.problem import Problem


class Recommender(Ranker):
    """A ranker that is refitted on its log. A subclass defines `fit` and `score`.

    It shows the available items of highest score, and breaks ties at random. Until the log holds a
    selection there is nothing to fit, so slates are random and neither method is called. The log is
    kept whether or not an override of `reset`, `warm_start` or an update calls `super()`.

    Args:
        env: As for `Ranker`.
        refit_every: Rounds between fits; by default, the class attribute of that name.
        seed: As for `Ranker`.
    """

    needs_ids: ClassVar[bool] = True
    refit_every: int = 500

    _log_writer: LogWriter | None = None
    _next_fit = 0
    _within_hook = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in ("reset", "warm_start", "update", "update_round"):
            hook = getattr(cls, name)
            if not hasattr(hook, "keeps_log"):
                setattr(cls, name, _keeping_log(name, hook))

    def __init__(
        self, env: Any = None, *, refit_every: int | None = None, seed: int | None = 0
    ) -> None:
        super().__init__(env, seed=seed)
        if refit_every is not None:
            self.refit_every = _checks.whole_number("refit_every", refit_every, 1, MAX_HORIZON)

    @abstractmethod
    def fit(self, log: Log) -> None:
        """Learn from all that has been shown so far, the history included."""

    @abstractmethod
    def score(self, user: int) -> ArrayLike:
        """A number for each of the N items, higher for those to show first.

        An item scored -inf, or masked, is shown only when too few others are available. A pandas
        Series is matched to the items by its index.
        """

    def choose_slate(self, scores: FloatArray, context: Context) -> IntArray:
        """The items to show, best first. Override it to re-rank."""
        return top_with_random_ties(scores, self.problem.slate_size, context.available, self.rng)

    def current_log(self, first_row: int = 0) -> Log:
        """The log as it stands, from `first_row` on."""
        return self._writer().read(first_row)

    def rank(self, context: Context) -> IntArray:
        writer, size = self._writer(), self.problem.slate_size
        user = writer.user_of(context)
        if not writer.has_selection:
            scores = np.zeros(self.problem.n_items)
            return top_with_random_ties(scores, size, context.available, self.rng)
        if writer.n_rounds >= self._next_fit:
            self.fit(writer.read())
            every = _checks.whole_number("refit_every", self.refit_every, 1, MAX_HORIZON)
            self._next_fit = (writer.n_rounds // every + 1) * every
        slate = self.choose_slate(checked_scores(self, user), context)
        if writer.first_is_best:
            return slate
        n_shown = size if context.available is None else np.count_nonzero(context.available)
        by_prominence = np.argsort(-writer.examination[:n_shown], kind="stable")
        placed = np.array(slate)
        placed[by_prominence] = slate[: len(by_prominence)]
        return placed

    def _before_reset(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self._log_writer, self._next_fit = None, 0

    def _before_warm_start(self, history: History) -> None:
        self._writer().add_history(history)

    def _before_update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        self._writer().add_selection(context, slate, selection)

    def _before_update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        self._writer().add_round(context, slate, selected)

    def _writer(self) -> LogWriter:
        if self._log_writer is None:
            if not hasattr(self, "problem"):
                raise ValueError(
                    f"{type(self).__name__} has no problem yet; make it with the env, or call "
                    "reset(env.unwrapped.problem, rng)"
                )
            self.check_problem(self.problem)
            self._log_writer = LogWriter(self.problem)
        return self._log_writer


def _keeping_log(name: str, hook: Callable[..., None]) -> Callable[..., None]:
    """`hook`, preceded by the log's own step unless another hook has called it."""

    @wraps(hook)
    def call(self: Recommender, *arguments: Any, **keywords: Any) -> None:
        if self._within_hook:
            return hook(self, *arguments, **keywords)
        getattr(self, f"_before_{name}")(*arguments, **keywords)
        self._within_hook = True
        try:
            return hook(self, *arguments, **keywords)
        finally:
            self._within_hook = False

    vars(call)["keeps_log"] = True
    return call


def checked_scores(recommender: Recommender, user: int) -> FloatArray:
    """A copy of what `score` returns, if that is a number for each item."""
    given, n_items = recommender.score(user), recommender.problem.n_items
    call = f"{type(recommender).__name__}.score({user})"
    given = given.toarray() if hasattr(given, "toarray") else by_item(call, given)
    try:
        scores = np.asarray(given)
    except ValueError:  # Rows of unequal lengths.
        scores = np.asarray(given, object)
    if scores.dtype.kind not in "biuf":
        fault = f"{type(given).__name__} of {scores.dtype}" if scores.ndim else repr(given)
    elif scores.shape not in ((n_items,), (1, n_items)):
        fault = f"an array of shape {scores.shape}"
    elif (missing := np.isnan(scores)).any():
        fault = f"NaN for item {missing.argmax()}"
    else:
        return scores.astype(np.float64).reshape(n_items)
    raise ValueError(
        f"{call} returned {fault}; return a number for each of the {n_items:,} items, with -inf "
        "for any to show last"
    )


def top_with_random_ties(
    scores: FloatArray, slate_size: int, available: FlagArray | None, rng: np.random.Generator
) -> IntArray:
    """`top_available`, but with every order of tied items equally likely."""
    slate = top_available(scores, slate_size, available)
    top = scores[slate].tolist()
    contenders = scores >= min(top)
    if available is not None:
        contenders &= available
    if np.count_nonzero(contenders) == slate_size == len(set(top)):
        return slate
    shuffled = rng.permutation(np.flatnonzero(contenders))
    if n_shown := min(slate_size, len(shuffled)):
        slate[:n_shown] = shuffled[top_available(scores[shuffled], n_shown)]
    return slate
