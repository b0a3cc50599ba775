"""Text tables, read a chunk of rows at a time, each row with its true line number."""

import csv
import itertools
import re
from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from popbias_gym.data import table_limits
from popbias_gym.data.cells import collector, tidy
from popbias_gym.data.columns import Chosen, ReadRequest
from popbias_gym.data.formats.decoding import TextFile
from popbias_gym.data.formats.dialect import Dialect, find_dialect, split_lines
from popbias_gym.data.messages import CellError, DataError, counted, line_error, warn
from popbias_gym.data.raw_table import Collected, RawTable

# Small enough for a chunk to stay in the processor's cache.
_CHUNK_ROWS = 512
_LINE_END = re.compile(r"\r\n|\r|\n")
_first = itemgetter(0)

_Chunk = tuple[list[list[str]], np.ndarray]


class QuoteError(DataError):
    """The file's quotes do not follow the rules of CSV."""


class DelimitedTable(RawTable):
    """Text. Its dialect is worked out at first need, as some layouts read `text` by lines."""

    def __init__(self, text: TextFile, request: ReadRequest) -> None:
        super().__init__(text.name)
        self.text, self._request = text, request

    @cached_property
    def _dialect(self) -> Dialect:
        return find_dialect(self.text, self._request)

    @property
    def header(self) -> list[str] | None:
        return self._dialect.header

    @property
    def sample(self) -> list[list[str]]:
        return self._dialect.sample

    @property
    def width(self) -> int:
        return self._dialect.width

    @property
    def header_place(self) -> str:
        return f"{self.name}, line {self._dialect.first_line}"

    def collect(self, chosen: Chosen) -> Collected:
        try:
            return self._collect(chosen, {})
        except QuoteError as error:
            # Programs that write these delimiters seldom quote, so a quote is part of the text.
            if self._dialect.delimiter in ("::", "\t", "|"):
                return self._collect(chosen, {"quoting": csv.QUOTE_NONE})
            # MySQL's exports, Book-Crossing among them, put a backslash before a quote in a cell.
            try:
                return self._collect(chosen, {"escapechar": "\\"})
            except QuoteError:
                raise error from None

    def _collect(self, chosen: Chosen, quotes: dict[str, Any]) -> Collected:
        text, dialect = self.text, self._dialect
        table_limits.check_shape(self.name, text.n_lines - dialect.first_line, len(chosen))
        lines = np.empty(text.n_lines, np.int32)
        collectors = [collector(column) for column, _ in chosen]
        n_rows, last_wanted = 0, max(index for _, index in chosen)
        try:
            for rows, row_lines in _rows(text, dialect, last_wanted, quotes):
                lines[n_rows : n_rows + len(rows)] = row_lines
                n_rows += len(rows)
                for cells, (_, index) in zip(collectors, chosen, strict=True):
                    cells.add(list(map(itemgetter(index), rows)))
        except CellError as fault:
            raise line_error(self.name, lines[fault.row], fault.cause) from None
        return Collected(collectors, n_rows, lambda row: f"line {lines[row]}", dialect.delimiter)


def _rows(
    text: TextFile, dialect: Dialect, last_wanted: int, quotes: dict[str, Any]
) -> Iterator[_Chunk]:
    """Yield rows and their line numbers, without blank rows or the header.

    Args:
        text: The file.
        dialect: Its dialect.
        last_wanted: The position of the last cell that every row must have.
        quotes: The options of `csv.reader` that say how to treat quotes.
    """
    name, width = text.name, dialect.width
    headers: list[list[str]] = []
    short: list[int] = []
    n_headers = 0
    for rows, lines in _records(text, dialect, quotes):
        if dialect.header and not headers:
            # Files that were joined end to end each bring their own byte-order mark.
            headers = [rows[0], [f"\ufeff{rows[0][0]}", *rows[0][1:]]]
            rows, lines = rows[1:], lines[1:]
        is_regular = set(map(len, rows)) == {width} and all(map(str.strip, map(_first, rows)))
        if is_regular and not any(header in rows for header in headers):
            yield rows, lines
            continue
        kept = []
        for index, row in enumerate(rows):
            if row in headers:
                n_headers += 1
            elif any(map(tidy, row)):
                kept.append(index)
                if len(row) != width and _check_width(
                    name, lines[index], row, dialect, last_wanted
                ):
                    short.append(int(lines[index]))
        yield [rows[index] for index in kept], lines[kept]
    if n_headers:
        warn(name, f"dropped {counted(n_headers, 'row')} repeating the header")
    if short:
        warn(
            name,
            f"read {counted(len(short), 'row')} with fewer cells than the header (first on line "
            f"{short[0]}) as lacking only columns that are not used",
        )


def _check_width(name: str, line: int, row: list[str], dialect: Dialect, last_wanted: int) -> bool:
    """Refuse a row whose cells may have shifted; return whether it lacks a named column."""
    width = dialect.width
    if len(row) > width and any(map(tidy, row[width:])):
        way_out = f"put quotes around a cell that holds {dialect.delimiter!r}"
    elif len(row) <= last_wanted or (len(row) < width and not dialect.header):
        way_out = "complete the row or remove it"
    else:
        return any((dialect.header or [])[len(row) :])
    other = "the header has" if dialect.header else "most rows have"
    raise line_error(name, line, f"{counted(len(row), 'cell')}, but {other} {width}; {way_out}")


def _records(text: TextFile, dialect: Dialect, quotes: dict[str, Any]) -> Iterator[_Chunk]:
    with text.open() as file:
        reader = split_lines(
            itertools.islice(file, dialect.first_line - 1, None),
            dialect.delimiter,
            strict=True,
            **quotes,
        )
        while True:
            rows: list[list[str]] = []
            before = reader.line_num
            start = dialect.first_line + before
            try:
                rows.extend(itertools.islice(reader, _CHUNK_ROWS))
            except csv.Error as error:
                raise QuoteError(
                    f"{text.name}, line {start + _heights(rows).sum()}: a quote is left open or "
                    f"misplaced, or a cell is too long ({error}); enclose the whole cell in "
                    "quotes and double those inside it"
                ) from None
            if not rows:
                return
            if reader.line_num - before == len(rows):
                yield rows, np.arange(start, start + len(rows), dtype=np.int32)
            else:
                heights = _heights(rows)
                yield rows, start + heights.cumsum(dtype=np.int32) - heights


def _heights(rows: list[list[str]]) -> np.ndarray:
    """The number of lines that each row takes; a quoted cell may hold line ends."""
    return np.array([1 + len(_LINE_END.findall(" ".join(row))) for row in rows], np.int32)
