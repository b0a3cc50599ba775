"""Which column of a slate log holds the time, and the order of its rounds."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.data.cells import Ids
from popbias_gym.data.columns import ColumnRole, ReadRequest, name_key
from popbias_gym.data.messages import counted, how_to_map, quoted
from popbias_gym.data.numerals import MISSING
from popbias_gym.data.raw_table import ParsedTable, RawTable
from popbias_gym.data.times import Times, is_clock, is_date, is_time, read_times

# The second holds the date where the first holds only the time of day.
TIME_COLUMNS = (
    ColumnRole("time", required=False, may_be_empty=True),
    ColumnRole("date", required=False, may_be_empty=True),
)

_STAMP = "(time|timestamp|datetime|ts|at)(ms|s|utc)?"
_EVENT = "impression|event|request|display|search|query|log|server|unix|shown|served|created"
# Patterns for a time column's name, the likeliest first. The last fits a column of any name.
_NAMES = (f"({_EVENT})?{_STAMP}|epoch", f"({_EVENT})?(date|day|dt)", ".*")
# Dates that belong to the item, the user or the trip.
_OTHER_DATES = re.compile(r"publi|releas|birth|signup|regist|join|expir|check(in|out)|updat|modif")
_DIGIT_DATE = re.compile(r"(19|20)\d{6,12}")
# Round ids with these names are counters, and need no warning.
_COUNTERS = re.compile(r"column '(round|step|trial)", re.IGNORECASE)
# A counter of which a smaller share of the values is present is taken for arbitrary ids.
_LEAST_DENSITY = 0.1
_DAY = 86_400


class OrderedRounds(NamedTuple):
    """The rounds of a log, numbered from 0 by market and then by time.

    Attributes:
        of_row: Shape (rows,).
        markets: Shape (rounds,), as are `moments`, `steps` and `times`.
        moments: From 0, rising. Rounds at the same instant in one market share a moment, and none
            of them sees another's selections.
        steps: The rounds since the market's first, those that have no rows included.
    """

    of_row: IntArray
    markets: IntArray
    moments: IntArray
    steps: IntArray
    times: FloatArray | None
    in_seconds: bool


def with_time_columns(raw: RawTable, request: ReadRequest) -> ReadRequest:
    """The request with "time" and "date" mapped, each to a column or to None."""
    found = request.find(TIME_COLUMNS[0], raw.header) if "time" in request.mapping else None
    others = [column for column in request.columns if column not in TIME_COLUMNS]
    taken = {index for column in others for index in request.find(column, raw.header)}
    if found and found[0] in taken:
        # The rounds' ids are their times, and are read as such.
        return replace(request, mapping={**request.mapping, "time": None, "date": None})
    if raw.header is None and not request.mapping:
        taken.add(0)
    free = [index for index in range(raw.width) if index not in taken and raw.cells(index)]
    if found is None:
        found = _likely_times(raw, free, request)
    if not found:
        return request.mapped(time=None, date=None)
    clocks = [index for index in [*found, *free] if _mostly(raw, index, is_clock)]
    dates = [index for index in [*found, *free] if _mostly(raw, index, _is_day)]
    is_half = found[0] in clocks or (found[0] in dates and "time" not in request.mapping)
    if clocks and dates and is_half:
        return request.mapped(time=clocks[0], date=dates[0])
    return request.mapped(time=found[0], date=None)


def _mostly(raw: RawTable, index: int, test: Callable[[str], object]) -> bool:
    """Whether nearly all of a column's first cells pass."""
    cells = [cell for cell in raw.cells(index) if cell.casefold() not in MISSING]
    return bool(cells) and sum(bool(test(cell)) for cell in cells) > 0.8 * len(cells)


def _is_day(cell: str) -> bool:
    return is_date(cell) and ":" not in cell


def _likely_times(raw: RawTable, free: list[int], request: ReadRequest) -> list[int]:
    if raw.header is None:
        return [i for i in free if _mostly(raw, i, is_date) or (i > 2 and _mostly(raw, i, is_time))]
    keys = {index: name_key(raw.header[index]) for index in free}
    features = {name_key(name) for name in request.features}
    ranks = {}
    for index, key in keys.items():
        rank = next(rank for rank, pattern in enumerate(_NAMES) if re.fullmatch(pattern, key))
        if rank < 2:
            if _mostly(raw, index, is_time) or _mostly(raw, index, _DIGIT_DATE.match):
                ranks[index] = rank
            elif key not in features and key in ("time", "timestamp", "date", "datetime", "ts"):
                ranks[index] = 3
        elif not _OTHER_DATES.search(key):
            is_named = re.search("time|stamp|ts$", key) and _mostly(raw, index, is_time)
            if is_named or _mostly(raw, index, is_date):
                ranks[index] = 2
    return sorted(ranks, key=ranks.__getitem__)


def rounds_in_order(
    table: ParsedTable, *, time_is_named: bool, order_is_meant: bool
) -> OrderedRounds:
    """Number the rounds, and note in the table how their order was found.

    Args:
        table: A row for each item shown.
        time_is_named: Whether the user named the time column, so that a fault in it is an error.
        order_is_meant: Whether the user chose the round or time column, and so needs no warning.
    """
    ids = table.ids["round"]
    markets = np.zeros(len(table), np.int64)
    if "market" in table.ids:
        markets, _ = table.ids["market"].in_id_order()
    # Numbered as they first appear, which is the order of time unless something tells another.
    of_row, pairs = pd.factorize(markets * len(ids.labels) + ids.codes)
    market, label = np.divmod(pairs, len(ids.labels))
    numbers = _as_numbers(ids.labels)
    by_id = np.arange(len(pairs)) if numbers is None else numbers[label]

    times = _from_time_column(table, of_row, time_is_named)
    origin = table.origins.get("time", table.origins["round"])
    if times is None and (times := _from_ids(ids.labels, label)) is not None:
        _warn_if_unsorted(table, market, times.values)
    if times is None:
        order = np.lexsort((by_id, market))
        _warn_if_unsorted(table, market, by_id)
        is_counter = order_is_meant or _COUNTERS.match(table.origins["round"])
        table.note(
            "with no time column, the order of the rounds was assumed from "
            f"{'the order of the rows' if numbers is None else 'their ids'}; if that does not "
            f"follow time, name a column with {how_to_map('time')}",
            warns=not is_counter and "prior_selections" not in table.numbers,
        )
        moments = np.arange(len(order))
    else:
        order = np.lexsort((by_id, times.values, market))
        table.note(f"put the rounds in order of time, by {origin} ({times.form}{_span(times)})")
        _note_ambiguous_times(table, times, order, by_id, market, time_is_named)
        moments = _moments(table, times, order, None if numbers is None else by_id, market)
    values = None if times is None else times.values[order]
    in_seconds = times is not None and times.in_seconds
    steps = _steps(table, market[order], None if numbers is None else by_id[order])
    return OrderedRounds(
        np.argsort(order)[of_row], market[order], moments, steps, values, in_seconds
    )


def _steps(table: ParsedTable, markets: IntArray, ids: np.ndarray | None) -> IntArray:
    """`OrderedRounds.steps`. A gap in the ids stands for rounds without rows only if ids count."""
    firsts = np.searchsorted(markets, markets)
    present = np.arange(len(markets)) - firsts
    if ids is None or not _COUNTERS.match(table.origins["round"]):
        return present
    # Ids beyond 64 bits are held as objects.
    if ids.dtype == object or not np.isfinite(ids).all():
        return present
    elapsed = (ids - ids[firsts]).astype(float)
    gaps = np.diff(elapsed)[np.diff(markets) == 0]
    if (gaps == 1).all():
        return present
    # One counter for all markets skips, in each, the rounds of the others.
    turns = np.count_nonzero(np.diff(markets[np.argsort(ids)]))
    is_shared = turns > markets[-1] and len(np.unique(ids)) == len(ids)
    counts = gaps.min() == 1 and not (gaps % 1).any() and gaps.mean() <= 1 / _LEAST_DENSITY
    if is_shared or not counts:
        table.note("the round ids do not count each market's rounds, so their gaps take no time")
        return present
    table.note(
        f"the ids skip {counted(int(gaps.sum()) - len(gaps), 'round')} with no rows, over which "
        "counts fade and items age; if the ids are arbitrary, call their column 'slate'"
    )
    return elapsed.astype(np.int64)


def _as_numbers(labels: list[str]) -> np.ndarray | None:
    try:
        return np.asarray(pd.to_numeric(labels))
    except ValueError:
        return None


def _at(times: Times, places: np.ndarray) -> Times:
    swapped = None if times.swapped is None else times.swapped[places]
    return times._replace(values=times.values[places], swapped=swapped)


def _from_ids(labels: list[str], label: IntArray) -> Times | None:
    """Each round's time, if the ids are dates."""
    if not all(map(is_date, labels)):
        return None
    times = read_times(labels)
    return None if np.isnan(times.values).any() else _at(times, label)


def _from_time_column(table: ParsedTable, of_row: IntArray, is_named: bool) -> Times | None:
    """Each round's earliest time. A column that the user did not name may be set aside."""
    if "time" not in table.ids:
        return None
    codes, labels = _with_date(table) if "date" in table.ids else table.ids["time"]
    times = read_times(labels)
    by_round = pd.Series(times.values[codes]).groupby(of_row)
    earliest, latest = by_round.min().to_numpy(), by_round.max().to_numpy()
    is_missing = np.array([text.casefold() in MISSING for text in labels])
    is_wrong = (np.isnan(times.values) & ~is_missing)[codes] | np.isnan(earliest)[of_row]
    n_spread = int((latest > earliest).sum())
    is_usual = re.fullmatch(f"column '({_EVENT})?.?{_STAMP}'", table.origins["time"].casefold())

    if is_wrong.any():
        row = int(is_wrong.argmax())
        text = labels[codes[row]]
        fault = "is missing" if is_missing[codes[row]] else f"{quoted(text)} is not a date or time"
        cause = f"time {fault}; write it as 2024-05-31 14:30:00, or in Unix seconds"
        if is_named:
            raise table.error(row, cause)
        table.note(f"{table.origins['time']} was not used: {table.where(row)}: {cause}", warns=True)
    elif not is_named and 2 * n_spread > len(earliest) and not (times.in_seconds and is_usual):
        table.note(
            f"{table.origins['time']} differs within rounds, so it was not taken as the time"
        )
    elif len(earliest) > 1 and np.ptp(earliest) == 0:
        table.note(f"{table.origins['time']} is the same in every round, so it gives no order")
    else:
        if n_spread:
            table.note(f"took the earliest time in {counted(n_spread, 'round')} with several")
        if times.swapped is not None:
            swapped = pd.Series(times.swapped[codes]).groupby(of_row).min().to_numpy()
            times = times._replace(swapped=swapped)
        return times._replace(values=earliest)
    del table.origins["time"]
    return None


def _with_date(table: ParsedTable) -> Ids:
    dates, clocks = table.ids["date"], table.ids["time"]
    table.origins["time"] = f"{table.origins.pop('date')} with {table.origins['time']}"
    codes, pairs = pd.factorize(dates.codes.astype(np.int64) * len(clocks.labels) + clocks.codes)
    parts = zip(*np.divmod(pairs, len(clocks.labels)), strict=True)
    return Ids(codes, [f"{dates.labels[day]} {clocks.labels[at]}".strip() for day, at in parts])


def _span(times: Times) -> str:
    ends = times.values.min(), times.values.max()
    if not times.in_seconds:
        return f", from {ends[0]:g} to {ends[1]:g}"
    first, last = (str(np.datetime64(int(end), "s")).replace("T", " ") for end in ends)
    return f", from {first} to {last} UTC"


def _warn_if_unsorted(table: ParsedTable, market: IntArray, by_id: np.ndarray) -> None:
    is_sorted = (np.lexsort((by_id, market)) == np.argsort(market, kind="stable")).all()
    if not is_sorted and "prior_selections" not in table.numbers:
        table.warn(
            "the rounds are out of order, and were sorted by id to rebuild the counts; if the "
            "ids do not follow time, number the rounds so that they do"
        )


def _note_ambiguous_times(
    table: ParsedTable,
    times: Times,
    order: IntArray,
    by_id: np.ndarray,
    market: IntArray,
    is_named: bool,
) -> None:
    if times.swapped is not None:
        matters = (np.lexsort((by_id, times.swapped, market)) != order).any()
        table.note(
            f"day and month could be swapped in every date, and the order "
            f"{'depends' if matters else 'does not depend'} on it; if they are not "
            f"{times.form.removeprefix('dates, ')}, write them as 2024-05-31",
            warns=bool(matters),
        )
    if times.mixes_zones:
        table.note("some times have a time zone; those without were taken as UTC", warns=True)
    is_reordered = (np.lexsort((by_id, market)) != order).any()
    if not (times.in_seconds or is_named) and is_reordered:
        table.note(
            f"the plain numbers in {table.origins['time']} change the order of the rounds; if they "
            f"are durations, pass {how_to_map('time', ignore=True)}",
            warns=True,
        )


def _moments(
    table: ParsedTable, times: Times, order: IntArray, by_id: np.ndarray | None, market: IntArray
) -> IntArray:
    same_market = np.diff(market[order]) == 0
    is_tied = same_market & (np.diff(times.values[order]) == 0)
    n_tied = int(is_tied.sum())
    # A day is no instant. Ids that rise from each day to the next also give the order within it.
    is_by_day = times.in_seconds and not (times.values % _DAY).any()
    if n_tied and is_by_day and by_id is not None:
        ids = by_id[order]
        if (ids[1:] > ids[:-1])[same_market].all():
            table.note("the ids follow the dates, so they were taken as the order within each day")
            return np.arange(len(order))
    if n_tied and "prior_selections" not in table.numbers:
        table.note(
            f"{n_tied:,} of {len(order):,} rounds have the same time as the one before, and do not "
            f"count its selections as earlier; to go by id, pass {how_to_map('time', ignore=True)}",
            warns=n_tied > 0.9 * len(order),
        )
    return np.append(0, np.cumsum(~is_tied))
