"""Putting tables between their markers in Markdown."""

import re
from importlib import import_module
from pathlib import Path
from types import ModuleType

import pandas as pd

FOLDER = Path(__file__).parent
PAGES = [FOLDER.parents[1] / "README.md", *sorted(FOLDER.parent.glob("*.md"))]
NAMES = sorted(path.stem for path in FOLDER.glob("[!_]*.py"))

_START = re.compile(r"^<!-- table: (.+) -->$", re.MULTILINE)
_END = "<!-- end of table -->"


def definition(name: str) -> ModuleType:
    """The module that measures and formats a table."""
    if name not in NAMES:
        raise ValueError(f"there is no table {name!r}; choose from {', '.join(NAMES)}")
    return import_module(f"{__package__}.{name}")


def stored_path(name: str) -> Path:
    """Beside the table's module, unless that names another place as `STORED`."""
    return getattr(definition(name), "STORED", FOLDER / f"{name}.csv")


def stored_rows(name: str) -> pd.DataFrame:
    """From its CSV file, unless the table's module has a function `rows` that makes them."""
    made = getattr(definition(name), "rows", None)
    return made() if made else pd.read_csv(stored_path(name))


def markers(text: str) -> list[str]:
    """The tables that a page asks for."""
    return _START.findall(text)


def markdown(cells: pd.DataFrame) -> str:
    """A table of text, with its index first unless that is unnamed."""
    cells = cells.reset_index(drop=not any(cells.index.names)).fillna("")
    header, *rows = (
        "| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |"
        for row in [cells.columns, *cells.itertuples(index=False)]
    )
    return "\n".join([header, "|---" * len(cells.columns) + "|", *rows])


def filled(text: str) -> str:
    """A page's text, with each of its tables made afresh from the stored rows."""
    start, *parts = _START.split(text)
    pieces = [start]
    for marker, rest in zip(parts[::2], parts[1::2], strict=True):
        _, end, after = rest.partition(_END)
        if not end:
            raise ValueError(f"the table {marker} has no end; add the line {_END} after it")
        view, *arguments = marker.split()
        name, _, function = view.partition(".")
        cells = getattr(definition(name), function or "table")(stored_rows(name), *arguments)
        pieces.append(f"<!-- table: {marker} -->\n\n{markdown(cells)}\n\n{_END}{after}")
    return "".join(pieces)
