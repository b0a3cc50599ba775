"""A table that has been opened, whatever its format, and the columns that are read from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from popbias_gym.data.cells import Cells, Ids, Lists, finish_columns
from popbias_gym.data.columns import Chosen, ReadRequest
from popbias_gym.data.messages import (
    CellError,
    DataError,
    as_sentence,
    counted,
    joined,
    quoted,
    warn,
)

SAMPLE_ROWS = 200

_ROLE_WORDS = {"selected": "selection", "prior_selections": "prior selections"}


@dataclass
class ParsedTable:
    """The wanted columns of a table, and where each row came from.

    Rows are numbered from 0 in the order of the source, with blank ones left out.

    Attributes:
        name: The file's path, or what kind of object the source is.
        where: Gives a row's place in the source, such as "line 12" or "row 10".
        unused: The names of the columns that were not read; their positions if there is no header.
        origins: By role, the words for what was read as it, such as "column 'userId'".
        notes: Sentences that say what was assumed.
        ids: By role, each column of kind "id" that the table has.
        numbers: Likewise, float64 arrays of shape (n_rows,).
        flags: Likewise, bool arrays of shape (n_rows,).
        lists: Likewise, the columns with a list in each cell.
        features: The feature columns, finite, shape (n_rows, n_features).
        categories: The labels of each feature of text, whose column holds indices into them.
    """

    name: str
    where: Callable[[int], str]
    unused: list[str | int] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    ids: dict[str, Ids] = field(default_factory=dict)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    flags: dict[str, np.ndarray] = field(default_factory=dict)
    lists: dict[str, Lists] = field(default_factory=dict)
    features: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    categories: dict[str, list[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.features)

    def error(self, row: int, cause: str) -> DataError:
        """The error to raise for a fault in `row`: "FILE, line N: cause"."""
        return DataError(f"{self.name}, {self.where(row)}: {cause}")

    def warn(self, message: str) -> None:
        """Say what was dropped or merged, as a `DataWarning`: "FILE: message"."""
        warn(self.name, message)

    def note(self, message: str, *, warns: bool = False) -> None:
        """Keep an assumption for the summary; one that may be wrong is a warning too."""
        self.notes.append(as_sentence(message))
        if warns:
            warn(self.name, message)

    def describe(self, details: dict[str, str]) -> str:
        """The sentence that says what was read as each role, with the `details` that it has."""
        phrases = [
            f"{origin} as the {_ROLE_WORDS.get(role, role)}"
            + (f" ({details[role]})" if role in details else "")
            for role, origin in self.origins.items()
        ]
        return f"Read {joined(phrases)}."

    def number_rows_as(self, role: str) -> None:
        """Give each row an id of its own in this role, from 1."""
        numbers = np.arange(len(self), dtype=np.int32)
        self.ids[role] = Ids(numbers, [str(number + 1) for number in range(len(self))])
        self.origins[role] = "the row's number"

    def take(self, rows: np.ndarray) -> "ParsedTable":
        """The table of `rows`, which may repeat, without its lists."""
        where = self.where
        return ParsedTable(
            self.name,
            lambda row: where(int(rows[row])),
            self.unused,
            self.origins,
            self.notes,
            {role: Ids(ids.codes[rows], ids.labels) for role, ids in self.ids.items()},
            {role: values[rows] for role, values in self.numbers.items()},
            {role: values[rows] for role, values in self.flags.items()},
            features=self.features[rows],
            categories=self.categories,
        )


def id_details(labels: Sequence[str], noun: str) -> str:
    """`40 users, such as '1'`."""
    return f"{counted(len(labels), noun)}, such as {quoted(labels[0])}"


@dataclass(frozen=True)
class Collected:
    """The cells of the chosen columns, in order, before they are checked."""

    cells: Sequence[Cells]
    n_rows: int
    where: Callable[[int], str]
    delimiter: str = ""


class RawTable(ABC):
    """A table of which only the first rows have been looked at.

    Attributes:
        name: The file's path, or what kind of object the source is.
        notes: Sentences that say how the table was found, such as which sheet it is on.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes: list[str] = []

    @property
    @abstractmethod
    def header(self) -> list[str] | None:
        """The column names, or None."""

    @property
    @abstractmethod
    def sample(self) -> list[list[str]]:
        """The first rows, as text."""

    @abstractmethod
    def collect(self, chosen: Chosen) -> Collected:
        """Go through all the rows."""

    @property
    def header_place(self) -> str:
        """Where a message about the columns points."""
        return self.name

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.sample[0] if self.header is None else self.header)

    def cells(self, index: int) -> list[str]:
        """The first cells of a column that are not empty."""
        return [row[index] for row in self.sample if index < len(row) and row[index]]

    def mostly(self, index: int, test: Callable[[str], object], share: float = 0.9) -> bool:
        """Whether a column has `cells`, and at least this share of them pass."""
        cells = self.cells(index)
        return bool(cells) and sum(bool(test(cell)) for cell in cells) >= share * len(cells)

    def column_name(self, index: int) -> str | int:
        """A column's name, or its position if there is no header."""
        return index if self.header is None else self.header[index]

    def read(self, request: ReadRequest) -> ParsedTable:
        """The columns that `request` asks for, checked."""
        if self.header is None:
            chosen = request.by_position(self.header_place, self.sample, self.width)
        else:
            chosen = request.by_name(self.header_place, self.header)
        collected = self.collect(chosen)
        if collected.n_rows == 0:
            raise DataError(f"{self.name} is empty: it has column names but no rows")
        used = {index for _, index in chosen}
        unused = [self.column_name(index) for index in range(self.width) if index not in used]
        table = ParsedTable(self.name, collected.where, [name for name in unused if name != ""])
        table.notes += self.notes
        table.features = np.empty((collected.n_rows, len(request.features)))
        try:
            self._fill(table, chosen, collected)
        except CellError as fault:
            raise table.error(fault.row, fault.cause) from None
        return table

    def _fill(self, table: ParsedTable, chosen: Chosen, collected: Collected) -> None:
        n_roles = len(chosen) - table.features.shape[1]
        columns = [column for column, _ in chosen]
        for place, values in enumerate(
            finish_columns(columns, collected.cells, collected.delimiter)
        ):
            column, index = chosen[place]
            if place >= n_roles:
                if isinstance(values, Ids):
                    values, table.categories[column.role] = values
                table.features[:, place - n_roles] = values
                continue
            table.origins[column.role] = f"column {self.column_name(index)!r}"
            if isinstance(values, Ids):
                table.ids[column.role] = values
            elif isinstance(values, Lists):
                table.lists[column.role] = values
            else:
                (table.flags if column.kind == "flag" else table.numbers)[column.role] = values
