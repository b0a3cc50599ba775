"""A row for each impression, with a list of the ids shown and one of those clicked, as in EB-NeRD.

The clicks may be a flag for each id shown instead. Other columns may hold a value for the whole
impression, or a list with one for each id shown.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from popbias_gym.data.cells import Lists, as_flag, split_list
from popbias_gym.data.columns import ColumnRole, ReadRequest, name_key
from popbias_gym.data.messages import DataError, counted, how_to_map, quoted
from popbias_gym.data.numerals import as_numbers
from popbias_gym.data.raw_table import ParsedTable, RawTable

# What the user maps the position to, so that a list's order is taken for it.
LIST_ORDER = "order"

_SHUFFLED = "articleidsinview"
SHOWN = ColumnRole(
    "shown",
    "list",
    names=(_SHUFFLED, "inview", "inviewids", "shownids", "shownitems", "itemsshown", "displayed"),
    required=False,
    last_names=(
        *("items", "itemids", "itemlist", "itemidlist", "candidates", "impressions", "slate"),
        *("recommendations", "recommended", "articleids", "productids", "articleidfixed"),
    ),
)
_CLICKED = ColumnRole(
    "selected",
    "list",
    names=("articleidsclicked", "clickedids", "clickeditems", "itemsclicked", "selecteditems"),
    last_names=("clicks", "clicked", "click", "labels", "chosen", "clickeditem", "selections"),
)


def read(raw: RawTable, request: ReadRequest) -> ParsedTable | None:
    """A row for each item shown, or None if the table is not in this layout."""
    columns = {column.role: column for column in request.columns}
    header = raw.header or []
    shown = [] if "item" in request.mapping else SHOWN.matches(header) or _named_with(raw, "shown")
    shown = shown or request.find(columns["item"], header)
    clicked = request.find(_CLICKED, header) or _named_with(raw, "clicked")
    clicked = clicked or request.find(columns["selected"], header)
    if raw.header is None and not (shown and clicked):
        _refuse_unnamed_lists(raw)
    if len(shown) != 1 or not _holds_lists(raw, shown[0], clicked):
        return None
    if raw.header is None:
        # The columns that would come next in a plain log hold something else here.
        request = replace(request, order=("round",))
    if len(clicked) == 1:
        request = request.mapped(selected=clicked[0])
    table = read_impressions(raw, request.mapped(item=shown[0]))
    lists = table.lists["item"]
    selected = _selected(table, lists) if "selected" in table.lists else None
    is_shuffled = name_key(str(raw.column_name(shown[0]))) == _SHUFFLED
    return rows_shown(table, request, lists, selected, "EB-NeRD" if is_shuffled else None)


def read_impressions(raw: RawTable, request: ReadRequest) -> ParsedTable:
    """The table as it stands. A feature with a list in each cell is among the lists."""
    mapping = dict(request.mapping)
    if mapping.get("position") == LIST_ORDER and LIST_ORDER not in (raw.header or []):
        mapping["position"] = None
    request = replace(request, mapping=mapping)
    columns = []
    for column in request.columns:
        found = request.find(column, raw.header)
        holds_lists = column.kind == "number" and bool(found) and _lists_numbers(raw, found[0])
        if holds_lists or column.role in ("item", "selected"):
            column = replace(column, kind="list")
        columns.append(replace(column, required=False) if column.role == "round" else column)
    plain = []
    for name in request.features:
        found = ColumnRole(name, "number").matches(raw.header or [])
        if found and (_lists_numbers(raw, found[0]) or not raw.cells(found[0])):
            columns.append(ColumnRole(f"feature {name}", "list"))
            mapping[f"feature {name}"] = name
        else:
            plain.append(name)
    return raw.read(replace(request, columns=columns, mapping=mapping, features=plain))


def rows_shown(
    table: ParsedTable,
    request: ReadRequest,
    shown: Lists,
    selected: np.ndarray | None,
    data_set: str | None,
) -> ParsedTable:
    """Give each entry of the lists a row.

    Args:
        table: As `read_impressions` gives it.
        request: What was asked for.
        shown: The items of each impression.
        selected: A flag for each entry of `shown`, if the table has clicks.
        data_set: Its name, if it is known to have shuffled the lists.
    """
    roles = {column.role for column in request.columns}
    if not shown.sizes.any():
        raise table.error(0, "the list of items is empty, here and in every other row")
    if "" in shown.entries.labels:
        row = shown.rows[(shown.entries.codes == shown.entries.labels.index("")).argmax()]
        raise table.error(int(row), "an item in the list is missing; fill it in or remove it")
    if n_empty := int((shown.sizes == 0).sum()):
        table.note(f"dropped {counted(n_empty, 'row')} with an empty list of items", warns=True)
    if "round" in roles:
        _number_rounds(table)
    rows = table.take(shown.rows)
    rows.ids["item"] = shown.entries
    if selected is not None:
        rows.flags["selected"] = selected
    for role in table.lists.keys() - {"item", "selected"}:
        rows.numbers[role] = _item_numbers(table, role, shown)
    if request.features:
        plain = iter(rows.features.T)
        keys = [f"feature {name}" for name in request.features]
        by_feature = [rows.numbers.pop(key) if key in table.lists else next(plain) for key in keys]
        rows.features = np.column_stack(by_feature)
    if "position" in roles and "position" not in rows.numbers:
        _add_positions(rows, request, shown, data_set)
    return _without_repeats(rows, shown) if "round" in roles else rows


def _refuse_unnamed_lists(raw: RawTable) -> None:
    """With no header, nothing says which list is of items and which of clicks."""
    lists = [index for index in range(raw.width) if _is_bracketed(raw, index)]
    flags = {
        index: {as_flag(entry) for cell in raw.cells(index) for entry in split_list(cell)}
        for index in lists
    }
    # A plain log may have a list among its later columns, but has its flags in the third.
    if not lists or (min(lists) > 2 and any(as_flag(cell) is False for cell in raw.cells(2))):
        return
    item = next((index for index in lists if None in flags[index]), lists[0])
    others = [index for index in lists if index != item] or [item + 1]
    clicks = next((index for index in others if flags[index] == {True, False}), others[0])
    raise DataError(
        f"{raw.header_place}: found lists, but no header to say which hold the items and the "
        "clicks; add a header that names them 'item' and 'selected', or name the columns by "
        f"their places from 0, as in columns={{'item': {item}, 'selected': {clicks}}} "
        f"(--columns item={item},selected={clicks})"
    )


def _named_with(raw: RawTable, word: str) -> list[int]:
    """The columns of lists whose names hold `word`, as `products_shown` does."""
    names = enumerate(raw.header or [])
    return [index for index, name in names if word in name_key(name) and _is_bracketed(raw, index)]


def _is_bracketed(raw: RawTable, index: int) -> bool:
    return raw.mostly(index, lambda cell: cell[0] + cell[-1] == "[]", share=1)


def _lists_numbers(raw: RawTable, index: int) -> bool:
    return _is_bracketed(raw, index) or any("|" in cell for cell in raw.cells(index))


def _holds_lists(raw: RawTable, shown: int, clicked: list[int]) -> bool:
    """Without brackets, `1 2` might be one id; the clicks must bear out that it is two."""
    if _is_bracketed(raw, shown):
        return True
    if not clicked or all(as_flag(cell) is not None for cell in raw.cells(clicked[0])):
        return False
    # A log of sessions has rows for other events too, and may open with many of them.
    rows = [row for row in raw.sample if len(row) > max(shown, clicked[0]) and row[shown]]
    if not rows:
        return True
    pairs = [(split_list(row[shown]), split_list(row[clicked[0]])) for row in rows]
    fits = [len(clicks) == len(items) or {*clicks} <= {*items} for items, clicks in pairs]
    return any(len(items) > 1 for items, _ in pairs) and 2 * sum(fits) > len(fits)


def _selected(table: ParsedTable, shown: Lists) -> np.ndarray:
    clicked = table.lists["selected"]
    flags = [as_flag(label) for label in clicked.entries.labels]
    if flags and None not in flags and 2 * (clicked.sizes == shown.sizes).sum() > len(table):
        _check_lengths(table, "selected", shown)
        return np.array(flags)[clicked.entries.codes]
    n_items = len(shown.entries.labels) + 1
    codes = pd.Index(shown.entries.labels).get_indexer(clicked.entries.labels) % n_items
    clicks = clicked.rows.astype(np.int64) * n_items + codes[clicked.entries.codes]
    entries = shown.rows.astype(np.int64) * n_items + shown.entries.codes
    selected = pd.Series(entries).isin(clicks).to_numpy()
    if (is_stray := ~np.isin(clicks, entries[selected]) & (shown.sizes > 0)[clicked.rows]).any():
        first = table.where(int(clicked.rows[is_stray.argmax()]))
        table.note(
            f"left out {counted(int(is_stray.sum()), 'click')} on an item that the row does not "
            f"list as shown (first on {first})",
            warns=True,
        )
    return selected


def _check_lengths(table: ParsedTable, role: str, shown: Lists) -> None:
    sizes = table.lists[role].sizes
    if (wrong := sizes != shown.sizes).any():
        row = int(wrong.argmax())
        raise table.error(
            row,
            f"{role} lists {counted(int(sizes[row]), 'value')} for "
            f"{counted(int(shown.sizes[row]), 'item')}; give one for each",
        )


def _item_numbers(table: ParsedTable, role: str, shown: Lists) -> np.ndarray:
    """The numbers of a column that has one for each item shown."""
    _check_lengths(table, role, shown)
    codes, labels = table.lists[role].entries
    values = as_numbers(labels)[codes]
    if (wrong := ~np.isfinite(values)).any():
        entry = int(wrong.argmax())
        cause = f"{role} {quoted(labels[codes[entry]])} is not a number; correct it"
        raise table.error(int(shown.rows[entry]), cause)
    return values


def _number_rounds(table: ParsedTable) -> None:
    """Each row is a round, whatever its id; ids that repeat, as in joined files, are set aside."""
    codes = {role: table.ids[role].codes for role in ("market", "round") if role in table.ids}
    if "round" not in codes or pd.DataFrame(codes).duplicated().any():
        table.number_rows_as("round")


def _add_positions(
    rows: ParsedTable, request: ReadRequest, shown: Lists, data_set: str | None
) -> None:
    if request.mapping.get("position", None if data_set else LIST_ORDER) == LIST_ORDER:
        starts = np.cumsum(shown.sizes) - shown.sizes
        rows.numbers["position"] = np.arange(len(rows), dtype=float) - starts[shown.rows]
        rows.origins["position"] = "the order of each list"
    elif "position" not in request.mapping:
        rows.note(
            f"{data_set} shuffles each list, so positions are not known; if these lists are in "
            f"the order shown, pass {how_to_map('position', LIST_ORDER)}"
        )


def _without_repeats(rows: ParsedTable, shown: Lists) -> ParsedTable:
    """Keep the first of an item's entries in one list, selected if any of them is."""
    keys = shown.rows.astype(np.int64) * len(shown.entries.labels) + shown.entries.codes
    if np.diff(np.sort(keys)).all():
        return rows
    is_repeat = pd.Series(keys).duplicated().to_numpy()
    rows.flags["selected"] = pd.Series(keys).isin(keys[rows.flags["selected"]]).to_numpy()
    rows.note(
        f"merged {counted(int(is_repeat.sum()), 'repeat')} of an item within its list "
        f"(first on {rows.where(int(is_repeat.argmax()))})",
        warns=True,
    )
    return rows.take(np.flatnonzero(~is_repeat))
