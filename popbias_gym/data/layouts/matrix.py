"""A row for each user and a column for each item: Coat, Jester, pivot tables, sparse matrices."""

from collections.abc import Sequence

import numpy as np

from popbias_gym.data.cells import Ids, finish_columns, tidy_ids
from popbias_gym.data.columns import ColumnRole, ReadRequest
from popbias_gym.data.formats.frames import FrameTable
from popbias_gym.data.formats.sparse_matrix import SparseTable
from popbias_gym.data.messages import CellError, DataError, counted, how_to_set
from popbias_gym.data.numerals import as_numbers, is_number
from popbias_gym.data.raw_table import ParsedTable, RawTable

_MIN_WIDTH = 4
_WIDE = 8
_SCALE = 10
_JESTER_UNRATED = 99


def read(
    raw: RawTable, request: ReadRequest, *, is_forced: bool, keeps_zeros: bool
) -> ParsedTable | None:
    """A row for each cell that holds a rating, or None if the table is not in this layout."""
    columns = {column.role: column for column in request.columns}
    if isinstance(raw, SparseTable):
        entries = raw.entries
        kept = slice(None) if keeps_zeros else entries.data != 0
        users, items = (_numbered(places[kept]) for places in entries.coords)
        return _table(raw, users, items, entries.data[kept], columns["rating"])
    header = raw.header
    if not raw.sample or (not is_forced and header and request.is_met_by(header)):
        return None
    has_ids = _starts_with_ids(raw, columns["user"])
    if not (is_forced or _is_matrix(raw, has_ids)):
        return None
    first = int(has_ids or _starts_with_counts(raw))
    if isinstance(raw, FrameTable) and not first:
        raw, has_ids, first = FrameTable(raw.name, raw.original.rename_axis("\0")), True, 1

    cell = ColumnRole("rating", "number", may_be_empty=True, largest=columns["rating"].largest)
    chosen = [(ColumnRole("user"), 0)] * has_ids + [
        (cell, index) for index in range(first, raw.width)
    ]
    collected = raw.collect(chosen)
    if collected.n_rows == 0:
        return None
    try:
        finished = list(
            finish_columns([c for c, _ in chosen], collected.cells, collected.delimiter)
        )
    except CellError as fault:
        raise DataError(f"{raw.name}, {collected.where(fault.row)}: {fault.cause}") from None
    ids = finished.pop(0) if has_ids else _numbered(np.arange(collected.n_rows))
    assert isinstance(ids, Ids)
    values = np.array(finished, float).reshape(-1, collected.n_rows).T
    is_rated = ~np.isnan(values)
    # Where something else marks the gaps, 0 may be a rating.
    drops_zeros = not keeps_zeros and is_rated.all() and not (values == _JESTER_UNRATED).any()
    is_midpoint = drops_zeros and _zero_is_a_midpoint(values)
    drops_zeros = drops_zeros and not is_midpoint
    rows, places = np.nonzero(values if drops_zeros else is_rated)
    names = raw.header[first:] if raw.header else [str(place) for place in range(values.shape[1])]
    users, items = Ids(ids.codes[rows], ids.labels), tidy_ids(places, names)
    table = _table(raw, users, items, values[rows, places], columns["rating"])
    message = f"took the table for a matrix of {counted(len(values), 'user')} × "
    message += counted(values.shape[1], "item")
    if drops_zeros and not values.all():
        message += (
            f", in which 0 means not rated; to keep 0, pass {how_to_set('feedback', 'ratings')}"
        )
    elif is_midpoint and not values.all():
        message += (
            ", in which 0 is a rating, as the scale has both signs; if it means not rated, pass "
            f"{how_to_set('feedback', 'nonzero_ratings')}"
        )
    table.note(f"{message}; for a row for each rating, pass {how_to_set('layout', 'rows')}")
    return table


def _zero_is_a_midpoint(values: np.ndarray) -> bool:
    """Whether the scale runs through 0, and 0 is about as common as a rating would be."""
    if not values.min() < 0 < values.max():
        return False
    _, counts = np.unique(values[values != 0], return_counts=True)
    # Among likes and dislikes alone, 0 is no answer.
    return len(counts) > 2 and (values == 0).sum() <= max(2 * counts.max(), 0.05 * values.size)


def _numbered(places: np.ndarray) -> Ids:
    distinct, codes = np.unique(places, return_inverse=True)
    return Ids(codes.astype(np.int32), list(map(str, distinct.tolist())))


def _table(
    raw: RawTable, users: Ids, items: Ids, values: np.ndarray, rating: ColumnRole
) -> ParsedTable:
    def where(row: int) -> str:
        return f"user {users.labels[users.codes[row]]}, item {items.labels[items.codes[row]]}"

    table = ParsedTable(raw.name, where, notes=list(raw.notes), features=np.empty((len(values), 0)))
    table.ids, table.numbers = {"user": users, "item": items}, {"rating": values}
    table.origins = {"user": "each row", "item": "each column", "rating": "each cell"}
    try:
        next(finish_columns([rating], [values]))
    except CellError as fault:
        raise table.error(fault.row, fault.cause) from None
    if len(values) and (values == 1).all():
        del table.numbers["rating"], table.origins["rating"]
    return table


def _starts_with_ids(raw: RawTable, user: ColumnRole) -> bool:
    cells = raw.cells(0)
    if raw.header and (user.matches(raw.header[:1]) or raw.header[0] in ("", "Unnamed: 0")):
        return True
    is_distinct = len(set(cells)) == len(raw.sample)
    if not all(map(is_number, cells)):
        return is_distinct
    return is_distinct and len(cells) > _SCALE and not (as_numbers(cells) % 1).any()


def _starts_with_counts(raw: RawTable) -> bool:
    """Jester's first column counts the user's ratings."""
    rows = [as_numbers(row) for row in raw.sample]
    return all(row[0] == (row[1:] != _JESTER_UNRATED).sum() for row in rows)


def _is_matrix(raw: RawTable, has_ids: bool) -> bool:
    if raw.width - has_ids < _MIN_WIDTH or any(len(row) != raw.width for row in raw.sample):
        return False
    if has_ids and len(set(raw.cells(0))) < len(raw.sample):
        return False
    rows: Sequence[list[str]] = [row[int(has_ids) :] for row in raw.sample]
    if not all(map(is_number, {cell for row in rows for cell in row})):
        return False
    if not has_ids and _starts_with_counts(raw):
        return True
    values = np.nan_to_num([as_numbers(row) for row in rows])
    is_wide = values.shape[1] >= _WIDE
    if not ((np.abs(values) <= _SCALE) | (values == _JESTER_UNRATED)).all():
        # Counts: most cells are empty, even in the columns where a table would have its ids.
        return is_wide and (values == 0).mean() > 0.5 and (values[:, :2] == 0).mean(0).min() > 0.2
    if has_ids or raw.header:
        return has_ids or is_wide
    # In a table the first two columns would be ids: whole numbers, in pairs that seldom repeat.
    repeats = len(np.unique(values[:, :2], axis=0)) < 0.8 * len(values)
    return repeats or (is_wide and (len(values) < 40 or bool((values[:, :2] % 1).any())))
