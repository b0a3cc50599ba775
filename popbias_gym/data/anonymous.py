"""One id that stands for every user who was not logged in."""

from collections.abc import Callable

import numpy as np

from popbias_gym.data.columns import ColumnRole
from popbias_gym.data.messages import counted, how_to_map, quoted
from popbias_gym.data.numerals import MISSING
from popbias_gym.data.raw_table import ParsedTable, RawTable

_WORDS = {*MISSING, "anonymous", "anon", "guest", "unknown", "undefined", "(not set)", "-", "?"}
_NUMBERS = {"0", "-1"}
_FALLBACK_USER = ColumnRole(
    "username", last_names=("session", "visitor", "cookie", "device", "visit")
)

# Real users differ in activity too, but the busiest is seldom this far ahead of the next.
_LEAD = 5


def without_anonymous(
    table: ParsedTable, raw: RawTable, read_with: Callable[[int], ParsedTable], *, is_named: bool
) -> ParsedTable:
    """The table, with an anonymous id's rows told apart by another column, or else left out.

    Args:
        table: Its users may be empty.
        raw: What it was read from.
        read_with: Reads it again, with the users from the column at this place.
        is_named: Whether the user named the column. A suspect id then stays, with a warning.
    """
    codes, labels = table.ids["user"]
    counts = np.bincount(codes, minlength=2)
    busiest, share = int(counts.argmax()), counts.max() / len(table)
    label, origin = labels[busiest], table.origins["user"]
    is_anonymous = share >= (0.1 if label.casefold() in _WORDS else 0.3 if label in _NUMBERS else 2)
    stands_out = counts.max() >= _LEAD * np.partition(counts, -2)[-2] and counts.max() >= 20
    if not stands_out or not (is_anonymous or (share >= 0.5 and len(labels) > 2)):
        return _complete(table)
    fact = f"{counted(int(counts.max()), 'row')} of {len(table):,} have "
    fact += f"the user {quoted(label)}" if label else "no user"
    if not is_anonymous or (is_named and label):
        way_out = f"remove them, or take sessions as users with {how_to_map('user')}"
        table.note(f"{fact}; if that id stands for anonymous visitors, {way_out}", warns=True)
        return _complete(table)

    fact += f" in {origin}, which was taken to mean anonymous, so"
    way_out = (
        f"; to keep it as one user, name the column with {how_to_map('user')}" if label else ""
    )
    header = [name if name in table.unused else "" for name in raw.header or []]
    fallbacks = [] if is_named else _FALLBACK_USER.matches(header)
    if fallbacks and len(raw.cells(fallbacks[0])) == len(raw.sample):
        table = read_with(fallbacks[0])
        table.note(f"{fact} {table.origins['user']} gives the users{way_out}", warns=True)
        return _complete(table)
    table.note(f"{fact} they were left out{way_out}", warns=True)
    return _complete(table.take(np.flatnonzero(codes != busiest)))


def anonymous_codes(codes: np.ndarray, labels: list[str]) -> list[int]:
    """The ids that name no one: words such as "guest", and a 0 or -1 that is far the busiest."""
    counts = np.bincount(codes, minlength=max(len(labels), 2))
    far_ahead = max(_LEAD * np.partition(counts, -2)[-2], 20)
    return [
        code
        for code, label in enumerate(labels)
        if label.casefold() in _WORDS or (label in _NUMBERS and counts[code] >= far_ahead)
    ]


def _complete(table: ParsedTable) -> ParsedTable:
    codes, labels = table.ids["user"]
    if "" in labels and (is_empty := codes == labels.index("")).any():
        raise table.error(int(is_empty.argmax()), "user is missing; fill it in or remove the row")
    return table
