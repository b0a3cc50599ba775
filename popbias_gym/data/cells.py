"""Columns of ids, numbers, flags and lists, built from their cells and checked."""

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popbias_gym.data import table_limits
from popbias_gym.data.columns import ColumnRole
from popbias_gym.data.export import unguard
from popbias_gym.data.messages import CellError, quoted
from popbias_gym.data.numerals import FLAGS, NumberCells

_DIGIT_FLAG = re.compile(r"[01](?:[.,]0+)?(?:[eE][+-]?0+)?")
_PLAIN_SPACES = str.maketrans("\xa0\u202f", "  ")
_LIST_MARKS = str.maketrans("[],;|", "     ")
_QUOTED_ENTRY = re.compile(r"\"([^\"]*)\"|'([^']*)'|([^\s,\[\]]+)")


class Ids(NamedTuple):
    """A column of text: row r holds `labels[codes[r]]`.

    Attributes:
        codes: int32, shape (n_rows,).
        labels: The distinct texts, trimmed, in order of first appearance.
    """

    codes: np.ndarray
    labels: list[str]

    def in_id_order(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, list[str]]:
        """The int64 codes and the labels of `rows`, renumbered by id; 9 precedes 10."""
        codes, labels = self.codes[rows], self.labels
        present = np.flatnonzero(np.bincount(codes)).tolist()
        present.sort(key=lambda code: (len(labels[code]), labels[code]))
        rank = np.zeros(len(labels), np.int64)
        rank[present] = np.arange(len(present))
        return rank[codes], [labels[code] for code in present]


class Lists(NamedTuple):
    """A column with a list in each cell: row r holds the next `sizes[r]` of `entries`."""

    sizes: np.ndarray
    entries: Ids

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)


class TextCells:
    """Collects a column of text, a chunk of cells at a time, keeping each distinct text once."""

    def __init__(self) -> None:
        self._code_of: dict[str, int] = defaultdict(itertools.count().__next__)
        self._codes = [np.empty(0, np.int32)]

    def add(self, cells: Sequence[str]) -> None:
        """Take the next cells of the column."""
        self._codes.append(np.fromiter(map(self._code_of.__getitem__, cells), np.int32, len(cells)))

    def finish(self) -> Ids:
        """The column, with texts that differ only in padding or Unicode form merged."""
        labels = list(self._code_of)
        self._code_of.clear()
        return tidy_ids(np.concatenate(self._codes), labels)


class ListCells:
    """Collects a column whose cells are lists, or text that spells them."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._n_entries = 0
        self._entries = TextCells()

    def add(self, cells: Iterable[Any]) -> None:
        """Take the next cells of the column."""
        for cell in cells:
            entries = split_list(cell)
            self._sizes.append(len(entries))
            self._entries.add(entries)
            self._n_entries += len(entries)
            if self._n_entries > table_limits.MAX_ROWS:
                cause = f"the lists pass the limit of {table_limits.MAX_ROWS:,} entries here"
                raise CellError(len(self._sizes) - 1, f"{cause}; keep fewer rows")

    def finish(self) -> Lists:
        """The column."""
        return Lists(np.array(self._sizes, np.int64), self._entries.finish())


Cells = TextCells | NumberCells | ListCells | Ids | np.ndarray


def is_list(value: Any) -> bool:
    """Whether a value from a DataFrame or from JSON holds several."""
    return isinstance(value, list | tuple | np.ndarray)


def split_list(cell: Any) -> list[str]:
    """The entries of a list, or of text such as `[1, 2]`, `['a b' 'c']`, `1 2` or `1|2`."""
    if is_list(cell):
        return list(map(as_text, cell.tolist() if isinstance(cell, np.ndarray) else cell))
    text = as_text(cell)
    if "'" in text or '"' in text:
        return ["".join(groups) for groups in _QUOTED_ENTRY.findall(text)]
    return text.translate(_LIST_MARKS).split()


def as_text(value: Any) -> str:
    """A value as a text file would hold it. Whole floats lose their `.0`, as they are ids."""
    if type(value) in (str, int):
        return str(value)
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if is_list(value):
        return str(split_list(value))
    return "" if pd.isna(value) is True else str(value)


def as_flag(cell: str) -> bool | None:
    """The value of 1 or 0, true or false, yes or no; None for any other text."""
    return cell[0] == "1" if _DIGIT_FLAG.fullmatch(cell) else FLAGS.get(cell.casefold())


def tidy(cell: str) -> str:
    """A cell without padding or a guard against formulas, composed, and with plain spaces."""
    cell = unguard(cell.strip())
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFC", cell.strip("\ufeff\u200b").translate(_PLAIN_SPACES))


def tidy_ids(codes: np.ndarray, labels: Iterable[str]) -> Ids:
    """Tidy the labels, and merge those that are then equal."""
    code_of: dict[str, int] = {}
    merged = [code_of.setdefault(tidy(label), len(code_of)) for label in labels]
    return Ids(np.array(merged, np.int32)[codes], list(code_of))


def collector(column: ColumnRole) -> TextCells | NumberCells | ListCells:
    """What collects the cells of `column`."""
    if column.kind == "list":
        return ListCells()
    return NumberCells(column.role) if column.kind == "number" else TextCells()


def finish_columns(
    columns: Sequence[ColumnRole], collected: Sequence[Cells], delimiter: str = ""
) -> Iterator[Ids | Lists | np.ndarray]:
    """Check each column against its kind, and yield its ids, numbers, flags or lists."""
    marks = {cells.decimal_mark for cells in collected if isinstance(cells, NumberCells)} - {None}
    usual_mark = marks.pop() if len(marks) == 1 else None
    for column, cells in zip(columns, collected, strict=True):
        if isinstance(cells, ListCells):
            yield cells.finish()
            continue
        if isinstance(cells, NumberCells):
            cells = cells.finish(usual_mark, delimiter)
        elif isinstance(cells, TextCells):
            cells = cells.finish()
        yield _checked(column, cells)


def _checked(column: ColumnRole, values: Ids | np.ndarray) -> Ids | np.ndarray:
    if not isinstance(values, Ids):
        _refuse_empty(column, np.isnan(values))
        if (huge := np.abs(values) > column.largest).any():
            row = int(huge.argmax())
            fault = "not finite" if np.isinf(values[row]) else f"beyond ±{column.largest:g}"
            raise CellError(
                row, f"{column.role} {values[row]:g} is {fault}; correct it or rescale the column"
            )
        return values
    if "" in values.labels:
        _refuse_empty(column, values.codes == values.labels.index(""))
    return _flags(column, values) if column.kind == "flag" else values


def _refuse_empty(column: ColumnRole, empty: np.ndarray) -> None:
    if not column.may_be_empty and empty.any():
        raise CellError(
            int(empty.argmax()), f"{column.role} is missing; fill it in or remove the row"
        )


def _flags(column: ColumnRole, ids: Ids) -> np.ndarray:
    for code, label in enumerate(ids.labels):
        if as_flag(label) is None:
            raise CellError(
                int((ids.codes == code).argmax()),
                f"{column.role} is {quoted(label)}; write 1 or 0, true or false, or yes or no",
            )
    return np.array([as_flag(label) for label in ids.labels], bool)[ids.codes]
