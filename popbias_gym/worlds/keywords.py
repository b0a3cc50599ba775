"""The keywords that make a world: the name, type, allowed values and meaning of each.

Signatures, `help`, the check of names and the manual's tables all follow from these. None always
counts as not given. `build.py` says where each takes effect.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, Protocol, TypedDict

from popbias_gym._files import PathLike
from popbias_gym.worlds.increments import Growth, Increments
from popbias_gym.worlds.rules import Comparator, HistoryKind, Link, Observe
from popbias_gym.worlds.scenarios import ScenarioName
from popbias_gym.worlds.world import World


class Array(Protocol):
    """An array of NumPy's, or anything that NumPy can convert, such as a pandas Series."""

    def __array__(self) -> Any: ...


Numbers = float | Sequence[float] | Sequence[Sequence[float]] | Array

SCENARIO_MEANING = 'A built-in world; `"paper"` unless `ratings` or `world` is given.'
COMPARATOR_MEANING = (
    'Whom regret is against. `"quality"` is the default where popularity and items last, and '
    '`"myopic"` elsewhere.'
)
Scenario = Annotated[ScenarioName | None, SCENARIO_MEANING]


class SourceKeywords(TypedDict, total=False):
    """Where a world comes from, if not from a scenario."""

    world: Annotated[World | PathLike | None, "A `World`, or the path of a saved one."]
    world_seed: Annotated[int | None, "Picks the items and parameters; 0 by default."]
    ratings: Annotated[
        Any,
        "A table of user, item and rating: a path, a pandas, Polars or Arrow table, or a matrix of "
        "users × items.",
    ]
    titles: Annotated[Any, "A table of item and title, for `ratings`."]
    columns: Annotated[
        Mapping[str, str | int | None] | None,
        'The name, or the place from 0, of the `"user"`, `"item"`, `"rating"` or `"title"` column.',
    ]
    feedback: Annotated[
        Literal["ratings", "nonzero_ratings", "choices"] | None,
        'What the numbers in `ratings` are: `"ratings"`, `"nonzero_ratings"` (0 is not rated) or '
        '`"choices"` (any number above 0 is one). By default the column\'s name and values decide.',
    ]
    layout: Annotated[
        Literal["rows", "matrix", "lists"] | None,
        'How `ratings` is arranged: `"rows"` of user and item, a `"matrix"`, or `"lists"` with a '
        "line for each user. By default the first lines decide.",
    ]
    tastes: Annotated[
        Literal["ratings", "behaviour"] | None,
        'Quality is the predicted rating (`"ratings"`, the default), or also reflects who rated '
        'what (`"behaviour"`).',
    ]


class ModelKeywords(TypedDict, total=False):
    """The sizes and parameters of the paper's model. Their defaults are the scenario's."""

    n_items: Annotated[int | None, "N, the number of items."]
    slate_size: Annotated[int | None, "M, the number of items shown in a round."]
    horizon: Annotated[int | None, "The number of rounds in an episode."]
    n_features: Annotated[int | None, "The number of quality features."]
    n_popularity_features: Annotated[
        int | None, "The number of popularity features, if it is not `n_features`."
    ]
    user_diversity: Annotated[
        float | None, "From 0 to 1: the share of an item's features that differs between users."
    ]
    confounding: Annotated[
        float | None, "From 0 to 1: how closely popularity features copy quality features."
    ]
    parameters: Annotated[
        Literal["shared", "per_position", "slate"] | None,
        'θ and φ are `"shared"` by all positions, differ `"per_position"`, or act on the whole '
        '`"slate"`.',
    ]
    rank_bias: Annotated[
        Numbers | None, "What each position adds to a disposition. Its length sets `slate_size`."
    ]
    popularity_cap: Annotated[
        float | None, "The largest ceiling: the most popularity that any item can have."
    ]
    popularity_increment: Annotated[
        Numbers | Increments | None,
        "α, the popularity that a selection adds: a number, one for each item (N,), or one for "
        "each position at which the item is later shown, (M, 1) or (M, N).",
    ]
    popularity_growth: Annotated[
        Growth | None, '`"linear"`, or `"log"` for a popularity of α · log(1 + selections).'
    ]
    popularity_utility: Annotated[
        float | None, "c, in utility = quality + c × popularity; 0 by default."
    ]
    spillover: Annotated[
        Numbers | None,
        "What a selection adds to every other item's popularity: a number, or (N, N) with a row "
        "for the item selected.",
    ]
    outside_increment: Annotated[
        Numbers | None, "What every round adds to an item's popularity: a number, or (N,)."
    ]
    increment_noise: Annotated[
        float | None, "s, from 0 to 1: each increment is scaled by a uniform draw on 1 ± s."
    ]
    increment_schedule: Annotated[
        Numbers | Callable[[int], Any] | None,
        "A factor on each round's increments: an array, or a function of the round, which is "
        "evaluated in advance.",
    ]
    skill_gain: Annotated[
        float | None, "The quality that an item gains, evenly, over its first `skill_selections`."
    ]
    skill_selections: Annotated[
        int | None, "The number of selections over which it does so; 100 by default."
    ]


class RuleKeywords(TypedDict, total=False):
    """Rules beyond the paper's. A scenario may have other defaults."""

    observe: Annotated[
        Observe | None, 'What is seen of a user: `"features"` (the default), `"ids"` or `"both"`.'
    ]
    n_users: Annotated[
        int | None, "The number of users, who return at random. By default each user is new."
    ]
    choice: Annotated[
        Literal["softmax", "position", "cascade"] | None,
        'How users choose: `"softmax"` (the default), `"position"` or `"cascade"`.',
    ]
    examination: Annotated[
        Numbers | None,
        'With `choice="position"`, the chance that each position is looked at; '
        "1 / log₂(position + 1) by default.",
    ]
    link: Annotated[
        Link | None,
        'Turns a disposition into a chance of attracting: `"logistic"` (the default) or '
        '`"linear"`.',
    ]
    intercept: Annotated[
        float | None, "Added to every disposition; 0 by default. Lower makes selections rarer."
    ]
    base_click_rate: Annotated[
        float | None,
        "Sets `intercept` so that, with every item at its ceiling, this share of random slates "
        "gets a selection.",
    ]
    repeats: Annotated[bool | None, "Whether a user can select an item again; true by default."]
    candidates: Annotated[
        float | None, "How many items are available in a round; all (`math.inf`) by default."
    ]
    history: Annotated[
        HistoryKind | None,
        'What users did before round 1: `"none"` (the default), `"random"` or `"ratings"`.',
    ]
    popularity_half_life: Annotated[
        float | None, "The rounds after which a selection counts for half; `math.inf` by default."
    ]
    item_lifetime: Annotated[
        float | None, "The mean number of rounds until an item is replaced; `math.inf` by default."
    ]


class WorldKeywords(SourceKeywords, ModelKeywords, RuleKeywords, total=False):
    """Those of `make_world`, but for `scenario`."""

    comparator: Annotated[Comparator | None, COMPARATOR_MEANING]
