"""Reading `popularity_half_life`: rounds, a duration in the log's own time, or "fit"."""

import datetime
import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popbias_gym import _checks
from popbias_gym.data.messages import DataError, how_to_map
from popbias_gym.data.slate_log import SlateLog

# The clocks: rounds within a market, dates, and a time column of plain numbers.
ROUNDS, SECONDS, UNITS = "rounds", "seconds", "units"

_NAME = "popularity_half_life"
_QUANTITY = re.compile(r"([-+]?[\d.]+(?:e[-+]?\d+)?)\s*([a-z]*)")
_SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1: "s sec second",
        60: "m min minute",
        3_600: "h hr hour",
        86_400: "d day",
        604_800: "w week",
    }.items()
    for spelling in spellings.split()
}


class HalfLife(NamedTuple):
    """A half-life as asked for.

    Attributes:
        length: Infinite if popularity never fades, and None if it is to be estimated.
        clock: The unit of `length`. None stands for the log's time if it has one, or else rounds.
    """

    length: float | None = math.inf
    clock: str | None = None

    @classmethod
    def parse(cls, value: Any) -> "HalfLife":
        """Check what `fit` or the command was given."""
        if value is None or (isinstance(value, float) and value == math.inf):
            return cls()
        if isinstance(value, datetime.timedelta | np.timedelta64):
            return cls._positive(pd.Timedelta(value).total_seconds(), SECONDS, value)
        if not isinstance(value, str):
            return cls._positive(_checks.number(_NAME, value), ROUNDS, value)
        text = value.strip().lower()
        if text == "never":
            return cls()
        if text in ("fit", "fit-rounds"):
            return cls(None, None if text == "fit" else ROUNDS)
        length, clock = _quantity(text)
        return cls._positive(length, clock, value)

    @classmethod
    def _positive(cls, length: float, clock: str, value: Any) -> "HalfLife":
        if not 0 < length < math.inf:
            raise ValueError(
                f"{_NAME}={value!r} is not a length of time above 0; give rounds (200), a "
                "duration ('6h', '2 days'), units of a numeric time column ('50 units'), or 'fit'"
            )
        return cls(length, clock)

    def clock_for(self, log: SlateLog) -> str:
        """The clock to use on this log, which must have it."""
        own = clock_of(log)
        if self.clock in (None, ROUNDS, own):
            return self.clock or own
        if own == ROUNDS:
            raise DataError(
                f"{log.name} has no times that differ, which a half-life in {self.clock} needs; "
                f"give {_NAME} as a number of rounds, or pass {how_to_map('time')}"
            )
        held, example = ("dates", "6h") if own == SECONDS else ("plain numbers", "50 units")
        raise DataError(
            f"the times of {log.name} are {held}; give {_NAME} in the form {example!r}, or as a "
            "number of rounds"
        )


def clock_of(log: SlateLog) -> str:
    """The log's own clock, or rounds if no time passes in any of its markets."""
    if log.times is None or not np.diff(log.times)[np.diff(log.markets) == 0].any():
        return ROUNDS
    return SECONDS if log.time_unit else UNITS


def readable_unit(length: float, clock: str) -> tuple[str, float]:
    """The name of the unit in which to show `length`, and that unit's size on the clock."""
    if clock != SECONDS:
        return "rounds" if clock == ROUNDS else "time units", 1.0
    fitting = (name for name in ("day", "hour", "minute") if length >= 2 * _SECONDS_IN[name])
    name = next(fitting, "second")
    return f"{name}s", _SECONDS_IN[name]


def _quantity(text: str) -> tuple[float, str]:
    """The length and clock that `text` names; NaN if it names none."""
    with suppress(ValueError, OverflowError):
        if not (match := _QUANTITY.fullmatch(text)):
            # Without a letter or a colon, pandas would read "1,000" as nanoseconds.
            if re.search("[a-z:]", text):
                duration = pd.Timedelta(text.upper() if text[0] == "p" else text)
                return duration.total_seconds(), SECONDS
        elif (unit := match[2].removesuffix("s") if len(match[2]) > 2 else match[2]) in _SECONDS_IN:
            return float(match[1]) * _SECONDS_IN[unit], SECONDS
        elif unit in ("", "round", "unit"):
            return float(match[1]), UNITS if unit == "unit" else ROUNDS
    return math.nan, ROUNDS
