"""Excel workbooks. A sheet is turned into text, so that it reads as the same table would in CSV."""

import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

from popbias_gym.data import table_limits
from popbias_gym.data.cells import as_text
from popbias_gym.data.columns import ReadRequest
from popbias_gym.data.formats import zip_archive
from popbias_gym.data.formats.decoding import inspect_text
from popbias_gym.data.formats.delimited import DelimitedTable
from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.messages import DataError, quoted
from popbias_gym.data.raw_table import SAMPLE_ROWS

_XLS = b"\xd0\xcf\x11\xe0"
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["']""")
_ROW = re.compile(rb"""<(?:\w+:)?row\b(?:[^<>]*?\br=["'](\d{1,10}))?""")
_ANY_CELL = re.compile(rb"<(?:\w+:)?c[\s>/]")
_ONE_LINE = str.maketrans("\t\r\n", "   ")


def is_workbook(file: StoredFile) -> bool:
    """Whether the file is an .xlsx or an .xls."""
    names = {member.filename for member in zip_archive.members(file)}
    return "[Content_Types].xml" in names or file.head.startswith(_XLS)


def open_sheet(file: StoredFile, request: ReadRequest) -> DelimitedTable:
    """The sheet that names the most of the wanted columns; the first in a tie."""
    try:
        import python_calamine
    except ImportError:
        raise DataError(
            f"{file.name} is an Excel workbook, which needs python-calamine; run "
            "`pip install 'popbias-gym[excel]'`, or save the sheet as CSV"
        ) from None
    content = io.BytesIO(b"".join(file.blocks()))
    try:
        if members := zip_archive.members(file):
            zip_archive.check_members(file.name, members)
            _check_extents(file.name, content)
        content.seek(0)
        book = python_calamine.CalamineWorkbook.from_filelike(content)
        scores = {
            name: max(map(request.count_names, rows))
            for name in book.sheet_names
            if (rows := list(_rows(book, name, SAMPLE_ROWS)))
        }
        if not scores:
            raise DataError(f"{file.name} is empty; it needs a row for each record")
        best = max(scores, key=scores.__getitem__)
        text = io.StringIO()
        csv.writer(text, delimiter="\t").writerows(_rows(book, best))
    except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise DataError(
            f"{file.name} is damaged, protected by a password, or an Office file other than a "
            f"workbook ({error}); save the sheet as .xlsx or CSV"
        ) from None
    part = f"{file.part}, sheet {quoted(best)}"
    sheet = StoredFile(file.path, content=text.getvalue().encode(), part=part)
    table = DelimitedTable(inspect_text(sheet), request)
    if len(scores) > 1:
        table.notes.append(f"Took sheet {quoted(best)} of the workbook's {len(scores)}.")
    return table


def _rows(book: Any, name: str, limit: int | None = None) -> Iterator[list[str]]:
    """A sheet's rows. Blank ones above the table are kept, so that line n is the sheet's row n."""
    with warnings.catch_warnings():
        # Newer versions of the library ask for a keyword that older ones refuse.
        warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
        sheet = book.get_sheet_by_name(name)
    if rows := sheet.to_python(nrows=limit):
        yield from [[]] * sheet.start[0]
    for row in rows:
        yield [as_text(cell).translate(_ONE_LINE) for cell in row]


def _check_extents(name: str, content: io.BytesIO) -> None:
    """A sheet is loaded as a full grid, so one far-off cell in a tiny file could fill memory."""
    with zipfile.ZipFile(content) as archive:
        for member in archive.infolist():
            if member.filename.endswith("workbook.bin"):
                raise DataError(f"{name} is a binary workbook; save the sheet as .xlsx or CSV")
            with archive.open(member) as part:
                table_limits.check_sheet(name, *_extent(part))


def _extent(part: IO[bytes]) -> tuple[int, int]:
    """The last row and column in a sheet's XML. Without its place, a row or cell is the next."""
    n_rows = n_columns = row = 0
    tail = b""
    while block := part.read(2**20):
        text, _, rest = (tail + block).rpartition(b"<")
        tail = b"<" + rest[:1024]
        for number in _ROW.findall(text):
            row = int(number or row + 1)
            n_rows = max(n_rows, row)
        n_columns = max(
            n_columns, *(len(_ANY_CELL.findall(cells)) for cells in text.split(b"row>"))
        )
        if places := _CELL.findall(text):
            letters, numbers = map(set, zip(*places, strict=True))
            n_rows = max(n_rows, *map(int, numbers))
            n_columns = max(n_columns, *map(_column_number, letters))
    return n_rows, n_columns


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
