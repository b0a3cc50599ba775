"""Features that hold text, encoded as an indicator for each category but the commonest."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from popbias_gym._checks import FloatArray
from popbias_gym.data.columns import ColumnRole
from popbias_gym.data.messages import DataError, quoted
from popbias_gym.data.numerals import MISSING, as_numbers
from popbias_gym.data.raw_table import ParsedTable, RawTable

MAX_CATEGORIES = 100

# For each feature of text, the categories that have an indicator.
Categories = Mapping[str, Sequence[str]]

# It has a letter, and is neither a list nor an amount with its unit.
_WORD = re.compile(r"(?!\[|\W?[\d.,]+ )[^|]*[^\W\d_][^|]*")


def text_features(raw: RawTable, features: Sequence[str]) -> list[str]:
    """The features whose first cells are mostly words. A typo among numbers stays an error."""
    found = []
    for name in features:
        for index in ColumnRole(name, "number").matches(raw.header or [])[:1]:
            cells = [cell for cell in raw.cells(index) if cell.casefold() not in MISSING]
            others = [cell for cell, x in zip(cells, as_numbers(cells), strict=True) if np.isnan(x)]
            if 2 * sum(bool(_WORD.fullmatch(cell)) for cell in others) > len(cells):
                found.append(name)
    return found


def categories_of(table: ParsedTable, features: Sequence[str]) -> Categories:
    """Each text feature's categories in alphabetical order, without the commonest."""
    result = {}
    for name, labels in table.categories.items():
        if len(labels) > MAX_CATEGORIES:
            raise DataError(
                f"{table.name}: the feature {quoted(name)} is text with {len(labels):,} values, "
                f"over the limit of {MAX_CATEGORIES} categories; group them, or write numbers"
            )
        counts = np.bincount(table.features[:, features.index(name)].astype(int), None, len(labels))
        _, commonest = min(zip(-counts, labels, strict=True))
        result[name] = sorted(set(labels) - {commonest})
        table.note(
            f"the feature {quoted(name)} is text, so each of its values has a coefficient against "
            f"the commonest, {quoted(commonest)}"
        )
    return result


def encoded(table: ParsedTable, features: Sequence[str], categories: Categories) -> FloatArray:
    """The table's features, with the columns that `encoded_names` names."""
    if not categories:
        return table.features
    columns = []
    for name, values in zip(features, table.features.T, strict=True):
        if name in categories:
            code_of = {label: code for code, label in enumerate(table.categories[name])}
            columns += [values == code_of.get(label, -1) for label in categories[name]]
        else:
            columns.append(values)
    return np.array(columns, float).reshape(-1, len(table)).T


def encoded_names(features: Sequence[str], categories: Categories) -> list[str]:
    """The names, with one such as `colour=red` for each category of a text feature."""
    return [
        each
        for name in features
        for each in ([f"{name}={x}" for x in categories[name]] if name in categories else [name])
    ]
