"""What a log shows the same user again, within a market.

Many platforms withhold from each user the items that they have already selected. What does come
back is then what the user has passed over, which suits them less than it first seemed to.
"""

import numpy as np
import pandas as pd

from popbias_gym._checks import IntArray
from popbias_gym.data.slate_log import SlateLog

# Selected items are withheld if they come back at under this share of the others' rate, where that
# rate would have brought back this many.
_WITHHELD_SHARE, _EXPECTED_BACK = 0.2, 15


def visitors(log: SlateLog) -> IntArray:
    """A number from 0 for each round's pair of market and user; -1 for an unknown user."""
    pairs = pd.factorize(log.markets.astype(np.int64) * (len(log.user_ids) + 1) + log.users + 1)[0]
    return np.where(log.users < 0, -1, pairs)


def withholds_selected(log: SlateLog) -> bool:
    """Whether users are hardly ever shown what they have selected, though they are other items."""
    who = visitors(log)
    returns = np.repeat(pd.Index(who).duplicated("last") & (who >= 0), log.sizes)
    selected, passed = returns & log.is_selected, returns & ~log.is_selected
    if not passed.any():
        return False
    is_back = pd.Index(_pairs(log, who)).duplicated("last")
    expected = is_back[passed].mean() * selected.sum()
    return bool(expected >= _EXPECTED_BACK and is_back[selected].sum() < _WITHHELD_SHARE * expected)


def earlier_showings(log: SlateLog) -> IntArray:
    """How often each row's user had been shown its item, or 0 for an unknown one; shape (rows,)."""
    pairs = pd.Series(_pairs(log, visitors(log)))
    return np.where(pairs < 0, 0, pairs.groupby(pairs).cumcount())


def _pairs(log: SlateLog, who: IntArray) -> IntArray:
    """A number for each row's visitor and item, which is negative if the user is unknown."""
    return np.repeat(who, log.sizes) * len(log.item_ids) + log.items
