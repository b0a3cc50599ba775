"""How the readers refuse a table, and how they say what they did to one."""

import warnings
from collections.abc import Sequence


class DataError(ValueError):
    """A table is broken or ambiguous. The message names the file, the line and the cause."""


class DataWarning(UserWarning):
    """Rows were dropped or merged, or something about a table had to be assumed."""


class CellError(Exception):
    """A fault in one row, raised by code that knows neither the file nor the row's line."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause

    @classmethod
    def of_lists(cls, row: int, role: str) -> "CellError":
        """The fault of a list where one value belongs."""
        return cls(row, f"the {role} column holds lists; give each value a row of its own")


def line_error(name: str, line: int, cause: str) -> DataError:
    """The error for a fault on one line of a text file."""
    return DataError(f"{name}, line {line}: {cause}")


def warn(name: str, message: str) -> None:
    """Issue a `DataWarning` about the table called `name`."""
    warnings.warn(f"{name}: {message}", DataWarning, stacklevel=3)


def counted(number: int, noun: str) -> str:
    """`1 row`, `1,200 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_sentence(message: str) -> str:
    """A warning's text as a summary shows it."""
    return f"{message[0].upper()}{message[1:]}."


def joined(phrases: Sequence[str], conjunction: str = "and") -> str:
    """`a, b and c`."""
    return f" {conjunction} ".join(filter(None, [", ".join(phrases[:-1]), phrases[-1]]))


def quoted(text: object) -> str:
    """A cell as a message shows it: in quotes, short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[object]) -> str:
    """The first dozen names, each in quotes, and the number of the rest."""
    shown, rest = names[:12], names[12:]
    return ", ".join(map(quoted, shown)) + (f" and {len(rest):,} more" if rest else "")


def how_to_map(role: str, name: str | int | None = None, *, ignore: bool = False) -> str:
    """The option that names the column of `role`, or ignores it, for Python and the shell alike."""
    in_python, in_shell = ("None", "") if ignore else ("NAME", "NAME")
    if name is not None:
        in_python, in_shell = repr(name), str(name)
    return f"columns={{{role!r}: {in_python}}} (--columns {role}={in_shell})"


def how_to_set(keyword: str, value: str) -> str:
    """An option of the env, for Python and the shell alike."""
    return f"{keyword}={value!r} (--set {keyword}={value})"
