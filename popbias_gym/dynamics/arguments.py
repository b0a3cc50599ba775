"""Giving a dynamics other arguments, as a sweep of "dynamics.NAME" does."""

import copy
import inspect
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from popbias_gym import _checks
from popbias_gym._user_code.labels import Plain
from popbias_gym.dynamics.base import Dynamics

PREFIX = "dynamics."

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


def is_argument(keyword: Any) -> bool:
    """Whether a keyword names an argument of the dynamics, and not one of the env's."""
    return isinstance(keyword, str) and keyword.startswith(PREFIX)


def with_arguments(given: Any, arguments: Mapping[str, Any]) -> Any:
    """A class, an instance, a partial or a function, with some arguments changed.

    The name of a class attribute that holds a number or text serves as an argument too.
    """
    source = type(given) if isinstance(given, Dynamics) else getattr(given, "func", given)
    name = getattr(source, "__name__", "the dynamics")
    parameters = inspect.signature(source).parameters
    named = [key for key, one in parameters.items() if one.kind in _BY_NAME]
    attributes = _settings(source) - {*named}
    if not any(one.kind is one.VAR_KEYWORD for one in parameters.values()):
        for key in arguments:
            if not named and not attributes:
                raise ValueError(f"{PREFIX}{key} cannot take effect, as {name} has no arguments")
            _checks.one_of(f"argument of {name}", key, [*named, *sorted(attributes)])
    passed = {key: value for key, value in arguments.items() if key not in attributes}
    if isinstance(given, Dynamics) and passed:
        given = _remade(given, [key for key in named if key not in passed], passed)
    elif passed:
        fixed = getattr(given, "args", ())
        earlier = dict(zip(named, fixed, strict=False)) | getattr(given, "keywords", {})
        is_named = len(fixed) <= len(named)
        given = partial(source, **earlier | passed) if is_named else partial(given, **passed)
    if len(passed) == len(arguments):
        return given
    made = copy.copy(given) if isinstance(given, Dynamics) else given()
    vars(made).update({key: arguments[key] for key in attributes & arguments.keys()})
    return made


def _settings(source: Any) -> set[str]:
    own = set(dir(source)) - set(dir(Dynamics)) if isinstance(source, type) else set()
    return {key for key in own if key[0] != "_" and isinstance(getattr(source, key), Plain)}


def _remade(instance: Dynamics, kept: list[str], passed: Mapping[str, Any]) -> Any:
    """A partial in place of an instance, as `__init__` may work values out from its arguments."""
    kind = type(instance)
    with suppress(AttributeError, TypeError):
        own = {key: getattr(instance, key) for key in kept}
        again = kind(**own, **{key: getattr(instance, key, passed[key]) for key in passed})
        settings = {key: value for key, value in vars(instance).items() if isinstance(value, Plain)}
        if all(getattr(again, key) == value for key, value in settings.items()):
            return partial(kind, **own, **passed)
    raise ValueError(
        f"{PREFIX}{min(passed)} cannot be changed on this {kind.__name__}, whose arguments cannot "
        "be read back from its attributes; give its class or a functools.partial"
    )
