"""What a column of numbers means: ratings, ratings with a mark for "not rated", or choices."""

from typing import NamedTuple

import numpy as np

from popbias_gym.data.cells import as_flag
from popbias_gym.data.columns import ColumnRole
from popbias_gym.data.messages import DataError, counted, how_to_map, how_to_set, joined
from popbias_gym.data.numerals import as_numbers, is_number
from popbias_gym.data.raw_table import ParsedTable, RawTable

FEEDBACK = ("ratings", "nonzero_ratings", "choices")

_FLAG = ColumnRole(
    "click",
    "number",
    last_names=(
        *("isclick", "clicked", "isclicked", "hasclicked", "clickbool", "selected", "isselected"),
        *("chosen", "purchased", "purchase", "ispurchase", "bought", "watched", "isread"),
        *("downloaded", "converted", "islike", "isliked", "isrecommended", "recommend"),
    ),
)
_COUNT = ColumnRole(
    "count",
    "number",
    last_names=(
        *("plays", "playcount", "playcounts", "listens", "listencount", "counts", "clicks"),
        *("views", "visits", "purchases", "quantity", "frequency", "weight", "hours"),
        *("hoursplayed", "playtime", "playtimeforever"),
    ),
)
_SCALE = 10
_AS_RATINGS = f"to take the numbers as ratings, pass {how_to_set('feedback', 'ratings')}"


class Kept(NamedTuple):
    """A flag for each row that counts, and the number dropped for having no rating."""

    rows: np.ndarray
    n_unrated: int = 0


class Levels(NamedTuple):
    """A column's distinct values, rising, and the number of rows with each."""

    values: np.ndarray
    counts: np.ndarray

    def count(self, value: float) -> int:
        return int(self.counts[self.values == value].sum())

    def quantile(self, share: float) -> float:
        return self.values[np.searchsorted(self.counts.cumsum(), share * self.counts.sum())]


def choice_column(raw: RawTable) -> int | None:
    """The place of a column of click flags or of counts, for a table that has no ratings."""
    for index in _FLAG.matches(raw.header or []):
        if all(as_flag(cell) is not None or is_number(cell) for cell in raw.cells(index)):
            return index
    found = _COUNT.matches(raw.header or [])
    return next((index for index in found if all(map(is_number, raw.cells(index)))), None)


def warn_of_unused_columns(table: ParsedTable, raw: RawTable) -> None:
    """Warn that a table without ratings has further columns, and say what they might hold."""
    names = [repr(name) for name in table.unused]
    shown = joined([*names[:12], *[f"{len(names) - 12:,} more"] * (len(names) > 12)])
    message = "found no rating column, so each row counts as one choice (implicit feedback) and "
    message += f"column {shown} is not used" if len(names) == 1 else f"columns {shown} are not used"
    for index in range(raw.width):
        name, values = raw.column_name(index), as_numbers(raw.cells(index))
        levels = Levels(*np.unique(values, return_counts=True))
        if name not in table.unused or len(levels.values) < 2 or np.isnan(values).any():
            continue
        if levels.values.tolist() == [0, 1]:
            message += f"; if {name!r} flags the choices, pass {how_to_map('rating', name)} and "
            message += how_to_set("feedback", "choices")
            break
        if np.abs(values).max() <= 100 and not _are_counts(levels):
            message += f"; if {name!r} holds ratings, pass {how_to_map('rating', name)}"
            break
    table.note(f"{message}; to confirm, pass {how_to_map('rating', ignore=True)}", warns=True)


def as_choices(table: ParsedTable, *, warns: bool = False) -> Kept:
    """Take the numbers out of the table, and keep the rows in which they show a choice."""
    values, origin = table.numbers.pop("rating"), table.origins.pop("rating")
    # A row whose count is missing still happened; one whose flag is missing had no click.
    is_choice = (values > 0) | (np.isnan(values) & (values > 1).any())
    message = f"each row with a value above 0 in {origin} is one choice (implicit feedback)"
    if n_others := int((~is_choice).sum()):
        message += (
            f", which leaves out {counted(n_others, 'row')} of {len(table):,}; to count every "
            f"row, pass {how_to_map('rating', ignore=True)}"
        )
    table.note(message, warns=warns and n_others > 0)
    return Kept(is_choice)


def kept_rows(
    table: ParsedTable, feedback: str | None, *, is_named: bool = False, is_rating: bool = False
) -> Kept:
    """The rows that count. Numbers that are not ratings are taken out of the table.

    Args:
        table: It may have the numbers "rating".
        feedback: One of `FEEDBACK`, or None to judge by the values.
        is_named: Whether the user named the column. Suspect values then stay, with a warning.
        is_rating: Whether the column's name says that it holds ratings.
    """
    if "rating" not in table.numbers:
        if feedback in (None, "choices"):
            return Kept(np.ones(len(table), bool))
        raise DataError(
            f"{table.name} has no rating column, so feedback={feedback!r} cannot take effect; "
            f"name one with {how_to_map('rating')}"
        )
    values = table.numbers["rating"]
    is_given = ~np.isnan(values)
    is_kept: np.ndarray | None = is_given
    if feedback == "nonzero_ratings":
        is_kept = is_given & (values != 0)
    elif feedback is None and is_given.any():
        is_kept = _rating_rows(table, is_given, is_named, is_rating)
    if feedback == "choices" or is_kept is None:
        return as_choices(table)
    if not is_given.all():
        table.warn(
            f"dropped {counted(int((~is_given).sum()), 'row')} with no rating "
            f"(first on {table.where(int(is_given.argmin()))})"
        )
    return Kept(is_kept, int((~is_kept).sum()))


def _rating_rows(
    table: ParsedTable, is_given: np.ndarray, is_named: bool, is_rating: bool
) -> np.ndarray | None:
    """Flag the rows that hold ratings; None if the numbers are counts."""
    values, origin = table.numbers["rating"], table.origins["rating"]
    levels = Levels(*np.unique(values[is_given], return_counts=True))
    n_given, largest, median = int(is_given.sum()), levels.values[-1], levels.quantile(0.5)

    if _are_counts(levels):
        fact = f"{origin} looks like counts, not ratings (median {median:g}, largest {largest:g})"
        if is_named or (is_rating and largest <= 100):
            way_out = how_to_set("feedback", "choices")
            table.note(f"{fact}; to count each row as a choice, pass {way_out}", warns=True)
            return is_given
        table.note(f"{fact}, so it was read as choices; {_AS_RATINGS}", warns=True)
        return None
    if levels.values.tolist() == [0, 1]:
        table.note(
            f"{origin} holds only 1 and 0, and its {levels.count(0):,} zeros count as dislikes; if "
            f"they mean no click, pass {how_to_set('feedback', 'choices')}",
            warns=not is_rating or median == 0,
        )
        return is_given
    mark, is_clear = _unrated_mark(levels)
    if mark is None:
        if _falls_from_one(levels) and not (is_rating or is_named):
            way_out = f"pass {how_to_set('feedback', 'choices')}"
            table.note(f"{origin} is most often 1; if it holds counts, {way_out}", warns=True)
        _warn_of_outliers(table, levels)
        return is_given
    share = f"{levels.count(mark) / n_given:.0%} of the ratings are {mark:g}"
    if is_clear and (mark != 0 or not is_named):
        table.note(f'{share}, which was taken to mean "not rated"; {_AS_RATINGS}', warns=True)
        return is_given & (values != mark)
    way_out = f"pass {how_to_set('feedback', 'nonzero_ratings')}" if mark == 0 else "remove them"
    table.note(f'{share}, and were kept; if that means "not rated", {way_out}', warns=True)
    return is_given


def _are_counts(levels: Levels) -> bool:
    """Counts crowd at the bottom of a long range; ratings fill their scale."""
    values, counts = levels
    if values[0] < 0 or values[-1] <= 5:
        return False
    positive = Levels(values[values > 0], counts[values > 0])
    if _falls_from_one(positive) and len(positive.values) > 5:
        return True
    # A few slips of the finger among ratings make a long range too, but not a tail.
    is_large = values > _SCALE
    has_tail = counts[is_large].sum() > 0.02 * counts.sum() or len(values) > 25
    return bool(is_large.sum() >= 3 and has_tail and positive.quantile(0.5) <= values[-1] / 5)


def _falls_from_one(levels: Levels) -> bool:
    """Whether 1 is by far the commonest value, then 2, then 3, as with small counts."""
    values, counts = levels
    is_falling = values[:3].tolist() == [1, 2, 3] and counts[0] > counts[1] > counts[2:].max()
    return bool(is_falling and counts[0] > 0.3 * counts.sum())


def _unrated_mark(levels: Levels) -> tuple[float | None, bool]:
    """A value that may stand for "not rated", and whether it clearly does."""
    values, counts = levels
    if len(values) < 3:
        return None, False
    if values[-1] in (99, 999) and np.abs(values[:-1]).max() <= _SCALE:
        return (values[-1], True) if counts[-1] >= 0.05 * counts.sum() else (None, False)
    if values[0] == -1 and values[1] > 0 and len(values) > 3:
        return -1, True
    if values[0] != 0:
        return None, False
    # As a true rating, 0 would be about as common as the ratings next above it.
    is_low = (values > 0) & (values <= max(np.diff(values).min(), values[-1] / 5))
    share, low = counts[0] / counts.sum(), max(counts[is_low].sum(), 1)
    if share < 0.02 or counts[0] < 1.5 * low + 3 * np.sqrt(low):
        return None, False
    ratio = counts[0] / low
    is_clear = (share >= 0.2 and ratio >= 3) or (share >= 0.5 and ratio >= 2)
    return 0, is_clear and not _falls_from_one(Levels(values[1:], counts[1:]))


def _warn_of_outliers(table: ParsedTable, levels: Levels) -> None:
    low, high = levels.quantile(0.02), levels.quantile(0.98)
    margin = 3 * (high - low)
    is_far = (table.numbers["rating"] > high + margin) | (table.numbers["rating"] < low - margin)
    if margin and is_far.any():
        row = int(is_far.argmax())
        table.warn(
            f"kept {counted(int(is_far.sum()), 'rating')} far outside the usual {low:g} to {high:g}"
            f" (first {table.numbers['rating'][row]:g}, on {table.where(row)}); if the column holds"
            f" counts, pass {how_to_set('feedback', 'choices')}"
        )
