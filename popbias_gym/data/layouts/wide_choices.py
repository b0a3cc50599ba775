"""A row for each choice and a column for each option, as surveys have. It is refused with advice.

Such a table does not say whether its choice column holds an id, a place from 0 or one from 1.
"""

import re
from collections import defaultdict

from popbias_gym.data.columns import ReadRequest
from popbias_gym.data.messages import DataError, how_to_map, listed
from popbias_gym.data.raw_table import RawTable

_OPTION = re.compile(r"(?i)(opt(ion)?|alt(ernative)?|item|product|candidate|stim(ulus)?)")
# `price_left`, `price.2` or `price2`.
_STEM_AND_SUFFIX = re.compile(r"(.+)[_. -]([^_. -]+)|(.*\D)(\d+)|(.*[a-z])([A-Z][a-z]*)")


def refuse(raw: RawTable, request: ReadRequest) -> None:
    """Raise a `DataError` that says how to reshape the table, if it is in this layout."""
    columns = {column.role: column for column in request.columns}
    header = raw.header or []
    if request.find(columns["item"], header) or not request.find(columns["selected"], header):
        return
    families: dict[str, dict[str, str]] = defaultdict(dict)
    for name in header:
        if match := _STEM_AND_SUFFIX.fullmatch(name):
            stem, suffix = filter(None, match.groups())
            families[stem][suffix] = name
    for stem, family in families.items():
        n_alike = sum(other.keys() == family.keys() for other in families.values())
        is_items = _OPTION.fullmatch(stem) and "id" not in map(str.casefold, family)
        if len(family) > 1 and (is_items or n_alike > 1):
            raise DataError(
                f"{raw.header_place}: the table has a column for each option "
                f"({listed(list(family.values()))}), and a slate log needs a row for each. "
                "Reshape it, as pandas.melt or pandas.wide_to_long does, into the columns round "
                "(the row's number), item, position and selected (1 for the option chosen). If "
                f"it has a row for each option already, pass {how_to_map('item')}"
            )
