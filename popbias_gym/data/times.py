"""Times as logs write them: Unix times in any unit, and dates in the usual spellings."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from popbias_gym.data.numerals import MISSING

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T,].*)?|\d{8}T\d{4}.*|\d\d \d\d?, \d{4}"
    rf"|([a-z]{{3,9}},? )?(\d\d?\w*[-/ .]+{_MONTH}|{_MONTH}\.? +\d\d?\w*)[-/ .,]+\d{{2}}.*",
    re.IGNORECASE,
)
_UNIX = re.compile(r"\d{9,13}(\.\d*)?|\d{16}|\d{19}")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d),?(.*)")
_HALF_DAY = re.compile(r"[ap]m\b", re.IGNORECASE)
_ZONED = re.compile(r":\d\d(?:\.\d+)? ?(?:[AP]M )?(?:Z|[+-]\d\d)")

# Abbreviations that mean one offset the world over, or nearly so.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2},
    **{"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "EST": -5, "EDT": -4},
    **{"CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_ZONE = re.compile(rf"\b({'|'.join(_ZONES)})\b")
_RESPELLINGS = (
    (re.compile(r" ?(\[[\w/+-]+\]|\([\w ]+\))$"), ""),
    # The parser would reverse the sign of "GMT+0100".
    (re.compile(r"(?:GMT|UTC)([+-]\d)"), r"\1"),
    (re.compile(r"(:\d\d),(\d)"), r"\1.\2"),
    # Web servers write 10/Oct/2000:13:55:36.
    (re.compile(r"(/\d{4}):"), r"\1 "),
)
_DIGIT_FORMATS = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}

# Unix times are known by lying between these, in 1973 and in 2128.
_EARLIEST, _LATEST = 1e8, 5e9

# Spreadsheets count days, and fractions of a day, from the end of 1899.
_SERIAL_1970, _SERIAL_1990, _SERIAL_2050 = 25_569, 32_874, 54_789


class Times(NamedTuple):
    """A reading of a column's distinct texts.

    Attributes:
        values: Seconds since 1970 in UTC, or plain numbers; NaN where a text is missing or no time.
        form: Words for how they were read.
        in_seconds: False for plain numbers, whose unit is not known.
        swapped: The values with day and month swapped, if those are all dates too and differ.
        mixes_zones: Whether some texts have a time zone and others none.
    """

    values: np.ndarray
    form: str
    in_seconds: bool = True
    swapped: np.ndarray | None = None
    mixes_zones: bool = False


def is_date(cell: str) -> bool:
    """Whether a cell looks like a date, with or without a time of day."""
    return bool(_DATE.fullmatch(cell))


def is_time(cell: str) -> bool:
    """Whether a cell looks like a date or a Unix time."""
    return is_date(cell) or bool(_UNIX.fullmatch(cell))


def is_clock(cell: str) -> bool:
    """Whether a cell is a time of day alone."""
    return bool(_CLOCK.fullmatch(cell))


def read_times(texts: Sequence[str]) -> Times:
    """Read distinct texts, given in the order in which the file first has them."""
    is_given = np.array([text.casefold() not in MISSING for text in texts])
    given = [text for text, kept in zip(texts, is_given, strict=True) if kept]
    numbers = np.asarray(pd.to_numeric([text.replace(",", ".") for text in given], "coerce"), float)
    numbers[np.isinf(numbers)] = np.nan
    if 2 * np.isnan(numbers).sum() <= len(given):
        times = _from_numbers(given, numbers)
    else:
        times = _from_dates([_respelled(text) for text in given])

    def spread(values: np.ndarray) -> np.ndarray:
        full = np.full(len(texts), np.nan)
        full[is_given] = values
        return full

    swapped = None if times.swapped is None else spread(times.swapped)
    return times._replace(values=spread(times.values), swapped=swapped)


def _from_numbers(texts: list[str], numbers: np.ndarray) -> Times:
    known = numbers[~np.isnan(numbers)]
    lengths = set(map(len, texts))
    if len(lengths) == 1 and texts[0][:2] in ("19", "20") and len(texts[0]) in _DIGIT_FORMATS:
        values = _seconds(texts, _DIGIT_FORMATS[len(texts[0])])
        if not np.isnan(values).any():
            return Times(values, "dates written in digits, year first")
    if (
        len(known)
        and known.min() > _SERIAL_1990
        and known.max() < _SERIAL_2050
        and (known % 1).any()
    ):
        return Times(np.round((numbers - _SERIAL_1970) * 86_400, 3), "a spreadsheet's day numbers")
    if len(known) == 0 or np.median(known) < _EARLIEST:
        return Times(numbers, "plain numbers", in_seconds=False)
    # Each value shows its own unit, as logs that were joined may differ in it.
    values, units = np.full(len(numbers), np.nan), []
    for unit, per_second in _UNITS.items():
        fits = (numbers >= _EARLIEST * per_second) & (numbers < _LATEST * per_second)
        values[fits] = numbers[fits] / per_second
        units += [unit] * bool(fits.any())
    if 2 * np.isnan(values).sum() > len(values) or (0 < known.min() < _EARLIEST):
        return Times(numbers, "plain numbers", in_seconds=False)
    return Times(values, f"Unix {' and '.join(units)}")


def _respelled(text: str) -> str:
    for pattern, replacement in _RESPELLINGS:
        text = pattern.sub(replacement, text)
    return _ZONE.sub(lambda zone: f"{_ZONES[zone[0]]:+03}00", text)


def _from_dates(texts: list[str]) -> Times:
    mixes_zones = len({bool(_ZONED.search(text)) for text in texts}) > 1
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    first = next(filter(None, matches), None)
    if first is None:
        return Times(_parse(texts), "dates", mixes_zones=mixes_zones)

    def parsed(month: int, day: int) -> np.ndarray:
        pairs = zip(texts, matches, strict=True)
        return _parse([_year_first(match, month, day) if match else text for text, match in pairs])

    readings = {"month first": parsed(1, 3), "day first": parsed(3, 1)}
    custom = "day first" if first[2] == "." else "month first" if _HALF_DAY.search(first[5]) else ""

    def implausibility(order: str) -> tuple[int, bool, bool, float]:
        """A reading should give dates, keep the rows in order, follow custom, and span little."""
        values = readings[order]
        known = values[~np.isnan(values)]
        is_sorted = len(known) > 5 and bool((np.diff(known) >= 0).all())
        span = float(np.ptp(known)) if len(known) else 0.0
        return len(values) - len(known), not is_sorted, order != custom, span

    order, other = sorted(readings, key=implausibility)
    values, swapped = readings[order], readings[other]
    are_both_dates = implausibility(order)[0] == implausibility(other)[0]
    is_ambiguous = are_both_dates and not np.array_equal(values, swapped, True)
    return Times(values, f"dates, {order}", True, swapped if is_ambiguous else None, mixes_zones)


def _year_first(match: re.Match[str], month: int, day: int) -> str:
    year = match[4] if len(match[4]) == 4 else ("20" if match[4] < "69" else "19") + match[4]
    # Left to itself, the parser would swap a month over 12 with the day.
    return f"{year}-{match[month]:0>2}-{match[day]:0>2}{match[5]}" if int(match[month]) < 13 else ""


def _parse(texts: list[str]) -> np.ndarray:
    """Dates in one spelling are parsed at once, and only the rest one by one."""
    values = np.full(len(texts), np.nan)
    # Given "now" or "May", the parser would fill in the rest from the clock.
    pending = np.flatnonzero([is_date(text) for text in texts])
    with warnings.catch_warnings(action="ignore"):
        guessed = [guess_datetime_format(texts[index]) for index in pending[:1]]
        for spelling in ("ISO8601", "%Y-%m-%d %I:%M:%S %p", *filter(None, guessed), "mixed"):
            values[pending] = _seconds([texts[index] for index in pending], spelling)
            pending = pending[np.isnan(values[pending])]
    return values


def _seconds(texts: list[str], spelling: str) -> np.ndarray:
    stamps = pd.to_datetime(texts, format=spelling, utc=True, errors="coerce").tz_localize(None)
    return (stamps.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
