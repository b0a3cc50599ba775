"""MIND's `behaviors.tsv`: impression, user, time, history, and then `N101-1 N102-0 ...`."""

import re
from dataclasses import replace

import numpy as np

from popbias_gym.data.cells import Lists, tidy_ids
from popbias_gym.data.columns import ReadRequest
from popbias_gym.data.layouts.impression_lists import read_impressions, rows_shown
from popbias_gym.data.messages import DataError, quoted
from popbias_gym.data.raw_table import ParsedTable, RawTable

_LABELLED = re.compile(r"\S+-[01]")
_BEHAVIORS = ("round", "user", "time", "history", "impressions")
_NEWS_WIDTH, _NEWS_TITLE = 8, 3


def read(raw: RawTable, request: ReadRequest) -> ParsedTable | None:
    """A row for each item shown, or None if the table is not in this layout."""
    columns = {column.role: column for column in request.columns}
    candidates = request.find(columns["item"], raw.header) or range(raw.width)
    found = [index for index in candidates if _is_labelled(raw.cells(index))]
    is_bare = raw.header is None and raw.width == len(_BEHAVIORS)
    if not found or request.find(columns["selected"], raw.header):
        if is_bare and _all_fit(raw, 1, r"U\d+") and _all_fit(raw, 4, r"N\d+( N\d+)*"):
            raise DataError(
                f"{raw.name} is in the layout of MIND's test set, which does not say what was "
                "clicked; give the training or validation set's behaviors.tsv"
            )
        return None
    del columns["selected"]
    places = {role: _BEHAVIORS.index(role) for role in {"round", "user"} & {*columns} if is_bare}
    mapping = {role: name for role, name in request.mapping.items() if role in columns}
    order = ("user", "item") if columns["user"].required else ("item",)
    request = replace(request, columns=list(columns.values()), mapping=mapping, order=order)
    request = request.mapped(item=found[-1], **places)
    table = read_impressions(raw, request)
    table.origins["selected"] = "the digit after each id"
    if is_bare:
        table.unused = [_BEHAVIORS[int(place)] for place in table.unused]

    sizes, (codes, labels) = lists = table.lists["item"]
    for code, label in enumerate(labels):
        if not _LABELLED.fullmatch(label):
            raise table.error(
                int(lists.rows[(codes == code).argmax()]),
                f"{quoted(label)} does not end in -1 for a click or -0 for none; correct it",
            )
    selected = np.array([label.endswith("1") for label in labels])[codes]
    shown = Lists(sizes, tidy_ids(codes, [label[:-2] for label in labels]))
    return rows_shown(table, request, shown, selected, "MIND")


def title_column(raw: RawTable) -> int | None:
    """The place of the titles, if the table is MIND's `news.tsv`."""
    is_news = raw.width in (_NEWS_WIDTH - 1, _NEWS_WIDTH) and _all_fit(raw, 0, r"N\d+")
    return _NEWS_TITLE if is_news else None


def _all_fit(raw: RawTable, index: int, pattern: str) -> bool:
    return raw.mostly(index, re.compile(pattern).fullmatch, share=1)


def _is_labelled(cells: list[str]) -> bool:
    """Whether some cells list several entries, and nearly all entries end in -0 or -1."""
    entries = [entry for cell in cells for entry in cell.split()]
    n_labelled = sum(bool(_LABELLED.fullmatch(entry)) for entry in entries)
    return len(entries) > len(cells) and n_labelled > 0.8 * len(entries)
