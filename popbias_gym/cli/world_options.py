"""The options that describe a world, which `benchmark` and `train` share."""

import ast
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from popbias_gym import _checks
from popbias_gym.cli.options import Names, column_mapping, section
from popbias_gym.dynamics.arguments import is_argument
from popbias_gym.dynamics.factory import BUILT_IN
from popbias_gym.envs.env import ENV_KEYWORDS

_COLUMNS = (
    "The table's own name, or place from 0, for user, item, rating or title; rating= alone "
    "ignores the ratings."
)
_OBSERVE = (
    "What rankers see of a user: features, ids or both. With --ratings, ids benchmarks "
    "recommenders, and prints the defaults that it chooses."
)
_EXAMINATION = "The chance that each position is looked at, for --choice position."
_BASE_CLICK_RATE = "Sets the intercept, so that random slates get this click rate at the ceilings."
_DYNAMICS = f"What changes over time: {', '.join(BUILT_IN)}, or your own file.py:Class."
_SET = "Any other env keyword, or dynamics.ARGUMENT; may be repeated."

of_world, of_rules = section("The world"), section("Its rules (by default, the scenario's own)")

Ratings = Annotated[Path | None, of_world("FILE", "A table of user, item and rating.")]
Titles = Annotated[Path | None, of_world("FILE", "A table of item and title.")]
Columns = Annotated[Names, of_world("ROLE=NAME,...", _COLUMNS)]
WorldFile = Annotated[Path | None, of_world("FILE", "A saved world.")]
NItems = Annotated[int | None, of_world("N", "Items in the world.")]
NUsers = Annotated[int | None, of_world("N", "Users, who return, in a scenario.")]
SlateSize = Annotated[int | None, of_world("N", "Items shown in a round.")]
Observe = Annotated[str | None, of_rules("WHAT", _OBSERVE)]
Choice = Annotated[str | None, of_rules("MODEL", "softmax, position or cascade.")]
Examination = Annotated[str | None, of_rules("P,P,...", _EXAMINATION)]
Intercept = Annotated[float | None, of_rules("X", "Lower makes selections rarer.")]
BaseClickRate = Annotated[float | None, of_rules("P", _BASE_CLICK_RATE)]
Repeats = Annotated[bool | None, of_rules(None, "Whether a user can select an item again.")]
Candidates = Annotated[int | None, of_rules("N", "Items available in a round.")]
HistoryKind = Annotated[
    str | None, of_rules("KIND", "What users did before round 1: random, ratings or none.")
]
HalfLife = Annotated[float | None, of_rules("ROUNDS", "When a selection counts for half.")]
Lifetime = Annotated[float | None, of_rules("ROUNDS", "Mean time until an item is replaced.")]
DynamicsName = Annotated[str | None, of_rules("NAME", _DYNAMICS)]
Settings = Annotated[Names, of_rules("KEY=VALUE", _SET, "--set")]


def env_keywords(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The env's keywords among a command's arguments, with None for those not given."""
    keywords = {name: value for name, value in arguments.items() if name in ENV_KEYWORDS}
    keywords["columns"] = column_mapping(keywords["columns"])
    if keywords["examination"] is not None:
        keywords["examination"] = literal(keywords["examination"])
    for setting in arguments["settings"] or []:
        name, text = assignment("--set", setting, "KEY=VALUE, as in slate_size=5", keywords)
        keywords[name] = literal(text)
    return keywords


def assignment(option: str, setting: str, form: str, earlier: dict[str, Any]) -> tuple[str, str]:
    """The keyword in KEY=TEXT, which must not be among the `earlier` ones, and the text."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not equals or not text:
        raise ValueError(f"{option} {setting} has no value; write {form}")
    name = key.replace("-", "_")
    if not is_argument(name):
        _checks.one_of("env keyword", name, ENV_KEYWORDS)
    if earlier.get(name) is not None:
        raise ValueError(f"{name} is given twice; drop one")
    return name, text


def literal(text: str) -> Any:
    """A Python literal, such as 0.5 or 0,-0.3,-0.6, or else the text itself."""
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
