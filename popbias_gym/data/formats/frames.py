"""Tables in memory, whose columns already have types: pandas, Polars, Arrow and NumPy."""

import hashlib
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from popbias_gym.data import table_limits
from popbias_gym.data.cells import Cells, ListCells, as_text, tidy, tidy_ids
from popbias_gym.data.columns import Chosen, ColumnRole
from popbias_gym.data.messages import CellError, DataError, counted, warn
from popbias_gym.data.numerals import NumberCells
from popbias_gym.data.raw_table import SAMPLE_ROWS, Collected, RawTable


class FrameTable(RawTable):
    """A DataFrame, with the named levels of its index as further columns."""

    def __init__(self, name: str, frame: pd.DataFrame) -> None:
        super().__init__(name)
        self._labels = frame.index
        names = frame.index.names
        levels = [level for level in names if level is not None and level not in frame.columns]
        self.original = frame
        self._frame = frame.reset_index(levels) if levels else frame

    @cached_property
    def header(self) -> list[str] | None:
        names = list(self._frame.columns)
        if len(self._frame) and names and names == list(range(len(names))):
            return None
        return [tidy(str(name)) for name in names]

    @cached_property
    def sample(self) -> list[list[str]]:
        return text_rows(self._frame.head(SAMPLE_ROWS))

    def collect(self, chosen: Chosen) -> Collected:
        table_limits.check_shape(self.name, len(self._frame), len(chosen))
        wanted = self._frame.iloc[:, [index for _, index in chosen]].set_axis(self._labels)
        return collect_frame(self.name, wanted, chosen)


def as_frame(source: Any) -> tuple[str, pd.DataFrame]:
    """What messages call a table in memory, and the table as a pandas DataFrame."""
    library, kind = type(source).__module__.partition(".")[0], type(source).__name__
    if isinstance(source, pd.DataFrame):
        return "the DataFrame", source
    if isinstance(source, np.ndarray) and source.ndim == (1 if source.dtype.names else 2):
        return "the array", pd.DataFrame(source)
    if library == "polars" and kind in ("DataFrame", "LazyFrame"):
        return "the Polars table", _without_made_up_names(_from_polars(source.lazy().collect()))
    if library == "pyarrow" and kind in ("Table", "RecordBatch"):
        return "the Arrow table", _without_made_up_names(from_arrow(source))
    raise ValueError(
        f"a table is a file's path or a DataFrame, not {kind}; a Polars or Arrow table, a 2-D "
        "array and a SciPy sparse matrix serve too"
    )


def from_arrow(table: Any) -> pd.DataFrame:
    """An Arrow table in pandas. As floats, long ids in a column with gaps would lose digits."""
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True)


def _from_polars(frame: Any) -> pd.DataFrame:
    """Polars' own `to_pandas` would need pyarrow."""
    return pd.DataFrame(
        {
            series.name: series.to_numpy()
            if series.dtype.is_numeric() and not series.null_count()
            else pd.Series(series.to_list(), dtype=object)
            for series in frame.get_columns()
        }
    )


def _without_made_up_names(frame: pd.DataFrame) -> pd.DataFrame:
    """Polars and Arrow name the columns of a file that has no header; pandas numbers them."""
    width = frame.shape[1]
    for prefix, first in (("column_", 1), ("column_", 0), ("f", 0)):
        if list(frame.columns) == [f"{prefix}{first + index}" for index in range(width)]:
            return frame.set_axis(range(width), axis=1)
    return frame


def checksum(frame: pd.DataFrame) -> Hashable:
    """A value that changes whenever the frame does."""
    try:
        rows = pd.util.hash_pandas_object(frame)
    except (TypeError, ValueError, NotImplementedError):  # A cell holds a list.
        rows = pd.util.hash_pandas_object(frame.astype(object).map(as_text))
    names = (*frame.columns, *frame.index.names, *frame.columns.names)
    return (*names, hashlib.sha256(rows.to_numpy()).digest())


def text_rows(frame: pd.DataFrame) -> list[list[str]]:
    """The rows as a text file would hold them."""
    return [[tidy(as_text(value)) for value in row] for row in frame.to_numpy(object).tolist()]


def collect_frame(name: str, wanted: pd.DataFrame, chosen: Chosen) -> Collected:
    """The cells of a frame that holds the chosen columns, in order."""
    blank = wanted.isna().all(axis=1).to_numpy()
    if blank.any():
        warn(name, f"dropped {counted(int(blank.sum()), 'row')} empty in every column used")
        wanted = wanted[~blank]
    labels = wanted.index
    try:
        cells = [_cells(column, wanted.iloc[:, place]) for place, (column, _) in enumerate(chosen)]
    except CellError as fault:
        raise DataError(f"{name}, row {labels[fault.row]}: {fault.cause}") from None
    return Collected(cells, len(wanted), lambda row: f"row {labels[row]}")


def _cells(column: ColumnRole, series: pd.Series) -> Cells:
    if column.kind == "list":
        lists = ListCells()
        lists.add(series.tolist())
        return lists
    if column.kind == "number":
        if series.dtype.kind in "biuf":
            return series.to_numpy(float, na_value=np.nan, copy=True)
        numbers = NumberCells(column.role)
        numbers.add([as_text(value) for value in series.tolist()])
        return numbers
    try:
        codes, values = pd.factorize(series, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise CellError.of_lists(0, column.role) from None
    return tidy_ids(codes, map(as_text, values.tolist()))
