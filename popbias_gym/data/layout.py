"""How a text table is laid out: its delimiter, its header, and where its rows start."""

import csv
import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from popbias_gym.data.cells import tidy
from popbias_gym.data.columns import Request
from popbias_gym.data.decoding import TextFile
from popbias_gym.data.messages import DataError, counted, line_error, quoted, warn
from popbias_gym.data.numerals import is_number

_DELIMITERS = ("::", "\t", ";", "|", ",", " ")
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**20

# The csv module splits on single characters, so "::" becomes the ASCII unit separator.
_UNIT = "\x1f"


@dataclass(frozen=True)
class Layout:
    """The shape of a text table.

    Attributes:
        delimiter: What separates the cells.
        first_line: The line of the header or, without one, of the first row; from 1.
        header: The column names, or None.
        sample: The first rows below the header.
    """

    delimiter: str
    first_line: int
    header: list[str] | None
    sample: list[list[str]]

    @property
    def width(self) -> int:
        """The number of cells in a row."""
        return len(self.header or self.sample[0])


def split_lines(lines: Iterable[str], delimiter: str, **options: Any) -> Any:
    """A `csv.reader` of `lines`, for any of the delimiters."""
    if delimiter == "::":
        lines, delimiter = (line.replace("::", _UNIT) for line in lines), _UNIT
    elif delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, **options)


def find_layout(text: TextFile, request: Request) -> Layout:
    """Work out the layout from the first lines of the file."""
    name = str(text.path)
    lines = _first_lines(text)
    if not any(line.strip(",;|: \t\r\n") for line in lines.values()):
        raise DataError(f"{name} is empty; it needs a row for each record")
    splits = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}
    layout = _with_known_header(splits, request) or _by_shape(splits, request)
    if layout is None:
        line, content = next(iter(lines.items()))
        raise line_error(
            name,
            line,
            f"{quoted(content.strip())} does not start a table of {request.min_width} or more "
            "columns; separate them with commas, semicolons, tabs, '|' or '::'",
        )
    above = [row for line, row in splits[layout.delimiter].items() if line < layout.first_line]
    # Text above a header is surely a title; anything else may have been meant as data.
    if layout.header:
        above = [row for row in above if not _is_title(row, layout.width)]
    if above:
        start = f"the table, which starts on line {layout.first_line}"
        warn(name, f"skipped {counted(len(above), 'line')} above {start}")
    return layout


_Rows = dict[int, list[str]]


def _first_lines(text: TextFile) -> dict[int, str]:
    """The first lines that are not blank, by line number."""
    lines, size = {}, 0
    with text.open() as file:
        filled = ((number, line) for number, line in enumerate(file, 1) if not line.isspace())
        for number, line in itertools.islice(filled, _SAMPLE_LINES):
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


def _with_known_header(splits: dict[str, _Rows], request: Request) -> Layout | None:
    """The layout whose header names the most wanted columns, and at least two."""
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
                best, best_score = Layout(delimiter, line, cells, below), score
    return best


def _by_shape(splits: dict[str, _Rows], request: Request) -> Layout | None:
    """The layout of a table with no header, or with one whose names are not known."""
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
        return Layout(delimiter, line, first, below)
    usual = next(row for row in rows.values() if len(row) == width)
    return Layout(delimiter, line, None, [usual, first, *below])


def _is_title(row: Sequence[str], width: int) -> bool:
    filled = [cell for cell in row if cell]
    is_prose = not is_number(filled[0]) and (len(row) != width or len(filled) == 1)
    return is_prose and (len(filled) == 1 or " " in filled[0] or not any(map(is_number, filled)))


def _is_header(first: Sequence[str], below: Sequence[Sequence[str]], request: Request) -> bool:
    """Whether a row holds no number, and either a known name or a word above numbers."""
    if any(is_number(cell.casefold()) for cell in first if cell):
        return False
    columns = zip(*(row for row in below if len(row) == len(first)), strict=True)
    above_numbers = any(any(cells) and all(map(is_number, cells)) for cells in columns)
    has_digits = any(character.isdigit() for character in "".join(first))
    return request.count_names(first) > 0 or (above_numbers and not has_digits)
