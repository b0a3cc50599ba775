"""JSON Lines: an object on each line. Python's own notation is read too, as Steam's sets use it."""

import ast
import itertools
import json
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from popbias_gym.data import table_limits
from popbias_gym.data.cells import ListCells, as_text, collector, is_list, tidy
from popbias_gym.data.columns import Chosen, ReadRequest
from popbias_gym.data.formats.decoding import TextFile
from popbias_gym.data.messages import CellError, line_error, quoted
from popbias_gym.data.raw_table import SAMPLE_ROWS, Collected, RawTable

_CHUNK_ROWS = 4096
_START = re.compile(r"""(?:(?:#|//|```).*)?\s*\{\s*u?["']""")

# JSON leaves out what is missing, so the first records may not show every key.
_HEADER_ROWS = 10_000

_Record = dict[str, Any]


def is_json_lines(text: TextFile) -> bool:
    """Whether the text starts as an object does, perhaps below a comment."""
    with text.open() as file:
        return bool(_START.match(file.read(4096)))


class JsonLinesTable(RawTable):
    """A row for each object, or for each entry in its list of objects if those hold the items."""

    def __init__(self, text: TextFile, request: ReadRequest) -> None:
        super().__init__(text.name)
        self._text = text
        self._nested: str | None = None
        self._nested = _nested_key(self._first(SAMPLE_ROWS), request)
        if self._nested:
            self.notes.append(f"Took each entry of {quoted(self._nested)} as a row.")
        records = itertools.islice(self._records(), _HEADER_ROWS)
        self._keys = list(dict.fromkeys(key for _, record in records for key in record))

    @cached_property
    def header(self) -> list[str]:
        return [tidy(str(key)) for key in self._keys]

    @cached_property
    def sample(self) -> list[list[str]]:
        records = self._first(SAMPLE_ROWS)
        return [[tidy(as_text(record.get(key))) for key in self._keys] for record in records]

    def collect(self, chosen: Chosen) -> Collected:
        collectors = [collector(column) for column, _ in chosen]
        records, chunks, n_rows = self._records(), [], 0
        try:
            while chunk := list(itertools.islice(records, _CHUNK_ROWS)):
                chunks.append(np.array([line for line, _ in chunk], np.int32))
                table_limits.check_shape(self.name, n_rows + len(chunk), len(chosen))
                for cells, (column, index) in zip(collectors, chosen, strict=True):
                    values = [record.get(self._keys[index]) for _, record in chunk]
                    if isinstance(cells, ListCells):
                        cells.add(values)
                    elif any(lists := list(map(is_list, values))):
                        raise CellError.of_lists(n_rows + lists.index(True), column.role)
                    else:
                        cells.add(list(map(as_text, values)))
                n_rows += len(chunk)
        except CellError as fault:
            raise line_error(self.name, np.concatenate(chunks)[fault.row], fault.cause) from None
        lines = np.concatenate(chunks)
        return Collected(collectors, n_rows, lambda row: f"line {lines[row]}")

    def _first(self, n_records: int) -> list[_Record]:
        return [record for _, record in itertools.islice(self._records(), n_records)]

    def _records(self) -> Iterator[tuple[int, _Record]]:
        with self._text.open() as file:
            for number, line in enumerate(file, 1):
                # Files that were joined end to end each bring their own byte-order mark.
                if not (line := line.strip().lstrip("\ufeff")):
                    continue
                record = self._parse(number, line)
                if self._nested is None:
                    yield number, record
                elif _holds_objects(entries := record.pop(self._nested, None) or []):
                    yield from ((number, record | entry) for entry in entries)
                else:
                    cause = f"{quoted(self._nested)} is not a list of objects, as it is above"
                    raise line_error(self.name, number, cause)

    def _parse(self, number: int, line: str) -> _Record:
        try:
            record = json.loads(line)
        except (ValueError, RecursionError) as error:
            try:
                record = ast.literal_eval(line)
            except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                record = getattr(error, "msg", error)
        if not isinstance(record, dict):
            raise line_error(
                self.name,
                number,
                f"not a whole JSON object ({quoted(record)}); JSON Lines has one on each line",
            )
        return record


def _holds_objects(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _nested_key(records: list[_Record], request: ReadRequest) -> str | None:
    """The key of a list of objects that hold a needed column which the records lack."""
    for record in records:
        for key, value in record.items():
            if value and _holds_objects(value):
                outer = [str(name) for name in record if name != key]
                if not request.is_met_by(outer) and request.is_met_by(
                    [*outer, *map(str, value[0])]
                ):
                    return key
    return None
