"""The dialect of a text table: its delimiter, its header, and where its rows start."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from popbias_gym.data.cells import tidy
from popbias_gym.data.columns import ReadRequest
from popbias_gym.data.formats.decoding import TextFile
from popbias_gym.data.messages import DataError, counted, line_error, quoted, warn
from popbias_gym.data.numerals import is_number
from popbias_gym.data.raw_table import SAMPLE_ROWS

_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
_SAMPLE_CHARACTERS = 2**20

# The csv module splits on single characters, so "::" becomes the ASCII unit separator.
_UNIT = "\x1f"


@dataclass(frozen=True)
class Dialect:
    """The shape of a text table.

    Attributes:
        delimiter: What separates the cells.
        first_line: The line of the header or, without one, of the first row; from 1.
        header: The column names, or None.
        sample: The first rows below the header.
        width: The number of cells in a row.
    """

    delimiter: str
    first_line: int
    header: list[str] | None
    sample: list[list[str]]
    width: int


def split_lines(lines: Iterable[str], delimiter: str, **options: Any) -> Any:
    """A `csv.reader` of `lines`, for any of the delimiters."""
    if delimiter == "::":
        lines, delimiter = (line.replace("::", _UNIT) for line in lines), _UNIT
    elif delimiter == " ":
        lines = (line.replace("\xa0", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **options)


def find_dialect(text: TextFile, request: ReadRequest) -> Dialect:
    """Work out the dialect from the first lines of the file."""
    name = text.name
    lines = first_lines(text)
    if not any(line.strip(",;|: \t\r\n") for line in lines.values()):
        raise DataError(f"{name} is empty; it needs a row for each record")
    splits = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}
    dialect = _with_known_header(splits, request) or _by_shape(splits, request)
    if dialect is None:
        line, content = next(iter(lines.items()))
        raise line_error(
            name,
            line,
            f"{quoted(content.strip())} does not start a table of {request.min_width} or more "
            "columns; separate them with commas, semicolons, tabs, '|' or '::'",
        )
    above = [row for line, row in splits[dialect.delimiter].items() if line < dialect.first_line]
    # Text above a header is surely a title; anything else may have been meant as data.
    if dialect.header:
        above = [row for row in above if not _is_title(row, dialect.width)]
    if above:
        start = f"the table, which starts on line {dialect.first_line}"
        warn(name, f"skipped {counted(len(above), 'line')} above {start}")
    return dialect


_Rows = dict[int, list[str]]


def first_lines(text: TextFile) -> dict[int, str]:
    """The first lines that are not blank, by line number."""
    lines, size = {}, 0
    with text.open() as file:
        filled = ((number, line) for number, line in enumerate(file, 1) if not line.isspace())
        for number, line in itertools.islice(filled, SAMPLE_ROWS):
            lines[number] = line
            size += len(line)
            if size > _SAMPLE_CHARACTERS:
                break
    return lines


def _split(lines: dict[int, str], delimiter: str) -> _Rows:
    """Each line's cells. Lines are split one by one, so that a stray quote spoils only its own."""
    rows = {}
    for number, line in lines.items():
        try:
            cells = [tidy(cell) for cell in next(split_lines([line], delimiter))]
        except csv.Error:
            cells = [line]
        if any(cells):
            rows[number] = cells
    return rows


def _usual_width(rows: Iterable[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of cells, the larger in a tie, and how many rows have it."""
    widths = Counter(map(len, rows))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def _with_known_header(splits: dict[str, _Rows], request: ReadRequest) -> Dialect | None:
    """The dialect whose header names the most wanted columns, and at least two."""
    best, best_score = None, (2, False)
    for delimiter, rows in splits.items():
        for line, cells in rows.items():
            n_names = request.count_names(cells)
            if n_names < 2:
                continue
            below = [row for number, row in rows.items() if number > line]
            width = _usual_width(below)[0]
            # A title such as "user item ratings" names columns too, but the rows do not fit it.
            if below and (width < 2 or (delimiter == " " and width != len(cells))):
                continue
            score = (n_names, not below or request.count_names(below[0]) < n_names)
            if best is None or score > best_score:
                best, best_score = Dialect(delimiter, line, cells, below, len(cells)), score
    return best


def _by_shape(splits: dict[str, _Rows], request: ReadRequest) -> Dialect | None:
    """The dialect of a table with no header, or with one whose names are not known."""
    fits = {}
    for delimiter, rows in splits.items():
        width, n_rows = _usual_width(row for row in rows.values() if len(row) > 1)
        if width >= request.min_width and 2 * n_rows >= len(rows):
            # In `1;2;4,5` and in `1,Up,Comedy|Family` the delimiter is the mark that comes first.
            lead = sum(len(row[0]) for row in rows.values()) / len(rows)
            fits[delimiter] = (delimiter == " ", lead, width)
    if not fits:
        return None
    delimiter = min(fits, key=fits.__getitem__)
    rows, width = splits[delimiter], fits[delimiter][2]
    line = next((line for line, row in rows.items() if not _is_title(row, width)), min(rows))
    first, *below = (row for number, row in rows.items() if number >= line)
    if _is_header(first, below, request):
        return Dialect(delimiter, line, first, below, len(first))
    return Dialect(delimiter, line, None, [first, *below], width)


def _is_title(row: Sequence[str], width: int) -> bool:
    filled = [cell for cell in row if cell]
    if filled[0] in ("#", "%"):  # A comment.
        return True
    is_prose = not is_number(filled[0]) and (len(row) != width or len(filled) == 1)
    return is_prose and (len(filled) == 1 or " " in filled[0] or not any(map(is_number, filled)))


def _is_header(first: Sequence[str], below: Sequence[Sequence[str]], request: ReadRequest) -> bool:
    """Whether a row holds no number, and either a known name or words unlike the cells below."""
    # A matrix's header has the items' ids, after a corner that is empty or names the users.
    has_corner = request.count_names(first[:1]) > 0 or not first[0]
    is_grid = all(row[0] and all(map(is_number, row[1:])) for row in below)
    if has_corner and len(set(first)) == len(first) >= 5 and is_grid:
        return True
    if any(is_number(cell) for cell in first if cell):
        return False
    columns = list(zip(*(row for row in below if len(row) == len(first)), strict=True))
    above_numbers = sum(any(cells) and all(map(is_number, cells)) for cells in columns)
    if request.count_names(first) > 0 or above_numbers > 1:
        return True
    above_ids = len(below) >= 5 and all(_has_digit(cell) for cells in columns for cell in cells)
    return (above_numbers > 0 or above_ids) and not _has_digit("".join(first))


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
