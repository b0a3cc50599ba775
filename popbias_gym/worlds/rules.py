"""The rules of a world beyond the paper's. They are public: a `Problem` has them too."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FloatArray
from popbias_gym._limits import MAX_ITEMS
from popbias_gym.model.choice import CHOICE_MODELS, ChoiceModel

Observe = Literal["features", "ids", "both"]
Link = Literal["logistic", "linear"]
HistoryKind = Literal["none", "random", "ratings"]
Comparator = Literal["quality", "myopic"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """What is seen, how users choose, what is available and what changes; by default, the paper's.

    Attributes:
        observe: "features", "ids" or "both".
        choice: "softmax", "position" or "cascade".
        examination: Under "position", the chance that each position is looked at, shape (M,);
            1 / log₂(position + 1) by default. None under the other models.
        link: From a disposition to an item's attraction: "logistic", or "linear", which clips it.
        intercept: Added to every disposition.
        repeats: Whether a user can select an item again.
        candidates: How many items are available in a round, or None for all.
        history: What users have done before round 1: None, "random" or "ratings".
        popularity_half_life: The rounds after which a selection counts for half, or None.
        item_lifetime: The mean rounds until a new item takes an item's place, or None.
        comparator: Whom regret is against: "quality", or "myopic", which is the default where
            items are used up, fade or leave.
    """

    observe: str = "features"
    choice: str = "softmax"
    examination: FloatArray | None = None
    link: str = "logistic"
    intercept: float = 0.0
    repeats: bool = True
    candidates: int | None = None
    history: str | None = None
    popularity_half_life: float | None = None
    item_lifetime: float | None = None
    comparator: str | None = None

    @property
    def shows_features(self) -> bool:
        """Whether observations hold features."""
        return self.observe != "ids"

    @property
    def shows_ids(self) -> bool:
        """Whether observations hold the user's id."""
        return self.observe != "features"

    @property
    def limits_availability(self) -> bool:
        """Whether some items may be unavailable in a round."""
        return not self.repeats or self.candidates is not None

    @property
    def decay(self) -> float:
        """The factor by which each round multiplies earlier selections; 1 if they never fade."""
        return 2 ** (-1 / self.popularity_half_life) if self.popularity_half_life else 1.0

    @property
    def _shows_item_features(self) -> bool:
        return self.shows_features and bool(self.popularity_half_life or self.item_lifetime)

    @property
    def _tells_history(self) -> bool:
        return self.shows_ids and self.history is not None

    @property
    def _usual_comparator(self) -> str:
        lasting = self.repeats and not (self.popularity_half_life or self.item_lifetime)
        return "quality" if lasting else "myopic"

    def _changed_rules(self) -> dict[str, Any]:
        """The rules that would not come out the same if they were left out."""
        usual = {**RULES, "comparator": self._usual_comparator}
        rules = {name: getattr(self, name) for name in RULES}
        return {k: v for k, v in rules.items() if isinstance(v, np.ndarray) or v != usual[k]}

    def _choice_model(self, rank_bias: FloatArray) -> ChoiceModel:
        examination = np.ones(len(rank_bias)) if self.examination is None else self.examination
        rules = rank_bias, examination, self.intercept, self.link == "linear"
        return CHOICE_MODELS[self.choice].from_rules(*rules)

    def _check_rules(self, n_items: int, slate_size: int) -> None:
        """Check each rule, and put it in its plain form."""
        own = vars(self)
        _checks.one_of("observe", self.observe, get_args(Observe))
        _checks.one_of("choice", self.choice, CHOICE_MODELS)
        _checks.one_of("link", self.link, get_args(Link))
        model = CHOICE_MODELS[self.choice]
        if self.link == "linear" and model.uses_rank_bias:
            raise ValueError('link="linear" needs choice="position" or "cascade"; set that too')
        own["examination"] = _examination(self.examination, model, slate_size)
        own["intercept"] = _checks.number("intercept", self.intercept)
        own["repeats"] = _checks.flag("repeats", self.repeats)
        if self.candidates is not None:
            own["candidates"] = _candidates(self.candidates, n_items, slate_size)
        if self.history is not None:
            history = _checks.one_of("history", self.history, get_args(HistoryKind))
            own["history"] = None if history == "none" else history
        for name, least in (("popularity_half_life", 0.01), ("item_lifetime", 1)):
            if own[name] is not None:
                rounds = _checks.number(name, own[name], least, math.inf)
                own[name] = rounds if rounds < math.inf else None
        comparator = self._usual_comparator if self.comparator is None else self.comparator
        own["comparator"] = _checks.one_of("comparator", comparator, get_args(Comparator))


RULES = {field.name: field.default for field in fields(Rules)}


def usual_examination(slate_size: int) -> FloatArray:
    """1 / log₂(position + 1), with positions counted from 1."""
    return 1 / np.log2(np.arange(slate_size) + 2)


def _examination(given: Any, model: type[ChoiceModel], slate_size: int) -> FloatArray | None:
    if not model.uses_examination:
        if given is not None:
            raise ValueError(
                f'examination cannot take effect with choice={model.name!r}; set choice="position"'
            )
        return None
    if given is None:
        return usual_examination(slate_size)
    chances = np.atleast_1d(_checks.array("examination", given, (0, 1), 0))
    if len(chances) != slate_size or chances.max() > 1:
        raise ValueError(
            f"examination={chances.tolist()} is not a chance from 0 to 1 for each of "
            f"slate_size={slate_size} positions"
        )
    return chances


def _candidates(given: Any, n_items: int, slate_size: int) -> int | None:
    if isinstance(given, float) and given == math.inf:
        return None
    count = _checks.whole_number("candidates", given, 0, MAX_ITEMS)
    if count < slate_size:
        raise ValueError(
            f"candidates={count} is below slate_size={slate_size}, so no slate could be filled; "
            "raise candidates or lower slate_size"
        )
    if count > n_items:
        raise ValueError(f"candidates={count} exceeds n_items={n_items}; lower it or add items")
    return count
