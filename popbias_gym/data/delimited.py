"""The rows of a text table, a chunk at a time, each with its true line number."""

import csv
import itertools
import re
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from popbias_gym.data.cells import tidy
from popbias_gym.data.decoding import TextFile
from popbias_gym.data.layout import Layout, split_lines
from popbias_gym.data.messages import DataError, counted, line_error, warn

# Small enough for a chunk to stay in the processor's cache.
_CHUNK_ROWS = 512
_LINE_END = re.compile(r"\r\n|\r|\n")
_first = itemgetter(0)

_Chunk = tuple[list[list[str]], np.ndarray]


class QuoteError(DataError):
    """The file's quotes do not follow the rules of CSV."""


def read_rows(text: TextFile, layout: Layout, last_wanted: int, quoting: bool) -> Iterator[_Chunk]:
    """Yield rows and their line numbers, without blank rows or the header.

    Args:
        text: The file.
        layout: Its layout.
        last_wanted: The position of the last cell that every row must have.
        quoting: Whether quotes enclose cells, rather than being part of them.
    """
    name, width = str(text.path), layout.width
    headers: list[list[str]] = []
    short: list[int] = []
    n_headers = 0
    for rows, lines in _records(text, layout, quoting):
        if layout.header and not headers:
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
                if len(row) != width and _check_width(name, lines[index], row, layout, last_wanted):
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


def _check_width(name: str, line: int, row: list[str], layout: Layout, last_wanted: int) -> bool:
    """Refuse a row whose cells may have shifted; return whether it lacks a named column."""
    width = layout.width
    if len(row) > width and any(map(tidy, row[width:])):
        way_out = f"put quotes around a cell that holds {layout.delimiter!r}"
    elif len(row) <= last_wanted or (len(row) < width and not layout.header):
        way_out = "complete the row or remove it"
    else:
        return any((layout.header or [])[len(row) :])
    other = "the header has" if layout.header else "most rows have"
    raise line_error(name, line, f"{counted(len(row), 'cell')}, but {other} {width}; {way_out}")


def _records(text: TextFile, layout: Layout, quoting: bool) -> Iterator[_Chunk]:
    with text.open() as file:
        reader = split_lines(
            itertools.islice(file, layout.first_line - 1, None),
            layout.delimiter,
            strict=True,
            quoting=csv.QUOTE_MINIMAL if quoting else csv.QUOTE_NONE,
        )
        while True:
            rows: list[list[str]] = []
            before = reader.line_num
            start = layout.first_line + before
            try:
                rows.extend(itertools.islice(reader, _CHUNK_ROWS))
            except csv.Error as error:
                raise QuoteError(
                    f"{text.path}, line {start + _heights(rows).sum()}: a quote is left open or "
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
