"""Reading a value for each item from containers that hold more than their values."""

from typing import Any

import numpy as np


def by_item(name: str, values: Any, masked: Any = -np.inf) -> Any:
    """`values` in a form that NumPy reads with item i in place i.

    NumPy alone would ignore the index of a pandas Series, the columns of a DataFrame and the mask
    of a masked array. Anything else is returned as it is.

    Args:
        name: What the values are, for the message.
        masked: Stands in for a masked entry.
    """
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), masked, np.ma.getdata(values))
    if not hasattr(values, "iloc"):
        return values
    ids = np.asarray(values.axes[-1])
    order = np.argsort(ids) if ids.dtype.kind in "iuf" else None
    if order is None or not np.array_equal(ids[order], np.arange(len(ids))):
        raise ValueError(
            f"{name} is a {type(values).__name__} labelled {ids[:3].tolist()} and so on, which "
            "are not the item ids from 0, each once; use .reindex(range(n_items), fill_value=...), "
            "or .to_numpy() if it is in order already"
        )
    return np.asarray(values)[..., order]
