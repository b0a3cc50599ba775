"""From the text that names a ranker to its factory."""

import importlib.util
import sys
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any

from popbias_gym import _checks
from popbias_gym._user_code.loading import load_member
from popbias_gym.ranking.factories import Copies, Corrected, RankerFactory, factory_of
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.recommender import Recommender
from popbias_gym.ranking.trainers import trainer_names

GROUP = "popbias_gym.rankers"
CORRECTION_GROUP = "popbias_gym.corrections"

_BUILT_IN = "agents"
_OWN_RANKER = "for your own ranker write file.py:Class or module:Class"


def resolve(text: str) -> RankerFactory:
    """Find `name`, `name:argument`, `file.py:Class` or `module:Class`, with any `+correction`."""
    registered = {entry.name: entry for entry in entry_points(group=GROUP)}
    rest, plus, last = text.rpartition("+")
    if not plus or text in registered:
        return _uncorrected(text, registered)
    corrections = {entry.name: entry for entry in entry_points(group=CORRECTION_GROUP)}
    # Any other plus belongs to a path or an argument, as in sb3:model.zip+stats.pkl.
    name, colon, _ = text.partition(":")
    if last not in corrections and (set(last) & set(":./\\") or (colon and name in registered)):
        return _uncorrected(text, registered)
    correction = _load(corrections[_checks.one_of("correction", last, sorted(corrections))])
    if last in rest.split("+")[1:]:
        raise ValueError(f"ranker {text!r} has +{last} twice; drop one")
    label, make = resolve(rest)
    kind = type(make.ranker) if isinstance(make, Copies) else make
    if isinstance(kind, type) and issubclass(kind, Ranker) and not issubclass(kind, Recommender):
        raise ValueError(
            f"+{last} corrects a recommender's scores, and {label!r} has none; put it after mf, "
            "ease or another subclass of popbias_gym.Recommender"
        )
    return RankerFactory(f"{label}+{last}", Corrected(make, last, correction))


def _uncorrected(text: str, registered: dict[str, EntryPoint]) -> RankerFactory:
    name, colon, argument = text.partition(":")
    if colon and name in registered:
        return _with_argument(_load(registered[name]), name, argument)
    if colon or text.endswith(".py"):
        return _labelled(*load_member(text, Ranker, Recommender))
    if not registered:
        raise ValueError(f"ranker {text!r} is unknown, as popbias-gym is not installed; use pip")
    try:
        name = _checks.one_of("ranker", text, sorted(registered))
    except ValueError as error:
        way_out = f"for a saved model write sb3:{text}" if text.endswith(".zip") else _OWN_RANKER
        if text in trainer_names():
            way_out = f"{text} must be trained first, by popbias train or popbias suite --train"
        raise ValueError(f"{error}; {way_out}") from None
    return _labelled(name, _load(registered[name]))


def _labelled(label: str, ranker: Any) -> RankerFactory:
    return RankerFactory(label, factory_of(ranker, label))


def _load(entry: EntryPoint) -> Any:
    if entry.module.partition(".")[0] == _BUILT_IN:
        _refuse_shadowed(entry)
    try:
        return entry.load()
    except (ImportError, AttributeError) as error:
        # Another distribution of the same name installs over our files rather than beside them.
        ours = getattr(sys.modules.get(_BUILT_IN), "Ranker", None) is Ranker
        if entry.module.partition(".")[0] == _BUILT_IN and not ours:
            raise ValueError(
                f"the built-in ranker {entry.name!r} is missing from the package {_BUILT_IN!r} "
                f"({error}), which another distribution, such as openai-agents, has overwritten "
                "or shadowed; install popbias-gym in an environment without it"
            ) from error
        raise ValueError(f"ranker {entry.name!r} cannot be loaded: {error}") from error


def _refuse_shadowed(entry: EntryPoint) -> None:
    if _BUILT_IN in sys.modules:
        origin = getattr(sys.modules[_BUILT_IN], "__file__", None)
    else:
        origin = getattr(importlib.util.find_spec(_BUILT_IN), "origin", None)
    expected = Path(__file__).parents[2] / _BUILT_IN / "__init__.py"
    if origin and Path(origin).resolve() != expected.resolve():
        raise ValueError(
            f"the built-in ranker {entry.name!r} is in the package {_BUILT_IN!r}, which is "
            f"shadowed by {origin}; rename that, or run from another folder. The env and your "
            "own rankers (from popbias_gym import Ranker) work as they are"
        )


def _with_argument(ranker: Any, name: str, argument: str) -> RankerFactory:
    if not hasattr(ranker, "from_argument"):
        raise ValueError(f"ranker {name!r} takes no argument; drop ':{argument}', or {_OWN_RANKER}")
    if not argument:
        raise ValueError(f"ranker '{name}:' lacks its argument; write {name}:ARGUMENT")
    made = ranker.from_argument(argument)
    # A library's model brings a factory, so that it can be tuned.
    return _labelled(f"{name}:{argument}", getattr(made, "_tunable_factory", made))
