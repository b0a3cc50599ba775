"""Options: their sections in `--help`, and reading those that hold lists."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from typer import Option
from typer.core import TyperCommand

# A list may be given with commas, or by repeating its option.
Names = list[str] | None

# What several commands share: where their results go by default, and the help of two options.
RESULTS = Path("results")
TUNE = "First give each ranker so many trials of settings, on other seeds; needs the extra tuning."
JOBS = "Local processes; -1 for one on each core.  [default: the cores that the work can fill]"


class SectionedCommand(TyperCommand):
    """Prints options under their sections' titles, which Typer does only in boxed help."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if row := option.get_help_record(ctx):
                title = getattr(option, "rich_help_panel", None) or "Other options"
                sections.setdefault(title, []).append(row)
        for title, rows in sections.items():
            with formatter.section(title):
                formatter.write_dl(rows)


def section(title: str) -> Callable[..., Any]:
    """A maker of options that a `SectionedCommand` lists under `title`."""

    def option(metavar: str | None, meaning: str, *names: str) -> Any:
        return Option(*names, metavar=metavar, help=meaning, rich_help_panel=title)

    return option


def split_names(values: Names) -> list[str]:
    """The names in `--option A,B --option C`."""
    return [name.strip() for value in values or [] for name in value.split(",") if name.strip()]


def column_mapping(values: Names) -> dict[str, str | int | None] | None:
    """`--columns` as `columns=`: ROLE=NAME, ROLE=POSITION, or ROLE= for no such column."""
    mapping: dict[str, str | int | None] = {}
    for pair in split_names(values):
        role, equals, name = (part.strip() for part in pair.partition("="))
        if not equals or role in mapping:
            raise ValueError(f"--columns {pair}: write ROLE=NAME once for each, as in item=sku")
        mapping[role] = int(name) if name.isdecimal() else name or None
    return mapping or None
