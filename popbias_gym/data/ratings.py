"""Ratings, in a form that does not depend on the file's format, layout or row order."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from popbias_gym import _checks
from popbias_gym.data.anonymous import without_anonymous
from popbias_gym.data.columns import ColumnMapping, ColumnRole, ReadRequest, name_key
from popbias_gym.data.feedback import (
    FEEDBACK,
    Kept,
    as_choices,
    choice_column,
    kept_rows,
    warn_of_unused_columns,
)
from popbias_gym.data.formats.sparse_matrix import SparseTable
from popbias_gym.data.layouts import headerless, impression_lists, item_lists, matrix, mind, netflix
from popbias_gym.data.messages import DataError, counted, how_to_map
from popbias_gym.data.raw_table import ParsedTable, RawTable, id_details
from popbias_gym.data.table import Source, open_table

MIN_RATINGS = 20
MIN_USERS = 2
MIN_ITEMS = 3
LAYOUTS = ("rows", "matrix", "lists")

TITLE_NAMES = ("title", "movietitle", "booktitle", "itemname", "moviename", "productname")
_USER = ColumnRole(
    "user",
    names=("customer", "reviewer", "member", "visitor", "person", "reader", "listener", "uid"),
    weak_names=("username", "account", "client", "session", "author"),
    may_be_empty=True,
    last_names=("steamid", "profilename"),
)
ITEM = ColumnRole(
    "item",
    names=("movie", "film", "product", "book", "song", "track", "video", "article", "iid"),
    weak_names=(
        "parentasin",
        "isbn",
        "sku",
        "artist",
        "game",
        "app",
        "anime",
        "business",
        "recipe",
    ),
    last_names=("asin", *TITLE_NAMES, "news", "venue", "location", "poi", "gmap", "joke", "beer"),
)
_RATING = ColumnRole(
    "rating",
    "number",
    names=("ratings", "score", "stars", "overall", "bookrating", "userrating", "movierating"),
    weak_names=("value", "grade", "vote", "rate", "preference", "liked", "like", "label"),
    required=False,
    may_be_empty=True,
    # Low enough to catch a Unix time that has slipped into the column.
    largest=1e8,
)
_CLICKS = ColumnRole("selected", "flag", required=False)


@dataclass(frozen=True)
class Ratings:
    """At most one rating for each user and item.

    Attributes:
        name: The file's path, or what kind of object the source is.
        matrix: Users × items. Ratings of zero are stored; implicit feedback is stored as ones.
        user_ids: The file's ids, sorted.
        item_ids: Likewise.
        implicit: Whether a row says only that the user chose the item.
        n_dropped: Rows left out for having no rating.
        n_merged: Rows merged into an earlier one of the same user and item.
        reading: Sentences that say what was read as what, and what was assumed.
    """

    name: str
    matrix: sparse.csr_array
    user_ids: list[str]
    item_ids: list[str]
    implicit: bool
    n_dropped: int
    n_merged: int
    reading: list[str]


def read_ratings(
    source: Source,
    columns: ColumnMapping | None = None,
    *,
    feedback: str | None = None,
    layout: str | None = None,
) -> Ratings:
    """Read who rated or chose what. `ratings_world` describes the options."""
    if feedback is not None:
        _checks.one_of("feedback", feedback, FEEDBACK)
    if layout is not None:
        _checks.one_of("layout", layout, LAYOUTS)
    mapping = {} if columns is None else columns
    request = ReadRequest((_USER, ITEM, _RATING), mapping, order=("user", "item", "rating"))
    names = replace(request, columns=(*request.columns, impression_lists.SHOWN))
    raw = open_table(source, names, "ratings")
    table = _in_other_layout(raw, request, layout, feedback)
    if table is None:
        table, kept = _in_rows(raw, request, feedback)
    else:
        kept = kept_rows(table, feedback)
        if "rating" in mapping and table.numbers.pop("rating", None) is not None:
            del table.origins["rating"]
    rows = np.flatnonzero(kept.rows)
    values = table.numbers.get("rating", np.ones(len(table)))
    users, user_ids = table.ids["user"].in_id_order(rows)
    items, item_ids = table.ids["item"].in_id_order(rows)
    pairs, means = _merge_repeats(table, rows, users * len(item_ids) + items, values[rows])
    if len(pairs) < MIN_RATINGS or len(user_ids) < MIN_USERS or len(item_ids) < MIN_ITEMS:
        raise DataError(
            f"{table.name} has too few ratings: {len(pairs):,}, by {counted(len(user_ids), 'user')}"
            f" of {counted(len(item_ids), 'item')}; a world needs at least {MIN_RATINGS}, by "
            f"{MIN_USERS} users of {MIN_ITEMS} items"
            + "".join(f". {note[:-1]}" for note in table.notes)
        )
    if len(user_ids) == len(pairs):
        table.warn(
            "no user has a second item, so tastes cannot be learned; if the user column holds "
            f"row numbers, choose another with {how_to_map('user')}"
        )
    implicit = bool(np.ptp(values[rows]) == 0)
    if implicit and "rating" in table.numbers:
        same = f"every rating is {means[0]:g}, so the rows are read as implicit feedback"
        table.note(same, warns=True)
    by_user = sparse.csr_array(
        (np.ones_like(means) if implicit else means, np.divmod(pairs, len(item_ids))),
        shape=(len(user_ids), len(item_ids)),
    )
    details = {
        "user": id_details(user_ids, "user"),
        "item": id_details(item_ids, "item"),
        "rating": f"from {values[rows].min():g} to {values[rows].max():g}",
    }
    reading = [table.describe(details), *table.notes]
    n_merged = len(rows) - len(pairs)
    return Ratings(
        table.name, by_user, user_ids, item_ids, implicit, kept.n_unrated, n_merged, reading
    )


def _in_other_layout(
    raw: RawTable, request: ReadRequest, layout: str | None, feedback: str | None
) -> ParsedTable | None:
    """The table, if it has a line for each user or a block for each item."""
    places = {role: name for role, name in request.mapping.items() if name is not None}
    if isinstance(raw, SparseTable):
        if layout not in (None, "matrix"):
            raise ValueError(f"layout={layout!r} cannot take effect with a sparse matrix; drop it")
        layout = "matrix"
    if layout == "rows" or (places and layout is None):
        return None
    if places:
        raise ValueError(f"columns={places} cannot take effect in the layout {layout!r}; drop it")
    table = netflix.read(raw) if layout is None else None
    if table is None and layout != "matrix":
        table = item_lists.read(raw, is_forced=layout is not None)
    if table is None:
        keeps_zeros = feedback == "ratings"
        table = matrix.read(raw, request, is_forced=layout is not None, keeps_zeros=keeps_zeros)
    return table


def _in_rows(raw: RawTable, request: ReadRequest, feedback: str | None) -> tuple[ParsedTable, Kept]:
    """The table, which has a row for each rating or impression, and the rows that count."""
    is_named = "rating" in request.mapping
    found = request.find(_RATING, raw.header)
    choices = None if is_named or found else choice_column(raw)
    are_choices = choices is not None and feedback in (None, "choices")
    if are_choices:
        request = replace(request, columns=(_USER, ITEM, replace(_RATING, largest=np.inf)))
    read = partial(_read_rows, raw, request, choices)
    table = without_anonymous(read(), raw, read, is_named="user" in request.mapping)

    clicks, origin = table.flags.pop("selected", None), table.origins.pop("selected", "")
    if clicks is not None and not is_named and not table.numbers:
        table.numbers["rating"], table.origins["rating"] = clicks.astype(float), origin
        return table, kept_rows(table, feedback or "choices")
    if are_choices and table.numbers:
        return table, as_choices(table, warns=feedback is None)
    if not is_named and feedback is None:
        if not table.numbers and table.unused:
            warn_of_unused_columns(table, raw)
        elif table.numbers and raw.header is None:
            headerless.drop_item_attribute(table)
    key = name_key(raw.header[found[0]]) if found and raw.header else ""
    is_rating = key in ("rating", "liked", "like", *_RATING.names)
    return table, kept_rows(table, feedback, is_named=is_named, is_rating=is_rating)


def _read_rows(
    raw: RawTable, request: ReadRequest, choices: int | None, user: int | None = None
) -> ParsedTable:
    """Read the table, with the ratings and the users from the columns at these places, if given."""
    if user is not None:
        request = request.mapped(user=user)
    with_clicks = replace(request, columns=(*request.columns, _CLICKS))
    for layout in (mind, impression_lists):
        if (table := layout.read(raw, with_clicks)) is not None:
            return table
    if raw.header is None:
        return headerless.read(raw, request)
    return raw.read(request if choices is None else request.mapped(rating=choices))


def _merge_repeats(
    table: ParsedTable, rows: np.ndarray, pairs: np.ndarray, values: np.ndarray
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
