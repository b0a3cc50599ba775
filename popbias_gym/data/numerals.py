"""Numbers as people write them: with a decimal point or comma, and grouped thousands."""

import re
from collections.abc import Sequence

import numpy as np

from popbias_gym.data.messages import CellError, quoted

FLAGS = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso"], False),
}

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n"}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([, '’\xa0\u202f])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_SWAP_MARKS = str.maketrans(",.", ".,")


class NumberCells:
    """Collects a column of numbers, a chunk of cells at a time.

    `1,234` means nothing on its own, so the column is read with each decimal mark for as long as
    every cell so far allows that mark.
    """

    def __init__(self, role: str) -> None:
        self._role = role
        self._size = 0
        self._readings: dict[str, list[np.ndarray]] = {".": [np.empty(0)], ",": [np.empty(0)]}
        self._ambiguous: tuple[int, str] | None = None
        self._word: tuple[int, str] | None = None

    @property
    def decimal_mark(self) -> str | None:
        """The mark that the cells have shown to be the decimal one, if any."""
        return next(iter(self._readings)) if len(self._readings) == 1 else None

    def add(self, cells: Sequence[str]) -> None:
        """Take the next cells of the column."""
        joined = "".join(cells)
        has_marks = "." in joined or "," in joined
        faults: list[tuple[int, str]] = []
        values = None
        for mark in list(self._readings):
            if has_marks or values is None:
                values = self._read(cells, joined, mark, faults)
            if values is None:
                del self._readings[mark]
            else:
                self._readings[mark].append(values)
        if not self._readings:
            raise self._unreadable(*max(faults))
        if has_marks and len(self._readings) == 2 and self._ambiguous is None:
            index = next(index for index, cell in enumerate(cells) if "." in cell or "," in cell)
            self._ambiguous = (self._size + index, cells[index])
        self._size += len(cells)

    def finish(self, usual_mark: str | None, delimiter: str) -> np.ndarray:
        """The column, with NaN for empty cells.

        Args:
            usual_mark: The decimal mark that the rest of the table shows, if any.
            delimiter: The table's; semicolons are how spreadsheets make room for decimal commas.
        """
        mark = self.decimal_mark
        if mark is None and self._ambiguous is not None:
            row, cell = self._ambiguous
            mark = "," if "," in cell else "."
            if mark != (usual_mark or (mark if delimiter == ";" else ".")):
                raise CellError(
                    row,
                    f"{self._role} {quoted(cell)} could hold a decimal mark or a thousands "
                    "separator; write the column with decimal points and no separators",
                )
        values = np.concatenate(self._readings[mark or "."])
        if self._word is not None and not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise self._unreadable(*self._word)
        return values

    def _read(
        self, cells: Sequence[str], joined: str, mark: str, faults: list[tuple[int, str]]
    ) -> np.ndarray | None:
        """The cells' values under one decimal mark, or None after adding to `faults`."""
        # Python's float() would take "1_000".
        if "_" not in joined and ("," if mark == "." else ".") not in joined:
            pointed = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.fromiter(map(float, pointed), float, len(cells))
            except ValueError:
                pass
        known = {}
        for cell in dict.fromkeys(cells):
            word = cell.strip().casefold()
            value = _parse(word if mark == "." else word.translate(_SWAP_MARKS))
            if value is None:
                faults.append((self._size + cells.index(cell), cell))
                return None
            if word in FLAGS and self._word is None:
                self._word = (self._size + cells.index(cell), cell)
            known[cell] = value
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _unreadable(self, row: int, cell: str) -> CellError:
        word = cell.strip()
        if is_number(word) and word.casefold() not in FLAGS:
            cause = "has another decimal mark than the rows above it; use one throughout"
        else:
            cause = "is not a number; correct it or remove the row"
        return CellError(row, f"{self._role} {quoted(cell)} {cause}")


def is_number(cell: str) -> bool:
    """Whether a trimmed cell is a number under either decimal mark, or a missing one."""
    word = cell.casefold()
    return _parse(word) is not None or _parse(word.translate(_SWAP_MARKS)) is not None


def as_numbers(cells: Sequence[str]) -> np.ndarray:
    """A rough reading of some cells, enough to judge a column by; NaN where there is no number."""
    words = (cell.casefold() for cell in cells)
    values = (_parse(word if "." in word else word.replace(",", ".")) for word in words)
    numbers = np.array([np.nan if value is None else value for value in values], float)
    return np.where(np.isinf(numbers), np.nan, numbers)


def _parse(word: str) -> float | None:
    """The value of a trimmed, lower-case cell with a decimal point, or None if it has none."""
    if word in MISSING:
        return np.nan
    if word in FLAGS:
        return float(FLAGS[word])
    word = word.replace("−", "-")
    if grouped := _GROUPED.fullmatch(word):
        word = word.replace(grouped[1], "")
    try:
        return None if "_" in word else float(word)
    except ValueError:
        return None
