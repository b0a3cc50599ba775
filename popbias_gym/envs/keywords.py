"""The env's own keywords, declared as those of its world are in `worlds/keywords.py`."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from popbias_gym.dynamics.base import Dynamics
from popbias_gym.dynamics.factory import BUILT_IN
from popbias_gym.worlds.keywords import (
    COMPARATOR_MEANING,
    SCENARIO_MEANING,
    ModelKeywords,
    RuleKeywords,
    SourceKeywords,
)
from popbias_gym.worlds.rules import Comparator
from popbias_gym.worlds.scenarios import ScenarioName

DuplicateRule = Literal["repair", "raise"]
RenderModeName = Literal["ansi", "rgb_array"]

ScenarioOrConfig = Annotated[ScenarioName | Mapping[str, Any] | None, SCENARIO_MEANING]
Reward = Annotated[
    Literal["utility", "expected_utility", "click"] | None,
    'The `"utility"` of what is selected, the slate\'s `"expected_utility"`, or `"click"` for the '
    "number of items selected. The first is the default, unless the scenario has its own.",
]
OnDuplicate = Annotated[
    DuplicateRule,
    'What to do with a repeated or unavailable item: `"repair"` it with the next unused id, as the '
    'env does by default, or `"raise"`, as a benchmark does.',
]
ResampleWorld = Annotated[
    bool, "Whether each reset draws a new world, from its own seed and `world_seed`."
]
RenderMode = Annotated[
    RenderModeName | None, 'What `render` returns: `"ansi"` text, or an `"rgb_array"`.'
]
GivenDynamics = Annotated[
    str | Dynamics | Callable[..., Dynamics] | None,
    "What changes over time, in place of a scenario's own: a subclass of `Dynamics`, an instance "
    'or a partial of one, `"file.py:Class"`, `"module:Class"`, or one of '
    + ", ".join(f'`"{name}"`' for name in BUILT_IN)
    + ".",
]


class EnvWorldKeywords(SourceKeywords, ModelKeywords, RuleKeywords, total=False):
    """`WorldKeywords` as the env takes them."""

    comparator: Annotated[
        Comparator | Literal["none"] | None,
        f'{COMPARATOR_MEANING} `"none"` saves the comparator\'s time in training, and leaves '
        "`info` without `regret`.",
    ]
