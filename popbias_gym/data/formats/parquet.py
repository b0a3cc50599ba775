"""Parquet files, of which only the wanted columns are read."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from popbias_gym.data import table_limits
from popbias_gym.data.cells import tidy
from popbias_gym.data.columns import Chosen
from popbias_gym.data.formats.frames import collect_frame, from_arrow, text_rows
from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.messages import DataError
from popbias_gym.data.raw_table import SAMPLE_ROWS, Collected, RawTable


def is_parquet(file: StoredFile) -> bool:
    """Whether the file's first bytes say Parquet."""
    return file.head.startswith(b"PAR1")


class ParquetTable(RawTable):
    """A Parquet file whose footer shows it to be within the limits."""

    def __init__(self, file: StoredFile) -> None:
        super().__init__(file.name)
        self._source = file.seekable()
        with self._open() as opened:
            self._names, footer = list(opened.schema_arrow.names), opened.metadata
            groups = [footer.row_group(index) for index in range(footer.num_row_groups)]
            table_limits.check_bytes(self.name, sum(group.total_byte_size for group in groups))
            # A column of lists has more values than rows.
            n_values = max(
                (
                    sum(group.column(index).num_values for group in groups)
                    for index in range(footer.num_columns)
                ),
                default=0,
            )
            table_limits.check_shape(self.name, n_values)
            self._n_rows = footer.num_rows

    @cached_property
    def header(self) -> list[str]:
        return [tidy(name) for name in self._names]

    @cached_property
    def sample(self) -> list[list[str]]:
        with self._open() as file:
            batch = next(file.iter_batches(SAMPLE_ROWS), None)
            return [] if batch is None else text_rows(from_arrow(batch))

    def collect(self, chosen: Chosen) -> Collected:
        table_limits.check_shape(self.name, self._n_rows, len(chosen))
        names = [self._names[index] for _, index in chosen]
        with self._open() as file:
            wanted = from_arrow(file.read(list(dict.fromkeys(names))))[names]
        return collect_frame(self.name, wanted, chosen)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        try:
            import pyarrow.parquet
        except ImportError:
            raise DataError(
                f"{self.name} is a Parquet file, which needs pyarrow; run "
                "`pip install 'popbias-gym[parquet]'`, or save the table as CSV"
            ) from None
        try:
            with pyarrow.parquet.ParquetFile(self._source) as file:
                yield file
        except (pyarrow.ArrowException, OSError) as error:
            raise DataError(
                f"{self.name} is a truncated or damaged Parquet file ({error})"
            ) from error
