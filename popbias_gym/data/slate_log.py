"""Slate logs: a row for each item shown, grouped into rounds and put in order of time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.data.anonymous import anonymous_codes
from popbias_gym.data.categories import Categories, categories_of, encoded, text_features
from popbias_gym.data.cells import as_text
from popbias_gym.data.columns import ColumnMapping, ColumnRole, ReadRequest
from popbias_gym.data.layouts import impression_lists, mind, wide_choices
from popbias_gym.data.messages import DataError, counted, how_to_map, listed, quoted
from popbias_gym.data.raw_table import ParsedTable, RawTable, id_details
from popbias_gym.data.rounds_in_time import (
    TIME_COLUMNS,
    OrderedRounds,
    rounds_in_order,
    with_time_columns,
)
from popbias_gym.data.table import Source, open_table

_LARGEST_FEATURE = 1e100
# A column is not the user if it differs within more than this share of the rounds.
_MIXED_SHARE = 0.1

_COLUMNS = (
    ColumnRole(
        "round",
        names=("slate", "impression", "request", "trial"),
        weak_names=("query", "search", "session", "visit", "step", "case"),
        last_names=("srch", "display", "pageview", "list"),
        if_absent="if each row is a round of its own",
    ),
    ColumnRole(
        "item",
        names=("product", "movie", "song", "track", "video", "article", "book", "alternative"),
        weak_names=("sku", "asin", "isbn", "doc", "document", "option", "title"),
        last_names=("news", "prop", "ad", "listing", "hotel"),
    ),
    ColumnRole(
        "selected",
        "flag",
        names=("isselected", "click", "clicked", "isclick", "isclicked", "chosen"),
        weak_names=("selection", "choice", "purchased", "bought", "downloaded"),
        last_names=("clickbool", "clicks", "label"),
    ),
    ColumnRole(
        "position", "number", ("pos", "slot"), ("rank",), False, may_be_empty=True, largest=1e6
    ),
    ColumnRole("market", weak_names=("episode", "world"), required=False),
    ColumnRole("prior_selections", "number", required=False, largest=1e15),
    *TIME_COLUMNS,
)
_PROPENSITY = ColumnRole(
    "propensity",
    "number",
    # Open Bandit Pipeline's slate logs have both, and their `pscore` is the whole slate's chance.
    ("pscoreitemposition",),
    ("propensityscore", "pscore", "actionprob", "actionprobability", "loggingprobability"),
    required=False,
    may_be_empty=True,
)
_USER = ColumnRole(
    "user",
    names=("customer", "member", "visitor", "reader", "listener", "uid"),
    weak_names=("username", "account", "client", "person"),
    required=False,
    may_be_empty=True,
)
_ORDER = ("round", "item", "selected", "position", "market")


@dataclass(frozen=True)
class SlateLog:
    """Rounds in order of market and time; within a round, rows in order of position.

    Attributes:
        name: The file's path, or what kind of object the source is.
        starts: Round r has the rows `starts[r]:starts[r + 1]`; shape (rounds + 1,).
        is_selected: Shape (rows,), as are `items`, `positions` and `counts`. A round may have any
            number of selections.
        items: Indices into `item_ids`.
        positions: As logged. NaN throughout a round whose positions are not known.
        counts: The item's selections in the market at earlier times, or the log's own
            `prior_selections`; 0 where the market shows none.
        propensities: The chance that the logged ranker had of showing this item in this position,
            shape (rows,); NaN where it is not known. None if the log has none.
        features: Shape (rows, features), with an indicator for each of the `categories`.
        users: Indices into `user_ids`, shape (rounds,); -1 where the user is not known.
        markets: Shape (rounds,), as are `moments`, `steps` and `times`. From 0, rising.
        moments: Rising. Rounds that share one do not see each other's selections.
        steps: The rounds since the market's first, those that have no rows included.
        shows_counts: Shape (rounds,). False in the markets without popularity.
        times: In seconds, or in the log's own units if `time_unit` is None. None without a time.
        time_unit: "seconds" if the log holds dates or Unix times.
        has_given_counts: Whether `counts` are the log's `prior_selections`.
        unused: The columns that were not read.
        reading: Sentences that say what was read, and what was assumed.
    """

    name: str
    starts: IntArray
    is_selected: np.ndarray
    items: IntArray
    positions: FloatArray
    counts: FloatArray
    propensities: FloatArray | None
    features: FloatArray
    users: IntArray
    markets: IntArray
    moments: IntArray
    steps: IntArray
    shows_counts: np.ndarray
    times: FloatArray | None
    time_unit: str | None
    has_given_counts: bool
    item_ids: list[str]
    user_ids: list[str]
    categories: Categories
    n_markets: int
    unused: list[str | int]
    reading: list[str]

    @property
    def n_rounds(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def sizes(self) -> IntArray:
        """The length of each slate, shape (rounds,)."""
        return np.diff(self.starts)

    @cached_property
    def selected(self) -> IntArray:
        """The place of each round's first selected row, or the round's size for none."""
        rows = np.flatnonzero(self.is_selected)[::-1]
        rounds = np.searchsorted(self.starts, rows, "right") - 1
        places = self.sizes.copy()
        places[rounds] = rows - self.starts[rounds]
        return places

    @property
    def has_selection(self) -> np.ndarray:
        """A flag for each round."""
        return self.selected < self.sizes

    @cached_property
    def is_down_to_first_selection(self) -> np.ndarray:
        """Whether each row has no selected one above it."""
        return self.slots <= np.repeat(self.selected, self.sizes)

    @cached_property
    def n_with_several(self) -> int:
        """The number of rounds that have more than one selection."""
        return int((np.add.reduceat(self.is_selected, self.starts[:-1], dtype=int) > 1).sum())

    @property
    def slots(self) -> IntArray:
        """Each row's place in its round, from 0; shape (rows,)."""
        return np.arange(len(self.items)) - np.repeat(self.starts[:-1], self.sizes)

    @property
    def round_of_row(self) -> IntArray:
        """Shape (rows,)."""
        return np.repeat(np.arange(self.n_rounds), self.sizes)

    def rounds(self, kept: np.ndarray) -> "SlateLog":
        """The rounds marked in `kept`, shape (rounds,), with the counts that they had."""
        rows = np.repeat(kept, self.sizes)
        by_row = ("is_selected", "items", "positions", "counts", "propensities", "features")
        by_round = ("users", "markets", "moments", "steps", "shows_counts", "times")
        parts = {
            name: values[marks]
            for names, marks in ((by_row, rows), (by_round, kept))
            for name in names
            if (values := getattr(self, name)) is not None
        }
        return replace(self, starts=np.append(0, np.cumsum(self.sizes[kept])), **parts)


def read_slate_log(
    source: Source,
    features: Sequence[str] = (),
    columns: ColumnMapping | None = None,
    markets_without_popularity: Collection[object] = (),
    categories: Categories | None = None,
) -> SlateLog:
    """Read and check a log, and rebuild the counts that each round's user saw.

    Args:
        categories: Those of another log, so that text features are encoded as they were there.
    """
    mapping = {} if columns is None else columns
    request = ReadRequest((*_COLUMNS, _PROPENSITY, _USER), mapping, features, _ORDER)
    table = _read_rows(source, request, categories)
    is_control = _control_markets(table, markets_without_popularity)
    rounds = rounds_in_order(
        table,
        time_is_named="time" in request.mapping,
        order_is_meant="round" in request.mapping or "time" in request.mapping,
    )
    items, item_ids = table.ids["item"].in_id_order()
    positions = table.numbers.get("position", np.full(len(table), np.nan))
    _check_slates(table, rounds.of_row, items)
    _check_positions(table, rounds.of_row, positions)
    _check_numbers(table, features)
    propensities = table.numbers.get("propensity")
    users, user_ids = _users(table, rounds.of_row)
    if categories is None:
        categories = categories_of(table, features)

    order = np.lexsort((np.nan_to_num(positions), rounds.of_row))
    items, is_selected = items[order], table.flags["selected"][order]
    sizes = np.bincount(rounds.of_row)
    if "prior_selections" in table.numbers:
        counts = table.numbers["prior_selections"][order]
    else:
        counts = _earlier_selections(rounds, sizes, items, is_selected)
    return SlateLog(
        name=table.name,
        starts=np.append(0, np.cumsum(sizes)),
        is_selected=is_selected,
        items=items,
        positions=positions[order],
        counts=np.where(np.repeat(is_control[rounds.markets], sizes), 0.0, counts),
        propensities=None if propensities is None else propensities[order],
        features=encoded(table, features, categories)[order],
        users=users,
        markets=rounds.markets,
        moments=rounds.moments,
        steps=rounds.steps,
        shows_counts=~is_control[rounds.markets],
        times=rounds.times,
        time_unit="seconds" if rounds.in_seconds else None,
        has_given_counts="prior_selections" in table.numbers,
        item_ids=item_ids,
        user_ids=user_ids,
        categories=categories,
        n_markets=len(is_control),
        unused=table.unused,
        reading=[_describe(table, len(sizes), item_ids, user_ids), *table.notes],
    )


def _read_rows(source: Source, request: ReadRequest, categories: Categories | None) -> ParsedTable:
    """A row for each item shown, whatever the layout."""
    names = replace(request, columns=(*request.columns, impression_lists.SHOWN))
    raw = open_table(source, names, "slate log")
    if len(request.find(_USER, raw.header)) > 1:
        # Ids are optional, so several candidates are no reason to refuse the log.
        request = request.mapped(user=None)
        raw.notes.append(f"Several columns could be the user; name one with {how_to_map('user')}.")
    texts = text_features(raw, request.features) if categories is None else list(categories)
    request = replace(with_time_columns(raw, request), text_features=texts)
    if not request.find(_PROPENSITY, raw.header):
        return _in_its_layout(raw, request)
    if request.mapping.get("round") is None and not request.find(_COLUMNS[0], raw.header):
        # Logs of bandit feedback have a row for each decision.
        request = request.mapped(round=None)
    try:
        return _with_checked_propensities(_in_its_layout(raw, request))
    except DataError as error:
        if "propensity" in request.mapping:
            raise
        # The name may mean something else here, and the fit itself needs no propensities.
        table = _in_its_layout(raw, request.mapped(propensity=None))
        cause = str(error).removeprefix(raw.name).lstrip(",: ")
        table.note(f"no propensities were read: {cause}", warns=True)
        return table


def _with_checked_propensities(table: ParsedTable) -> ParsedTable:
    chances = table.numbers.get("propensity", np.ones(1))
    if (wrong := (chances <= 0) | (chances > 1 + 1e-6)).any():
        row = int(wrong.argmax())
        raise table.error(row, f"propensity {chances[row]:g} is not a chance above 0 and up to 1")
    return table


def _in_its_layout(raw: RawTable, request: ReadRequest) -> ParsedTable:
    for layout in (mind, impression_lists):
        if (table := layout.read(raw, request)) is not None:
            return table
    wide_choices.refuse(raw, request)
    if request.mapping.get("round", "") is None:
        table = raw.read(request)
        table.number_rows_as("round")
        table.note(
            "each row was taken as a round of its own; if rows were shown together, name their "
            f"column with {how_to_map('round')}"
        )
        return table
    if raw.header is not None:
        return raw.read(request)
    order = list(_ORDER)
    if isinstance(place := request.mapping["time"], int) and place < 3:
        order.insert(place, "time")
    table = raw.read(replace(request, order=order))
    table.note("with no header, columns were taken by position, counting from 0")
    return table


def _earlier_selections(
    rounds: OrderedRounds, sizes: IntArray, items: IntArray, is_selected: np.ndarray
) -> FloatArray:
    """For each row, its item's selections in the market at earlier moments."""
    openings = rounds.moments[np.searchsorted(rounds.markets, rounds.markets)]
    by_item = items * len(sizes)
    now = by_item + np.repeat(rounds.moments, sizes)
    selections = np.sort(now[is_selected])
    before = np.searchsorted(selections, by_item + np.repeat(openings, sizes))
    return (np.searchsorted(selections, now) - before).astype(float)


def _users(table: ParsedTable, rounds: IntArray) -> tuple[IntArray, list[str]]:
    """`SlateLog.users` and `user_ids`."""
    users = np.full(rounds.max() + 1, -1)
    if "user" not in table.ids:
        return users, []
    codes, labels = table.ids["user"]
    known = np.flatnonzero(~np.isin(codes, anonymous_codes(codes, labels)))
    users[rounds[known]] = codes[known]
    mixed = np.unique(rounds[known][users[rounds[known]] != codes[known]])
    users[:] = -1
    if len(mixed) > _MIXED_SHARE * len(users):
        origin = table.origins.pop("user")
        table.note(f"{origin} differs within rounds, so it was not taken as the user")
        return users, []
    if len(mixed):
        table.note(f"the user differs within {counted(len(mixed), 'round')}, and is unknown there")
    known = known[~np.isin(rounds[known], mixed)]
    users[rounds[known]], user_ids = table.ids["user"].in_id_order(known)
    return users, user_ids


def _describe(table: ParsedTable, n_rounds: int, item_ids: list[str], user_ids: list[str]) -> str:
    rounds, n_selected = table.ids["round"].labels, int(table.flags["selected"].sum())
    details = {
        "round": f"{counted(n_rounds, 'round')}, such as {quoted(rounds[0])}",
        "item": id_details(item_ids, "item"),
        "selected": f"{n_selected:,} of {counted(len(table), 'row')}",
    }
    if user_ids:
        details["user"] = id_details(user_ids, "user")
    if "market" in table.ids:
        details["market"] = id_details(table.ids["market"].labels, "market")
    return table.describe(details)


def _control_markets(table: ParsedTable, wanted: Collection[object]) -> np.ndarray:
    """A flag for each market, in the order of their ids."""
    if "market" not in table.ids:
        if len(wanted):
            raise DataError(
                f"{table.name} has no market column, so no market can be without popularity; "
                f"add one, or pass {how_to_map('market')}"
            )
        return np.zeros(1, bool)
    _, labels = table.ids["market"].in_id_order()
    names = {as_text(market) for market in wanted}
    if unknown := sorted(names.difference(labels)):
        raise DataError(
            f"{table.name} has no market {quoted(unknown[0])}; its markets are {listed(labels)}"
        )
    return np.array([label in names for label in labels])


def _check_slates(table: ParsedTable, rounds: IntArray, items: IntArray) -> None:
    hint = "" if "market" in table.ids else "; if round ids start again, add a market column"
    if repeat := _first_repeat(table, rounds * (items.max() + 1) + items, np.arange(len(table))):
        item = quoted(table.ids["item"].labels[table.ids["item"].codes[repeat[0]]])
        raise table.error(repeat[0], f"item {item} is shown twice {repeat[1]}; keep one row{hint}")


def _check_positions(table: ParsedTable, rounds: IntArray, positions: FloatArray) -> None:
    known = ~np.isnan(positions)
    if (wrong := known & ((positions < 0) | (positions % 1 != 0))).any():
        row = int(wrong.argmax())
        raise table.error(row, f"position {positions[row]:g} is not a whole number from 0 up")
    if (gaps := ~known & (np.bincount(rounds, known) > 0)[rounds]).any():
        raise table.error(
            int(gaps.argmax()),
            "position is missing, though other rows of the round have one; fill it in, or leave "
            "it out for the whole round",
        )
    places = np.nan_to_num(positions).astype(np.int64)
    if repeat := _first_repeat(table, rounds * (places.max() + 1) + places, np.flatnonzero(known)):
        raise table.error(
            repeat[0],
            f"position {places[repeat[0]]} is taken twice {repeat[1]}; give each item its own, "
            f"or ignore the column with {how_to_map('position', ignore=True)}",
        )
    if "position" in table.numbers and not known.all():
        n_rounds = len(np.unique(rounds[~known]))
        table.warn(f"no positions in {counted(n_rounds, 'round')}, where all count as equal")


def _check_numbers(table: ParsedTable, features: Sequence[str]) -> None:
    counts = table.numbers.get("prior_selections", np.zeros(1))
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        row = int(wrong.argmax())
        raise table.error(row, f"prior_selections {counts[row]:g} is not a whole number from 0 up")
    for name, values in zip(features, table.features.T, strict=True):
        if abs(values[row := int(np.abs(values).argmax())]) > _LARGEST_FEATURE:
            raise table.error(row, f"{name} {values[row]:g} is too large; rescale the column")


def _first_repeat(table: ParsedTable, keys: IntArray, rows: IntArray) -> tuple[int, str] | None:
    """The first of `rows` whose key an earlier one has, and words for its round and that row."""
    keys = keys[rows]
    if np.diff(np.sort(keys)).all():
        return None
    second = int(pd.Series(keys).duplicated().argmax())
    row, earlier = int(rows[second]), int(rows[(keys == keys[second]).argmax()])
    ids = table.ids["round"]
    return row, f"in round {quoted(ids.labels[ids.codes[row]])} (also on {table.where(earlier)})"
