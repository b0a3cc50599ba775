"""What a platform knows of its past rounds: the log that a recommender is fitted to."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym.model.choice import ChoiceModel
from popbias_gym.ranking.context import Context
from popbias_gym.worlds.history import History
from popbias_gym.worlds.problem import Problem

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_matrix

COLUMNS = {
    "round": np.int64,
    "user": np.int64,
    "item": np.int64,
    "position": np.int64,
    "selected": np.bool_,
    "examination": np.float32,
    "count": np.float32,
}


@dataclass(frozen=True, eq=False)
class Log:
    """A row for each item shown, oldest first, as read-only arrays of one length.

    Attributes:
        round: From 1, and 0 for the history.
        user: The user's id, below `n_users`.
        item: The item's id, below `n_items`.
        position: From 0, and -1 for a row of a ratings file.
        selected: Whether the user selected the item.
        examination: The chance that the user looked at it. Under the cascade that is 1 down to the
            selection and 0 below. Under the softmax it is exp(rank bias), scaled to at most 1.
        count: The item's selections when it was shown, faded where popularity fades.
    """

    n_users: int
    n_items: int
    round: IntArray
    user: IntArray
    item: IntArray
    position: IntArray
    selected: FlagArray
    examination: FeatureArray
    count: FeatureArray

    def __len__(self) -> int:
        return len(self.user)

    def check_ids(self) -> None:
        """Refuse a log made by hand whose arrays differ in length or hold ids out of range."""
        if len({len(getattr(self, name)) for name in COLUMNS}) > 1:
            raise ValueError("the log's arrays differ in length; give each a value for every row")
        _check_range("the log's user", self.user, 0, self.n_users)
        _check_range("the log's item", self.item, 0, self.n_items)

    @cached_property
    def selections(self) -> "csr_matrix":
        """How often each user has selected each item: float32, shape (n_users, n_items)."""
        from scipy.sparse import csr_matrix

        pairs = self.user[self.selected], self.item[self.selected]
        ones = np.ones(len(pairs[0]), np.float32)
        return csr_matrix((ones, pairs), shape=(self.n_users, self.n_items))

    @cached_property
    def selection_counts(self) -> IntArray:
        """Each item's selections, shape (n_items,)."""
        return np.bincount(self.item[self.selected], minlength=self.n_items)

    @cached_property
    def frame(self) -> "pd.DataFrame":
        """A copy of the rows, with a column for each of the arrays."""
        import pandas as pd

        return pd.DataFrame({name: getattr(self, name) for name in COLUMNS})


class LogWriter:
    """The growing log of one episode.

    Attributes:
        examination: Each position's `Log.examination`, before anything is selected.
        first_is_best: Whether that never rises with position.
        n_rounds: The rounds so far, the history aside.
        has_selection: Whether any row is selected.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.n_users is not None
        self._shape = problem.n_users, problem.n_items
        self._problem, self._choice_model = problem, problem.choice_model
        self.examination = problem.choice_model.prominence.astype(np.float32)
        self.first_is_best = bool((np.diff(self.examination) <= 0).all())
        self._positions = np.arange(problem.slate_size)
        self._columns: list[np.ndarray] = [np.empty(0, dtype) for dtype in COLUMNS.values()]
        self._n_rows = self.n_rounds = 0
        self.has_selection = False
        # What tells the last round from any other, while it may still gain a selection.
        self._open_round: tuple[Any, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _columns=[np.array(column) for column in state["_columns"]])

    def read(self, first_row: int = 0) -> Log:
        """The rows from `first_row` on, without copying them."""
        views = [column[first_row : self._n_rows] for column in self._columns]
        for view in views:
            view.setflags(write=False)
        return Log(*self._shape, *views)

    def user_of(self, context: Context) -> int:
        """The id of the user to be served, checked."""
        user = context.user
        if user is None:
            raise ValueError(
                "the context names no user; make the env with observe='ids' or 'both', and the "
                "context with Context.from_observation"
            )
        if not isinstance(user, int | np.integer) or not 0 <= user < self._shape[0]:
            raise ValueError(f"user {user} is unknown; user ids run from 0 to {self._shape[0] - 1}")
        return int(user)

    def add_history(self, history: History) -> None:
        """Add the rows from before round 1."""
        user, item, position, selected = history
        _check_range("the history's user", user, 0, self._shape[0])
        _check_range("the history's item", item, 0, self._shape[1])
        _check_range("the history's position", position, -1, len(self._positions))
        examination = history_examination(self._problem, history)
        self._append(len(user), 0, user, item, position, selected, examination, 0)
        self.has_selection |= bool(selected.any())

    def add_round(self, context: Context, slate: ArrayLike, selected: ArrayLike) -> None:
        """Add a whole round, as `Ranker.update_round` gives it."""
        user, slate = self.user_of(context), self._checked(slate)
        flags, size = np.asarray(selected, np.bool_), len(slate)
        if flags.shape != slate.shape:
            raise ValueError(f"selected has shape {flags.shape}; give a flag for each item shown")
        recent = context.recent_selections
        counts = (context.selection_counts if recent is None else recent)[slate]
        positions, examination = (
            self._positions[:size],
            round_examination(self._choice_model, flags),
        )
        self.n_rounds += 1
        self._append(size, self.n_rounds, user, slate, positions, flags, examination, counts)
        self.has_selection = self.has_selection or bool(flags.any())
        self._open_round = ()

    def add_selection(self, context: Context, slate: ArrayLike, selection: int | None) -> None:
        """Add a round, or a further selection of the last round, as `Ranker.update` gives them."""
        user, slate = self.user_of(context), self._checked(slate)
        shown = slate.tolist()
        if selection is not None and selection not in shown:
            raise ValueError(f"selection={selection} is not in the slate {shown}; None is for none")
        # A selection raises a count, so no later round can have the same key.
        key = (user, shown, context.selection_counts[slate].tobytes())
        if selection is not None and key == self._open_round:
            *_, selected, _, _ = self._columns
            selected[self._n_rows - len(shown) + shown.index(selection)] = True
        else:
            self.add_round(context, slate, [item == selection for item in shown])
            self._open_round = () if selection is None else key

    def _checked(self, slate: ArrayLike) -> IntArray:
        size = min(np.size(slate), len(self._positions))
        return _checks.item_ids("slate", slate, (size,), self._shape[1])

    def _append(self, size: int, *values: Any) -> None:
        rows = slice(self._n_rows, self._n_rows + size)
        if rows.stop > len(self._columns[0]):
            spare = rows.stop + size
            self._columns = [np.append(old, np.empty(spare, old.dtype)) for old in self._columns]
        for column, value in zip(self._columns, values, strict=True):
            column[rows] = value
        self._n_rows = rows.stop


def round_examination(model: ChoiceModel, selected: FlagArray) -> FloatArray:
    """`Log.examination` for the items shown in one round."""
    return (
        model.examined(selected) if model.stops_at_selection else model.prominence[: len(selected)]
    )


def history_examination(problem: Problem, history: History) -> FloatArray:
    """`Log.examination` for each row of a history."""
    user, _, position, selected = history
    if not problem.choice_model.stops_at_selection:
        return np.where(position < 0, 1, problem.choice_model.prominence[position])
    last_examined = np.full(problem.n_users or 0, problem.slate_size)
    last_examined[user[selected]] = position[selected]
    return (position <= last_examined[user]).astype(np.float64)


def _check_range(name: str, ids: IntArray, low: int, size: int) -> None:
    # Without its sign a negative id is too large, so one pass is enough for a valid log.
    if low == 0 and ids.dtype == np.int64 and ids.view(np.uint64).max(initial=0) < size:
        return
    for extreme in (ids.min(), ids.max()) if len(ids) else ():
        _checks.whole_number(name, int(extreme), low, size - 1)
