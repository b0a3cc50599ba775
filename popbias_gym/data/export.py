"""Writing results: keeping users' text as text, and their files as they are."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from popbias_gym._files import PathLike, atomic_path

if TYPE_CHECKING:
    import pandas as pd

# Text that already starts with apostrophes gains one more, so that the guard can be undone.
_FORMULA = re.compile(r"'*[\s=+\-@]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


class Output(NamedTuple):
    """The files that a command writes into a folder.

    Attributes:
        names: The table that is written first, and then the others.
        start: That table's first bytes, by which even an interrupted command's folder is known.
        maker: What writes them, as in "a fit".
    """

    names: tuple[str, ...]
    start: bytes
    maker: str

    def check_folder(self, folder: Path, source: Path | None) -> None:
        """Refuse, before the work, to replace the input or anything but earlier results."""
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file; give --out a folder")
        taken = [path for name in self.names if (path := folder / name).exists()]
        if source and source.resolve() in [path.resolve() for path in taken]:
            raise ValueError(f"the results would overwrite {source}; give --out another folder")
        if taken and not self._wrote(folder / self.names[0]):
            raise ValueError(
                f"the results would overwrite {taken[0]}, which is not {self.maker}'s; give --out "
                "another folder"
            )

    def _wrote(self, table: Path) -> bool:
        if not table.is_file():
            return False
        with table.open("rb") as file:
            return file.read(len(self.start)) == self.start


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a table, without its index, as UTF-8 CSV that is safe to open in a spreadsheet.

    A header or text cell that could run as a formula gains a leading apostrophe, which
    the readers remove. Numbers are written in full. The write is atomic.
    """
    safe = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            safe.isetitem(position, frame.iloc[:, position].map(_guard, na_action="ignore"))
    header = [_guard(str(name)) for name in frame.columns]
    with atomic_path(path) as scratch:
        # With a bare "\n" as the line end, a carriage return inside a cell would go unquoted.
        safe.to_csv(
            scratch,
            header=header,
            index=False,
            lineterminator="\r\n",
            compression="gzip" if scratch.suffix == ".gz" else None,
        )


def _guard(cell: Any) -> Any:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def unguard(cell: str) -> str:
    """Remove the apostrophe that `write_csv` puts before a would-be formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def plot_text(label: object) -> str:
    """The string that makes matplotlib draw `label` literally, in a legend too."""
    text = _CONTROL.sub(" ", str(label)).replace("$", r"\$")
    # Legends skip a label that starts with an underscore; a zero-width space hides that.
    return f"\u200b{text}" if text.startswith("_") else text
