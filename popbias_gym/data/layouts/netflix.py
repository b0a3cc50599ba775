"""The Netflix Prize's files: a line `ITEM:`, and then a line `user,rating,date` for each rating."""

import re
from array import array

import numpy as np

from popbias_gym.data.cells import tidy_ids
from popbias_gym.data.formats.delimited import DelimitedTable
from popbias_gym.data.messages import line_error, quoted
from popbias_gym.data.raw_table import ParsedTable, RawTable

_START = re.compile(r"\d+:\s+\d+,[1-5],\d{4}-")


def read(raw: RawTable) -> ParsedTable | None:
    """A row for each rating, or None if the table is not in this layout."""
    if not isinstance(raw, DelimitedTable):
        return None
    with raw.text.open() as file:
        if not _START.match(file.read(100)):
            return None
    users, items, ratings, lines = array("i"), array("i"), array("b"), array("i")
    user_codes: dict[str, int] = {}
    item_ids: list[str] = []
    with raw.text.open() as file:
        for number, line in enumerate(map(str.strip, file), 1):
            cells = line.split(",")
            if len(cells) == 3 and cells[0] and cells[1] in ("1", "2", "3", "4", "5"):
                users.append(user_codes.setdefault(cells[0], len(user_codes)))
                items.append(len(item_ids) - 1)
                ratings.append(int(cells[1]))
                lines.append(number)
            elif line.endswith(":"):
                item_ids.append(line[:-1])
            elif line:
                cause = f"{quoted(line)} is neither 'ITEM:' nor 'user,rating,date'; correct it"
                raise line_error(raw.name, number, cause)
    return ParsedTable(
        raw.name,
        lambda row: f"line {lines[row]}",
        origins={"user": "column 0", "item": "the id above each block", "rating": "column 1"},
        notes=list(raw.notes),
        ids={
            "user": tidy_ids(np.asarray(users), user_codes),
            "item": tidy_ids(np.asarray(items), item_ids),
        },
        numbers={"rating": np.asarray(ratings, float)},
        features=np.empty((len(lines), 0)),
    )
