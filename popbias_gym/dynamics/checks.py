"""Calling a user's methods, so that any fault names the class, the method and the round."""

import difflib
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from popbias_gym._checks import FlagArray, FloatArray
from popbias_gym._item_values import by_item
from popbias_gym._limits import MAX_MAGNITUDE
from popbias_gym._user_code.unshared import class_snapshot
from popbias_gym.dynamics.base import Dynamics

_STATE = ("world", "selection_counts", "recent_selections", "item_age")
# Released subclasses may hold data of their own by these names.
_LATER_METHODS = ("after_history", "extra_observations", "measurements", "rng_for")


class DynamicsError(ValueError):
    """A method of a `Dynamics` raised, or returned what it should not."""


def call(
    model: Dynamics, method: str, round: int, *arguments: Any, check: Callable | None = None
) -> Any:
    """What a method returns, after `check`. Rounds count from 1, with 0 before the first."""
    try:
        result = getattr(model, method)(*arguments)
    except (Exception, SystemExit) as error:
        fault = f"raised {type(error).__name__}: {error}".removesuffix(": ")
        raise error_in(model, method, round, fault) from error
    try:
        return check(result) if check else result
    except ValueError as error:
        raise error_in(model, method, round, str(error)) from None


def reset(model: Dynamics) -> None:
    """Call `reset`, and refuse state of the subclass's own that takes a name of the model's."""
    before = dict(vars(model))
    call(model, "reset", 0)
    for name, value in vars(model).items():
        replaces_state = name in _STATE and value is not before[name]
        hides_method = inspect.isfunction(vars(Dynamics).get(name)) and name not in _LATER_METHODS
        if replaces_state or hides_method:
            fault = f"left self.{name} set, which hides the model's own; use another name"
            raise error_in(model, "reset", 0, fault)


def overrides(model: Dynamics, method: str) -> bool:
    """Whether a copy has a method of this name that is not the base class's."""
    own = getattr(type(model), method)
    return callable(own) and own is not getattr(Dynamics, method) and method not in vars(model)


def check_names(model: Dynamics) -> None:
    """Refuse a setting of a new copy that the start of an episode would replace."""
    if "_seed" in vars(model):  # It has been played, so the model has set these itself.
        return
    for name in (*_STATE, "round", "rng"):
        value = inspect.getattr_static(model, name, None)
        if value is None or (name == "round" and type(value) is int and not value):
            continue
        fault = f"{type(model).__name__} sets self.{name}, which the env replaces in each episode"
        if name != "rng":
            raise ValueError(f"{fault} with the model's own; use another name")
        warnings.warn(f"{fault} with a generator that its seed fixes; drop it", stacklevel=1)


def warn_of_class_state(kind: type[Dynamics], before: dict[str, bytes]) -> None:
    """Warn if data on the class itself has changed since `class_snapshot` gave `before`."""
    for name, now in class_snapshot(kind).items():
        if before.get(name) != now:
            warnings.warn(
                f"{kind.__name__}.{name} changed during an episode. It belongs to the class, so "
                "the ranker's copy, the comparator's and later runs all share it, and results may "
                f"be wrong; keep it in self.{name}, and report it with measurements()",
                stacklevel=1,
            )


def warn_of_misnamed_methods(kind: type[Dynamics]) -> None:
    """Warn of a method that has the arguments of one of the model's, but not quite its name."""
    methods = dict(inspect.getmembers(kind, inspect.isfunction))
    own = {name for name in methods if name[0] != "_" and name not in vars(Dynamics)}
    for meant in (name for name in methods if methods[name] is vars(Dynamics).get(name)):
        arguments = list(inspect.signature(methods[meant]).parameters)
        alike = [
            name for name in own if [*inspect.signature(methods[name]).parameters] == arguments
        ]
        # Many a helper takes only `self` and `user`, so there the name has to be close.
        for name in difflib.get_close_matches(meant, alike, 1, 0.75 * (len(arguments) <= 2)):
            warnings.warn(
                f"the env never calls {kind.__name__}.{name}; name it {meant} if it should, and "
                f"_{name} if it is a helper",
                stacklevel=1,
            )


def scores(size: int, result: Any) -> FloatArray:
    """A copy of `result`, if that is `size` finite numbers."""
    values = _array(size, result, np.nan).astype(np.float64)
    if not values.dot(values) <= MAX_MAGNITUDE**2:
        for item in np.flatnonzero(~(np.abs(values) <= MAX_MAGNITUDE)):
            raise ValueError(
                f"returned {str(values[item]).replace('nan', 'NaN')} for item {item}; return "
                f"finite numbers within ±{MAX_MAGNITUDE:g}, and withhold an item with `available`"
            )
    return values


def flags(size: int, result: Any) -> FlagArray:
    """A copy of `result`, if that is `size` flags."""
    values = _array(size, result, False)
    if values.dtype.kind != "b":
        for value in values[(values != 0) & (values != 1)]:
            raise ValueError(
                f"returned {str(value).replace('nan', 'NaN')}; return True or False for each item, "
                "not a list of ids"
            )
    return values.astype(np.bool_)


def _array(size: int, result: Any, masked: Any) -> np.ndarray:
    values = result
    if type(result) is not np.ndarray:
        values = np.asarray(by_item("the result", result, masked))
    if values.shape != (size,) or values.dtype.kind not in "biuf":
        found = f"shape {values.shape} and type {values.dtype}" if values.ndim else repr(result)
        raise ValueError(f"returned {found}; return an array of shape {(size,)}")
    return values


def error_in(model: Dynamics, method: str, round: int, fault: str) -> DynamicsError:
    """The error for a fault in a method. Rounds count from 1, with 0 before the first."""
    when = f"in round {round}" if round else "before round 1"
    return DynamicsError(f"{type(model).__name__}.{method}, {when}, {fault}")
