"""Noticing that a sweep of popularity's strength also changes how often users select anything.

Popularity adds to an item's disposition. So more of it means more selections, and more welfare
wherever the usual item is worth having. That hides the harm of selecting the wrong items.
"""

import math
from collections.abc import Iterator

from popbias_gym.benchmarking.paired_runs import Group

# The keywords that say how strong popularity is. `base_click_rate` makes up for the first alone.
_STRENGTHS = (
    *("popularity_cap", "popularity_increment", "popularity_half_life", "popularity_growth"),
    *("spillover", "outside_increment", "increment_schedule"),
)
# A move counts if it is this share of the lower rate, and more than chance would give.
_LEAST_SHARE, _STANDARD_ERRORS = 0.02, 2


def click_rate_notices(groups: list[Group]) -> Iterator[str]:
    """A sentence for each swept strength that moves the click rate."""
    for keyword in filter(groups[0].record.columns.__contains__, _STRENGTHS):
        is_cap = keyword == "popularity_cap"
        series: dict[str, list[Group]] = {}
        for group in groups:
            if group.paired and not (is_cap and "base_click_rate" in group.record.settings):
                others = {**group.record.columns, keyword: None}
                series.setdefault(repr((group.ranker, others)), []).append(group)
        ends = [(min(own, key=_rate), max(own, key=_rate)) for own in series.values()]
        if moved := [pair for pair in ends if _differ(*pair)]:
            low, high = max(moved, key=lambda pair: _rate(pair[1]) - _rate(pair[0]))
            start, end = (f"{_rate(g):.3g} at {g.record.columns[keyword]}" for g in (low, high))
            way_out = "set" if is_cap else "sweep popularity_cap in its place, and set"
            yield (
                f"{keyword} also moves the click rate (that of {low.ranker!r} from {start} to "
                f"{end}), so stronger popularity can look good for users merely because they "
                f"select more. To hold the rate, {way_out} base_click_rate, such as "
                "base_click_rate=0.3"
            )


def _rate(group: Group) -> float:
    return float(group.values("click_rate").mean())


def _differ(low: Group, high: Group) -> bool:
    """Chance is judged from the rounds played, as a few seeds say little of their own spread."""
    variance = sum(
        _rate(group) * (1 - _rate(group)) / (len(group.paired) * group.record.settings["horizon"])
        for group in (low, high)
    )
    least = max(_LEAST_SHARE * _rate(low), _STANDARD_ERRORS * math.sqrt(variance))
    return _rate(high) - _rate(low) > least
