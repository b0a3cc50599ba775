"""Columns of ids, numbers and flags, built from their cells and checked."""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from popbias_gym.data.columns import Column
from popbias_gym.data.export import unguard
from popbias_gym.data.messages import CellError, quoted
from popbias_gym.data.numerals import FLAGS, NumberCells

_FLAGS = {**FLAGS, "1": True, "1.0": True, "1,0": True, "0": False, "0.0": False, "0,0": False}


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


Cells = TextCells | NumberCells | Ids | np.ndarray


def tidy(cell: str) -> str:
    """A cell without padding or a guard against formulas, in Unicode's composed form."""
    cell = unguard(cell.strip())
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell.strip("\ufeff\u200b"))


def tidy_ids(codes: np.ndarray, labels: Iterable[str]) -> Ids:
    """Tidy the labels, and merge those that are then equal."""
    code_of: dict[str, int] = {}
    merged = [code_of.setdefault(tidy(label), len(code_of)) for label in labels]
    return Ids(np.array(merged, np.int32)[codes], list(code_of))


def collector(column: Column) -> TextCells | NumberCells:
    """What collects the cells of `column`."""
    return NumberCells(column.role) if column.kind == "number" else TextCells()


def finish_columns(
    columns: Sequence[Column], collected: Sequence[Cells], delimiter: str = ""
) -> Iterator[Ids | np.ndarray]:
    """Check each column against its kind, and yield its ids, numbers or flags."""
    marks = {cells.decimal_mark for cells in collected if isinstance(cells, NumberCells)} - {None}
    usual_mark = marks.pop() if len(marks) == 1 else None
    for column, cells in zip(columns, collected, strict=True):
        if isinstance(cells, NumberCells):
            cells = cells.finish(usual_mark, delimiter)
        elif isinstance(cells, TextCells):
            cells = cells.finish()
        yield _checked(column, cells)


def _checked(column: Column, values: Ids | np.ndarray) -> Ids | np.ndarray:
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


def _refuse_empty(column: Column, empty: np.ndarray) -> None:
    if not column.may_be_empty and empty.any():
        raise CellError(
            int(empty.argmax()), f"{column.role} is missing; fill it in or remove the row"
        )


def _flags(column: Column, ids: Ids) -> np.ndarray:
    for code, label in enumerate(ids.labels):
        if label.casefold() not in _FLAGS:
            raise CellError(
                int((ids.codes == code).argmax()),
                f"{column.role} is {quoted(label)}; write 1 or 0, true or false, or yes or no",
            )
    return np.array([_FLAGS[label.casefold()] for label in ids.labels], bool)[ids.codes]
