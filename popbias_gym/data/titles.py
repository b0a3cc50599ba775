"""The items' titles: from a table that is given, or one that came with the ratings."""

from pathlib import Path

import numpy as np

from popbias_gym.data.columns import ColumnMapping, ColumnRole, ReadRequest
from popbias_gym.data.formats import zip_archive
from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.layouts import mind
from popbias_gym.data.messages import DataError, counted, listed, quoted
from popbias_gym.data.numerals import is_number
from popbias_gym.data.ratings import ITEM, TITLE_NAMES
from popbias_gym.data.raw_table import RawTable
from popbias_gym.data.table import Source, open_table, source_path

_TITLE = ColumnRole(
    "title",
    names=TITLE_NAMES,
    weak_names=("name",),
    may_be_empty=True,
    last_names=("trackname", "songname", "artistname", "appname", "gamename", "businessname"),
)


def accompanying_titles(ratings: Source) -> Path | None:
    """The file with the titles that were published with `ratings`: its zip, or RecBole's .item."""
    if (path := source_path(ratings)) is None:
        return None
    if path.suffix == ".inter" and path.with_suffix(".item").is_file():
        return path.with_suffix(".item")
    return path if zip_archive.has_titles(StoredFile(path)) else None


def read_titles(source: Source, item_ids: list[str], columns: ColumnMapping) -> list[str]:
    """The title of each of `item_ids`, from a table of item and title; its id if it has none.

    The item column may have a usual name, or the one that `columns` gives it among the ratings.
    """
    names = (*ITEM.names, str(columns.get("item", "item")))
    item_column = ColumnRole(
        "item", "id", names, ("id",), last_names=(*ITEM.weak_names, "asin", "news")
    )
    mapping = {"title": columns["title"]} if "title" in columns else {}
    request = ReadRequest((item_column, _TITLE), mapping, order=("item", "title"))
    raw = open_table(source, request, "titles")
    table = raw.read(request if raw.header else request.mapped(title=_title_column(raw)))
    items, titles = table.ids["item"], table.ids["title"]
    wanted = set(item_ids)
    is_wanted = np.array([label in wanted for label in items.labels])
    found: dict[str, str] = {}
    for row in np.flatnonzero(is_wanted[items.codes]).tolist():
        item, title = items.labels[items.codes[row]], titles.labels[titles.codes[row]]
        if title and found.setdefault(item, title) != title:
            raise table.error(
                row,
                f"item {quoted(item)} is titled {quoted(title)} here and {quoted(found[item])} "
                "above; keep one",
            )
    if not is_wanted.any():
        raise DataError(
            f"{table.name} has none of the rated items: its ids are like "
            f"{listed(items.labels[:3])}, and theirs like {listed(item_ids[:3])}; ids are "
            "compared as text, leading zeros included"
        )
    if missing := [item for item in item_ids if item not in found]:
        table.warn(f"no title for {counted(len(missing), 'item')}, shown by id: {listed(missing)}")
    return [found.get(item, item) for item in item_ids]


def _title_column(raw: RawTable) -> int:
    """Without a header: the first column after the ids that is not all numbers, as years are."""
    worded = (index for index in range(1, raw.width) if not all(map(is_number, raw.cells(index))))
    return mind.title_column(raw) or next(worded, 1)
