"""A line for each user: its id and then its items, as in LightGCN's `train.txt`."""

import re

import numpy as np

from popbias_gym.data import table_limits
from popbias_gym.data.cells import ListCells, TextCells, split_list, tidy_ids
from popbias_gym.data.formats.delimited import DelimitedTable
from popbias_gym.data.formats.dialect import first_lines
from popbias_gym.data.messages import DataError, how_to_set
from popbias_gym.data.raw_table import ParsedTable, RawTable

_ID = re.compile(r"[A-Za-z_]*\d+")

# Lines of equal length are taken for lists only if they are longer than most tables are wide.
_MIN_EQUAL_LENGTH = 6


def read(raw: RawTable, *, is_forced: bool) -> ParsedTable | None:
    """A row for each user and item, or None if the table is not in this layout."""
    if not isinstance(raw, DelimitedTable):
        if is_forced:
            raise DataError(f"{raw.name} is not text, so it has no lines of items; drop layout")
        return None
    sample = first_lines(raw.text)
    if [any(map(str.isdigit, line)) for line in list(sample.values())[:2]] == [False, True]:
        del sample[min(sample)]  # A header.
    entries = [_entries(line) for line in sample.values()]
    is_ragged = len(set(map(len, entries))) > 1
    # CiteULike starts a line with the number of items, and a line's number is its user.
    is_counted = is_ragged and all(line[:1] == [str(len(line) - 1)] for line in entries)
    if not (is_forced or _are_lists(list(sample.values()), entries, is_counted)):
        return None

    users, items, n_entries = TextCells(), ListCells(), 0
    numbers: list[int] = []
    with raw.text.open() as file:
        for number, line in enumerate(file, 1):
            if number >= min(sample, default=1) and (cells := _entries(line)):
                n_entries += len(cells) - 1
                table_limits.check_shape(raw.name, n_entries)
                users.add([str(len(numbers)) if is_counted else cells[0]])
                items.add([cells[1:]])
                numbers.append(number)
    user_ids, lists = users.finish(), items.finish()
    if not is_forced and len(user_ids.labels) < 0.9 * len(numbers):
        return None
    rows = lists.rows
    table = ParsedTable(raw.name, lambda row: f"line {numbers[rows[row]]}", notes=list(raw.notes))
    table.features = np.empty((len(rows), 0))
    table.ids = {"user": tidy_ids(user_ids.codes[rows], user_ids.labels), "item": lists.entries}
    table.origins = {
        "user": "each line's number, from 0," if is_counted else "each line's first id",
        "item": "every further id",
    }
    table.note(
        "took each line for a user and that user's items; for a table with a row for each rating, "
        f"pass {how_to_set('layout', 'rows')}",
        warns=not (is_ragged or is_forced),
    )
    return table


def _entries(line: str) -> list[str]:
    entries = split_list(line)
    return [entries[0].removesuffix(":"), *entries[1:]] if entries else []


def _are_lists(lines: list[str], entries: list[list[str]], is_counted: bool) -> bool:
    if len(lines) < 2 or not all(line and all(map(_ID.fullmatch, line)) for line in entries):
        return False
    if not is_counted and len({line[0] for line in entries}) < len(entries):
        return False
    lengths = list(map(len, entries))
    if len(set(lengths)) == 1:
        is_distinct = all(len(set(line[1:])) == len(line) - 1 for line in entries)
        has_times = any(len(entry) > 8 and entry.isdigit() for entry in entries[0])
        return lengths[0] >= _MIN_EQUAL_LENGTH and is_distinct and not has_times
    # Decimal commas make rows look ragged, and so does a broken row.
    is_table = any(min(n := [line.count(mark) for line in lines]) == max(n) > 1 for mark in ";\t|,")
    return not is_table and max(lengths) > 3 and max(map(lengths.count, lengths)) < 0.9 * len(lines)
