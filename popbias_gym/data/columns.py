"""Which of a table's columns plays which role."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Literal

from popbias_gym.data.messages import DataError, how_to_map, listed, quoted
from popbias_gym.data.times import is_time

Kind = Literal["id", "number", "flag", "list"]
ColumnMapping = Mapping[str, str | int | None]

# RecBole writes each column's type after its name, as in `user_id:token`.
_RECBOLE_TYPE = re.compile(r":(token|float)(_seq)?$")


@dataclass(frozen=True)
class ColumnRole:
    """A column that the caller wants.

    Attributes:
        role: What the caller and the user's mapping call it; also its foremost name.
        kind: "id" for text, "number", "flag" for true/false, yes/no or 1/0, or "list".
        names: Its other usual names. Case, spaces and punctuation do not count, and `user`
            covers `userId` and `user_id`. Two columns with such names are ambiguous.
        weak_names: Names that count only if no column has one of the above.
        required: Whether a table without it is refused.
        may_be_empty: Whether a cell may be empty, giving NaN or the id "". Not for flags.
        largest: The largest magnitude of a number.
        last_names: Names that count only if no weak name does; the first that is found wins.
        if_absent: For a required column that the user may map to None, when that is right.
    """

    role: str
    kind: Kind = "id"
    names: tuple[str, ...] = ()
    weak_names: tuple[str, ...] = ()
    required: bool = True
    may_be_empty: bool = False
    largest: float = sys.float_info.max
    last_names: tuple[str, ...] = ()
    if_absent: str = ""

    def matches(self, header: Sequence[str]) -> list[int]:
        """The positions in `header` of the names that suit this column best."""
        keys = [name_key(name) for name in header]
        for names in ((self.role,), self.names, self.weak_names, *zip(self.last_names)):
            for suffix in ("id", "") if self.kind == "id" else ("",):
                wanted = {name_key(name) + suffix for name in names}
                if found := [index for index, key in enumerate(keys) if key in wanted]:
                    return found
        return []


# Wanted columns, each with its position in the table.
Chosen = list[tuple[ColumnRole, int]]


@dataclass(frozen=True)
class ReadRequest:
    """All that the caller asks of a table.

    Attributes:
        columns: The columns wanted.
        mapping: The user's `columns=`. It takes a role to a column's name, to its position from 0,
            or to None to ignore an optional column.
        features: The names of further columns of numbers.
        order: The roles of the first columns of a table with no header; empty if one is needed.
        text_features: Those of the `features` that hold categories instead.
    """

    columns: Sequence[ColumnRole]
    mapping: ColumnMapping = field(default_factory=dict)
    features: Sequence[str] = ()
    order: Sequence[str] = ()
    text_features: Sequence[str] = ()

    def __post_init__(self) -> None:
        roles = [column.role for column in self.columns]
        if not isinstance(self.mapping, Mapping):
            raise ValueError(
                f"columns={self.mapping!r} is not a mapping; write {{{roles[0]!r}: 'its name'}}"
            )
        for role, name in self.mapping.items():
            if role not in roles:
                raise ValueError(
                    f"columns has the key {role!r}; it maps a role to your column, and the roles "
                    f"are {listed(roles)}"
                )
            column = self.columns[roles.index(role)]
            required = column.required and not column.if_absent
            is_position = type(name) is int and name >= 0
            if not (isinstance(name, str) or is_position or (name is None and not required)):
                raise ValueError(
                    f"columns maps {role!r} to {name!r}; give a name, or a position from 0"
                )

    @property
    def min_width(self) -> int:
        """The number of columns that a table must have."""
        return sum(column.required for column in self.columns)

    def count_names(self, cells: Sequence[str]) -> int:
        """How many of the wanted columns `cells` would name, were it the header."""
        named = [name for name in self.mapping.values() if isinstance(name, str)]
        usual = [column for column in self.columns if self.mapping.get(column.role) not in named]
        given = {name_key(name) or name for name in (*named, *self.features)}
        found = given.intersection(name_key(cell) or cell for cell in cells)
        return len(found) + sum(bool(column.matches(cells)) for column in usual)

    def is_met_by(self, header: Sequence[str]) -> bool:
        """Whether `header` has every required column."""
        return all(self.find(column, header) for column in self.columns if column.required)

    def find(self, column: ColumnRole, header: Sequence[str] | None) -> list[int]:
        """The positions that the mapping gives `column`, or else those that its names suit."""
        if column.role not in self.mapping:
            return column.matches(header or [])
        name = self.mapping[column.role]
        if isinstance(name, str):
            return _named(header or [], name)
        return [] if name is None else [name]

    def mapped(self, **mapping: str | int | None) -> "ReadRequest":
        """The request with further roles mapped; the user's own mapping prevails."""
        return replace(self, mapping={**mapping, **self.mapping})

    def by_name(self, where: str, header: Sequence[str]) -> Chosen:
        """Each wanted column that `header` has, with its position; the features come last."""
        features = [(self._feature(name), _only(where, header, name)) for name in self.features]
        chosen = {
            role: _only(where, header, name)
            for role, name in self.mapping.items()
            if name is not None
        }
        free = ["" if index in chosen.values() else name for index, name in enumerate(header)]
        for column in self.columns:
            if column.role in self.mapping:
                continue
            found = column.matches(free)
            way_out = f"or pass {how_to_map(column.role)}"
            if len(found) > 1:
                raise DataError(
                    f"{where}: each of {listed([header[index] for index in found])} could be the "
                    f"{column.role} column; rename or remove one, {way_out}"
                )
            if found:
                chosen[column.role], free[found[0]] = found[0], ""
            elif column.required:
                if column.if_absent:
                    way_out += f"; {column.if_absent}, pass {how_to_map(column.role, ignore=True)}"
                raise DataError(
                    f"{where}: no {column.role} column among {listed(header)}; "
                    f"name one {column.role!r}, {way_out}"
                )
        return self._distinct(where, chosen) + features

    def by_position(self, where: str, sample: Sequence[Sequence[str]], width: int) -> Chosen:
        """Like `by_name`, for a table without a header whose first rows are `sample`."""
        named = [name for name in (*self.mapping.values(), *self.features) if isinstance(name, str)]
        if named or not self.order:
            names = named or [column.role for column in self.columns if column.required]
            raise DataError(f"{where}: found no header with {listed(names)}; add one")
        chosen = {role: index for role, index in self.mapping.items() if isinstance(index, int)}
        for column in self.columns:
            if column.role in self.order and column.role not in self.mapping:
                index = self.order.index(column.role)
                is_free = index < width and index not in chosen.values()
                if column.required or (is_free and not _holds_times(sample, index)):
                    chosen[column.role] = index
        for role, index in chosen.items():
            if index >= width:
                raise DataError(f"{where}: no {role} column at position {index}, counting from 0")
        return self._distinct(where, chosen)

    def _feature(self, name: str) -> ColumnRole:
        is_text = name in self.text_features
        return ColumnRole(name, may_be_empty=True) if is_text else ColumnRole(name, "number")

    def _distinct(self, where: str, chosen: dict[str, int]) -> Chosen:
        if len(set(chosen.values())) < len(chosen):
            raise DataError(f"{where}: columns={dict(self.mapping)} gives one column two roles")
        return [(column, chosen[column.role]) for column in self.columns if column.role in chosen]


def _holds_times(sample: Sequence[Sequence[str]], index: int) -> bool:
    return all(is_time(row[index]) for row in sample if index < len(row) and row[index])


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A column's name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _RECBOLE_TYPE.sub("", name.casefold()))


def _named(header: Sequence[str], name: str) -> list[int]:
    exact = [index for index, cell in enumerate(header) if cell == name]
    return exact or [
        index for index, cell in enumerate(header) if name_key(cell) == name_key(name) != ""
    ]


def _only(where: str, header: Sequence[str], name: str | int) -> int:
    """The position of the one column that the user means by `name`."""
    found = _named(header, name) if isinstance(name, str) else range(len(header))[name : name + 1]
    if len(found) != 1:
        fault = "more than one column" if found else "no column"
        raise DataError(f"{where}: {fault} {quoted(name)}; the columns are {listed(header)}")
    return found[0]
