"""The one table reader, which serves ratings, titles and slate logs in any format."""

import os
from collections.abc import Hashable
from pathlib import Path
from typing import Any, TypeAlias

from popbias_gym.data.columns import ReadRequest
from popbias_gym.data.formats import frames, json_lines, sparse_matrix, workbook, zip_archive
from popbias_gym.data.formats.decoding import inspect_text
from popbias_gym.data.formats.delimited import DelimitedTable
from popbias_gym.data.formats.other_formats import refuse_other_formats
from popbias_gym.data.formats.parquet import ParquetTable, is_parquet
from popbias_gym.data.formats.stored_file import StoredFile, check_file
from popbias_gym.data.raw_table import RawTable

# A path, a pandas, Polars or Arrow table, a 2-D array, or a SciPy sparse matrix.
Source: TypeAlias = Any


def open_table(
    source: Source, request: ReadRequest, wanted: zip_archive.Wanted = "ratings"
) -> RawTable:
    """Open a source by its contents, whatever its name.

    Args:
        source: A table in memory, or the path of a file.
        request: Its names help to find the header, and the sheet of a workbook.
        wanted: Which of the files in a data set's zip to open.

    Raises:
        DataError: The table is broken, ambiguous or too large.
        OSError: The file cannot be opened.
    """
    if sparse_matrix.is_sparse(source):
        return sparse_matrix.SparseTable("the sparse matrix", source)
    if (path := source_path(source)) is None:
        return frames.FrameTable(*frames.as_frame(source))
    file = StoredFile(path)
    notes: list[str] = []
    if zip_archive.holds_data_set(file):
        file, notes = zip_archive.pick_member(file, wanted)
    table = _open_file(file, request)
    table.notes[:0] = notes
    return table


def _open_file(file: StoredFile, request: ReadRequest) -> RawTable:
    if is_parquet(file):
        return ParquetTable(file)
    if workbook.is_workbook(file):
        return workbook.open_sheet(file, request)
    if sparse_matrix.is_numpy_archive(file):
        return sparse_matrix.load(file)
    refuse_other_formats(file)
    text = inspect_text(file)
    if json_lines.is_json_lines(text):
        return json_lines.JsonLinesTable(text, request)
    return DelimitedTable(text, request)


def source_path(source: Source) -> Path | None:
    """The source's path, checked to be a file within the size limit; None if it is in memory."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    check_file(path)
    return path


def identity(source: Source) -> Hashable:
    """A value that changes whenever the table does."""
    if sparse_matrix.is_sparse(source):
        return sparse_matrix.checksum(source)
    if (path := source_path(source)) is None:
        return frames.checksum(frames.as_frame(source)[1])
    status = path.stat()
    return path.resolve(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
