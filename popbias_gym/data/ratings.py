"""Ratings and titles, in a form that does not depend on the file's dialect or row order."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from popbias_gym.data.columns import ColumnMapping
from popbias_gym.data.messages import counted, how_to_map, listed, quoted
from popbias_gym.data.table import Column, DataError, Source, Table, read_table

MIN_RATINGS = 20
MIN_USERS = 2
MIN_ITEMS = 3

_USER = Column(
    "user",
    names=("customer", "reviewer", "member", "visitor", "person", "reader", "listener", "uid"),
    weak_names=("username", "account", "client", "session", "author"),
)
_ITEM_NAMES = ("movie", "film", "product", "book", "song", "track", "video", "article", "iid")
_RARER_ITEM_NAMES = ("asin", "isbn", "sku", "artist", "game", "app", "anime", "business", "recipe")
_TITLE_NAMES = ("title", "movietitle", "booktitle", "itemname", "moviename", "productname")
_ITEM = Column("item", names=_ITEM_NAMES, weak_names=_RARER_ITEM_NAMES + _TITLE_NAMES)
_RATING = Column(
    "rating",
    "number",
    names=("ratings", "score", "stars", "overall", "bookrating", "userrating", "movierating"),
    weak_names=("value", "grade", "vote", "rate", "preference", "liked", "like", "label"),
    required=False,
    may_be_empty=True,
    # Low enough to catch a Unix time that has slipped into the column.
    largest=1e8,
)
_TITLED_ITEM = Column("item", weak_names=("id", *_RARER_ITEM_NAMES))
_TITLE = Column("title", names=_TITLE_NAMES, weak_names=("name",), may_be_empty=True)


@dataclass(frozen=True)
class Ratings:
    """At most one rating for each user and item.

    Attributes:
        name: The file's path, or "the DataFrame".
        matrix: Users × items. Ratings of zero are stored; implicit feedback is stored as ones.
        user_ids: The file's ids, sorted.
        item_ids: Likewise.
        implicit: Whether a row says only that the user chose the item.
        n_dropped: Rows left out for having no rating.
        n_merged: Rows merged into an earlier one of the same user and item.
    """

    name: str
    matrix: sparse.csr_array
    user_ids: list[str]
    item_ids: list[str]
    implicit: bool
    n_dropped: int
    n_merged: int


def read_ratings(source: Source, columns: ColumnMapping | None = None) -> Ratings:
    """Read a table of user, item and, unless the feedback is implicit, rating."""
    table = read_table(
        source, (_USER, _ITEM, _RATING), mapping=columns, order=("user", "item", "rating")
    )
    if "rating" not in table.numbers and "rating" not in (columns or {}) and table.unused:
        table.warn(
            "found no rating column, so each row counts as one choice (implicit feedback) and "
            f"column {listed(table.unused)} is not used; name one with {how_to_map('rating')}, or "
            f"confirm that there is none with {how_to_map('rating', ignore=True)}"
        )
    values = table.numbers.get("rating", np.ones(len(table)))
    rows = _rated_rows(table, values)
    users, user_ids = table.ids["user"].in_id_order(rows)
    items, item_ids = table.ids["item"].in_id_order(rows)
    pairs, means = _merge_repeats(table, rows, users * len(item_ids) + items, values[rows])
    if len(pairs) < MIN_RATINGS or len(user_ids) < MIN_USERS or len(item_ids) < MIN_ITEMS:
        raise DataError(
            f"{table.name} has too few ratings: {len(pairs):,}, by {counted(len(user_ids), 'user')}"
            f" of {counted(len(item_ids), 'item')}; a world needs at least {MIN_RATINGS}, by "
            f"{MIN_USERS} users of {MIN_ITEMS} items"
        )
    if len(user_ids) == len(pairs):
        table.warn(
            "no user has a second item, so tastes cannot be learned; if the user column holds "
            f"row numbers, choose another with {how_to_map('user')}"
        )
    implicit = bool(np.ptp(values[rows]) == 0)
    if implicit and "rating" in table.numbers:
        table.warn(f"every rating is {means[0]:g}, so the rows are read as implicit feedback")
    matrix = sparse.csr_array(
        (np.ones_like(means) if implicit else means, np.divmod(pairs, len(item_ids))),
        shape=(len(user_ids), len(item_ids)),
    )
    n_dropped, n_merged = len(table) - len(rows), len(rows) - len(pairs)
    return Ratings(table.name, matrix, user_ids, item_ids, implicit, n_dropped, n_merged)


def _rated_rows(table: Table, values: np.ndarray) -> np.ndarray:
    empty = np.isnan(values)
    if empty.any():
        table.warn(
            f"dropped {counted(int(empty.sum()), 'row')} with no rating "
            f"(first on {table.where(int(empty.argmax()))})"
        )
    return np.flatnonzero(~empty)


def _merge_repeats(
    table: Table, rows: np.ndarray, pairs: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct user-item pairs, sorted, and the mean rating of each."""
    order = np.argsort(pairs, kind="stable")
    pairs, values = pairs[order], values[order]
    is_first = np.diff(pairs, prepend=-1) > 0
    if is_first.all():
        return pairs, values
    table.warn(
        f"merged {counted(int((~is_first).sum()), 'row')} repeating a user and item "
        f"(first on {table.where(int(rows[order[~is_first].min()]))})"
        + (", taking the mean rating" if "rating" in table.numbers else "")
    )
    # A sum's last digit depends on the order of its terms.
    repeated = np.flatnonzero(~is_first | np.append(~is_first[1:], False))
    values[repeated] = values[repeated[np.lexsort((values[repeated], pairs[repeated]))]]
    starts = np.flatnonzero(is_first)
    return pairs[starts], np.add.reduceat(values, starts) / np.diff(starts, append=len(pairs))


def read_titles(source: Source, item_ids: list[str], columns: ColumnMapping) -> list[str]:
    """The title of each of `item_ids`, from a table of item and title; its id if it has none.

    The item column may have a usual name, or the one that `columns` gives it among the ratings.
    """
    item_column = replace(_TITLED_ITEM, names=(*_ITEM_NAMES, str(columns.get("item", "item"))))
    mapping = {"title": columns["title"]} if "title" in columns else {}
    table = read_table(source, (item_column, _TITLE), mapping=mapping, order=("item", "title"))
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
