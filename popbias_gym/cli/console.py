"""How every command prints: results on standard output; warnings and errors on standard error."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table

INTERRUPTED = 130


@contextmanager
def plain_messages() -> Iterator[None]:
    """Print each warning plainly and once, and end on bad input or Ctrl-C without a traceback."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"Warning: {message}", error=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            raise  # The reader of our output has gone, which Typer handles quietly.
        except (ValueError, OSError) as error:
            say(f"Error: {_explain(error)}", error=True)
            raise typer.Exit(1) from error
        except KeyboardInterrupt as interrupt:
            say(f"Interrupted. {interrupt}".strip(), error=True)
            raise typer.Exit(INTERRUPTED) from None


def say(text: str = "", *, error: bool = False) -> None:
    """Print text as it is: not wrapped, not read as markup, and with no control characters."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(_printable(text).encode(encoding, "replace").decode(encoding), file=stream, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column is names and whose others are numbers, never cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(header):
        table.add_column(_printable(name), justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(_printable, row))
    console = Console(width=10_000, markup=False, emoji=False, highlight=False, color_system=None)
    with console.capture() as captured:
        console.print(table)
    say(captured.get().rstrip())


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error)
