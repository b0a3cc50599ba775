"""What the user asked `fit` for, checked."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from popbias_gym import _checks
from popbias_gym.data.categories import Categories, encoded_names
from popbias_gym.data.columns import ColumnMapping
from popbias_gym.data.slate_log import SlateLog, read_slate_log
from popbias_gym.data.table import Source
from popbias_gym.fitting.choice_models import CHOICES
from popbias_gym.fitting.half_life import HalfLife

MAX_LOG_FEATURES = 500

ChoiceName = Literal["auto", "softmax", "position", "cascade"]
Growth = Literal["linear", "log"]
PositionBias = bool | Literal["each", "log"]
HalfLifeLike = float | str | datetime.timedelta | np.timedelta64 | None
GROWTHS = get_args(Growth)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `fit`, which describes them.

    Attributes:
        source_features: The log's own columns behind the features, once those are `encoded`.
    """

    features: Sequence[str]
    cap_features: Sequence[str]
    item_effects: bool
    position_bias: bool | str
    popularity: bool
    popularity_cap: bool
    growth: str
    half_life: HalfLife
    choice: str | None
    ageing: bool | None
    time_effects: bool | None
    item_trends: bool | None
    tastes: bool | None
    l2: float
    columns: ColumnMapping | None
    source_features: Sequence[str] | None = None

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in ("features", "cap_features"):
            fields[name] = _column_names(name, fields[name])
        for name in ("item_effects", "popularity", "popularity_cap"):
            fields[name] = _checks.flag(name, fields[name])
        if isinstance(self.position_bias, bool | np.bool_):
            fields["position_bias"] = bool(self.position_bias)
        else:
            _checks.one_of("position_bias", self.position_bias, ("each", "log"))
        _checks.one_of("popularity_growth", self.growth, GROWTHS)
        if self.choice is not None:
            _checks.one_of("choice", self.choice, CHOICES)
        for name in ("ageing", "time_effects", "item_trends", "tastes"):
            if fields[name] is not None:
                fields[name] = _checks.flag(name, fields[name])
        fields["l2"] = _checks.number("l2", self.l2, 0)
        if self.cap_features and not (self.popularity and self.popularity_cap):
            raise ValueError(
                "cap_features cannot take effect with popularity or its cap switched off; drop it"
            )
        if not self.popularity and (self.growth, self.half_life) != ("linear", HalfLife()):
            raise ValueError(
                "popularity_growth and popularity_half_life cannot take effect with popularity "
                "switched off; drop them"
            )
        choice = CHOICES.get(self.choice or "")
        if choice and not choice.max_position_biases and isinstance(self.position_bias, str):
            raise ValueError(
                f"position_bias cannot take effect in a {choice.kind.title}, where lower "
                "positions are reached less often and have no other bias; drop it"
            )

    def read(
        self, log: Source, markets_without_popularity: Any, categories: Categories | None = None
    ) -> SlateLog:
        """Read a log. Its features are `features`, then `cap_features`."""
        names = self.source_features or [*self.features, *self.cap_features]
        controls = _as_list(markets_without_popularity)
        return read_slate_log(log, names, self.columns, controls, categories)

    def encoded(self, log: SlateLog) -> "Options":
        """The options with a feature for each category of a text feature, as `log` has them."""
        return replace(
            self,
            source_features=[*self.features, *self.cap_features],
            features=encoded_names(self.features, log.categories),
            cap_features=encoded_names(self.cap_features, log.categories),
        )


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _column_names(keyword: str, value: Any) -> list[str]:
    names = _as_list(value)
    if len(names) > MAX_LOG_FEATURES:
        raise ValueError(
            f"{keyword} names {len(names):,} columns, over the limit of {MAX_LOG_FEATURES}; "
            "keep fewer"
        )
    for index, name in enumerate(names):
        if not isinstance(name, str):
            raise ValueError(f"{keyword} holds {name!r}; give the names of columns")
        if name in names[:index]:
            raise ValueError(f"{keyword} names {name!r} twice; name it once")
    return names
