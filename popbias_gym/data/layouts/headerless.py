"""Ratings with no header: which column is which, judged by the values."""

import re

import numpy as np
import pandas as pd

from popbias_gym.data.columns import ColumnRole, ReadRequest
from popbias_gym.data.messages import DataError, counted, how_to_map, how_to_set, quoted
from popbias_gym.data.numerals import as_numbers, is_number
from popbias_gym.data.raw_table import ParsedTable, RawTable
from popbias_gym.data.times import is_date

# Amazon's ids, and ids that start with the name of what they stand for.
_ITEM_ID = re.compile(r"B[0-9A-Z]{9}|\d{9}[\dX]|(?i:(i|item|movie|product|song|book|tt)[ _-]?\d+)")
_USER_ID = re.compile(r"A[0-9A-Z]{8,}|(?i:(u|ur|user|customer)[ _-]?\d+)")

# From 1995 to 2033, in seconds or milliseconds.
_UNIX_TIME = re.compile(r"([89]\d{8}|1\d{9})(\d{3})?(\.\d*)?")


def read(raw: RawTable, request: ReadRequest) -> ParsedTable:
    """Read user, item and rating in that order, unless the values show another."""
    is_guessed = "user" not in request.mapping and "item" not in request.mapping
    if is_guessed:
        user, item = ids = _id_columns(raw, request)
        is_swapped = raw.mostly(user, _ITEM_ID.fullmatch) and raw.mostly(item, _USER_ID.fullmatch)
        if is_swapped:
            user, item = item, user
        request = request.mapped(user=user, item=item)
        if ids != [0, 1]:
            others = (index for index in range(max(ids) + 2) if index not in ids)
            request = request.mapped(rating=next((i for i in others if _is_scale(raw, i)), None))
    if raw.cells(2) and not raw.mostly(2, is_number, share=0.5):
        request = request.mapped(rating=None)
    table = raw.read(request)
    table.note("with no header, columns were taken by position, counting from 0")
    if is_guessed and is_swapped:
        table.note(
            f"the ids show that the item comes first; {_how_to_swap(user, item)}", warns=True
        )
    elif is_guessed:
        _warn_of_suspect_ids(table, raw, user, item)
    return table


def drop_item_attribute(table: ParsedTable) -> None:
    """Take out the ratings if they never differ within an item, as a category or price does not."""
    items, values = table.ids["item"], table.numbers["rating"]
    last = np.zeros(len(items.labels))
    last[items.codes] = values
    has_repeats = len(table) >= 3 * len(last) and len(table) >= len(last) + 20
    if has_repeats and len(pd.unique(last)) > 1 and np.array_equal(last[items.codes], values):
        del table.numbers["rating"]
        table.note(
            f"{table.origins.pop('rating')} never differs within an item, so it was not taken for "
            "ratings, and each row is one choice; to take it, pass "
            f"{how_to_set('feedback', 'ratings')}",
            warns=True,
        )


def _is_scale(raw: RawTable, index: int) -> bool:
    values = as_numbers(raw.cells(index))
    return len(set(values.tolist())) > 1 and bool(((values > 0) & (values <= 10)).all())


def _id_columns(raw: RawTable, request: ReadRequest) -> list[int]:
    """The first two columns that hold neither times nor fractions."""
    found: list[int] = []
    passed = []
    for index in range(raw.width):
        if index == request.mapping.get("rating"):
            continue
        if raw.mostly(index, is_date) or _holds_unix_times(raw, index):
            passed.append(f"column {index} holds times, such as {quoted(raw.cells(index)[0])}")
        elif _holds_fractions(raw, index):
            passed.append(f"column {index} holds fractions")
        elif len(found := [*found, index]) == 2:
            return found
    raise DataError(
        f"{raw.header_place}: found no header, and no two columns of ids for the user and the item"
        f"{''.join(f'; {cause}' for cause in passed)}; add a header, or give positions from 0 with "
        f"{how_to_map('item', 1)}"
    )


def _holds_fractions(raw: RawTable, index: int) -> bool:
    values = as_numbers(raw.cells(index))
    if len(values) == 0 or not np.isfinite(values).all():
        return False
    return bool((values % 1 != 0).mean() > 0.1)


def _holds_unix_times(raw: RawTable, index: int) -> bool:
    """Long ids look the same, but they repeat, or else ratings follow them in the usual place."""
    if raw.width < 3 or not raw.mostly(index, _UNIX_TIME.fullmatch, share=1):
        return False
    if index > 1:
        return True
    if _is_scale(raw, 2) and len(set(raw.cells(2))) <= 10:
        return False
    times = raw.read(
        ReadRequest([ColumnRole("time", may_be_empty=True)], {"time": index}, (), ("time",))
    )
    return len(times.ids["time"].labels) > 0.5 * len(times)


def _how_to_swap(user: int, item: int) -> str:
    return (
        f"to swap them, pass columns={{'user': {item}, 'item': {user}}} "
        f"(--columns user={item},item={user})"
    )


def _warn_of_suspect_ids(table: ParsedTable, raw: RawTable, user: int, item: int) -> None:
    n_users, n_items = (len(table.ids[role].labels) for role in ("user", "item"))
    if n_items > 0.9 * len(table) and raw.mostly(item, _UNIX_TIME.fullmatch):
        warning = f"the items in column {item} look like Unix times; choose another with "
        table.note(warning + how_to_map("item", item + 1), warns=True)
    elif n_items <= 10 and _is_scale(raw, item) and _looks_like_ids(table):
        warning = f"column {item} looks more like ratings than the next does; if so, pass "
        table.note(warning + how_to_map("item", item + 1), warns=True)
    elif n_items > 2 * n_users and not raw.mostly(user, _USER_ID.fullmatch):
        table.note(
            f"column {user} gives {counted(n_users, 'user')} and column {item} "
            f"{counted(n_items, 'item')}, so the item may come first; {_how_to_swap(user, item)}",
            warns=True,
        )


def _looks_like_ids(table: ParsedTable) -> bool:
    values = table.numbers.get("rating", np.zeros(1))
    return len(pd.unique(values)) > 11 and not np.nan_to_num(values % 1).any()
