"""From the keyword `dynamics`, in any form, to fresh copies and the world that they need."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from popbias_gym import _checks
from popbias_gym._user_code.labels import Plain, label_of
from popbias_gym._user_code.loading import load_member
from popbias_gym._user_code.unshared import unshared
from popbias_gym.dynamics.arguments import with_arguments
from popbias_gym.dynamics.base import Dynamics
from popbias_gym.dynamics.boredom import Boredom
from popbias_gym.dynamics.checks import check_names, warn_of_misnamed_methods
from popbias_gym.dynamics.churn import Churn
from popbias_gym.dynamics.creators import Creators
from popbias_gym.dynamics.ecosystem import Ecosystem
from popbias_gym.dynamics.fatigue import Fatigue
from popbias_gym.dynamics.releases import Releases
from popbias_gym.dynamics.retention import Retention
from popbias_gym.dynamics.taste_drift import TasteDrift
from popbias_gym.worlds.world import World

BUILT_IN = {
    "taste-drift": TasteDrift,
    "boredom": Boredom,
    "churn": Churn,
    "creators": Creators,
    "releases": Releases,
    "ecosystem": Ecosystem,
    "fatigue": Fatigue,
    "retention": Retention,
}
_FORMS = "a subclass of popbias_gym.Dynamics, an instance or a partial of one"


class Overrides(NamedTuple):
    """A subclass's name, and which of "available", "quality" and "popularity" it overrides."""

    name: str
    methods: frozenset[str]


class DynamicsFactory(NamedTuple):
    """One dynamics.

    Attributes:
        label: Its built-in name, or else its class's.
        make: Makes a copy, which may share state with others until `unshared` has parted them.
        full_label: The same with its arguments, where they can be read.
        is_identified: Whether `full_label` tells it from every other dynamics of its class.
    """

    label: str
    make: Callable[[], Dynamics]
    kind: type[Dynamics]
    full_label: str
    is_identified: bool

    @property
    def overrides(self) -> Overrides | None:
        """None for the base class, which changes nothing."""
        if self.kind is Dynamics:
            return None
        methods = ("available", "quality", "popularity")
        own = (name for name in methods if getattr(self.kind, name) is not getattr(Dynamics, name))
        return Overrides(self.kind.__name__, frozenset(own))

    def adapt(self, world: World, comparator: str | None = None) -> World:
        """The world with the rules that follow from this dynamics. A second call changes nothing.

        A subclass has no known saturation, so its comparator is "myopic". If it decides what is
        available, every item becomes a candidate, which tells rankers that some may be withheld.

        Args:
            comparator: The keyword, if it was given.
        """
        name, overrides = self.kind.__name__, self.overrides
        if world.parameters != "shared" or world.increments.own.ndim == 2:
            shared = world.parameters == "shared"
            cause = "increments by position" if shared else f"parameters={world.parameters!r}"
            raise ValueError(
                f"{name} gives an item one quality and one popularity, whatever its position, so "
                f"it cannot be combined with {cause}; drop one of them"
            )
        if self.kind.needs_ids and world.n_users is None:
            way_out = "set n_users too, such as n_users=1000, or" * (not world.item_lifetime)
            raise ValueError(
                f"{name} needs users who return, and this world's are endless; "
                + f'{way_out} use scenario="returning"'.lstrip()
            )
        if overrides is None:
            return world
        if comparator not in (None, "myopic"):
            raise ValueError(
                f"comparator={comparator!r} cannot take effect with {name}, where items have no "
                'known saturation and regret is against "myopic"; drop it'
            )
        changes: dict[str, Any] = {} if world.comparator == "myopic" else {"comparator": "myopic"}
        if "available" in overrides.methods and not world.limits_availability:
            changes["candidates"] = world.n_items
        return replace(world, **changes) if changes else world


def dynamics_factory(given: Any, arguments: Mapping[str, Any] | None = None) -> DynamicsFactory:
    """Resolve a name, `file.py:Class`, `module:Class`, a class, an instance or a function.

    Args:
        arguments: Values for some of its arguments, in place of those that it has.
    """
    if isinstance(given, DynamicsFactory):
        return given
    given = _loaded(given) if isinstance(given, str) else given
    name = getattr(given, "__name__", type(given).__name__)
    is_other_class = isinstance(given, type) and not issubclass(given, Dynamics)
    if is_other_class or not (isinstance(given, Dynamics) or callable(given)):
        raise ValueError(f"dynamics={name} is not a name or {_FORMS}")
    given = with_arguments(given, arguments) if arguments else given
    is_instance = isinstance(given, Dynamics)
    try:
        make = partial(copy.deepcopy, copy.deepcopy(given)) if is_instance else given
        first, second = unshared(make), unshared(make)
    except Exception as error:
        if is_instance:
            fault = f"cannot be copied for each episode ({error}); pass its class or a partial"
        else:
            name = getattr(getattr(given, "func", given), "__name__", name)
            fault = f"cannot be made: {type(error).__name__}: {error}"
            fault += "; give arguments by functools.partial" * isinstance(error, TypeError)
            if isinstance(error, AttributeError):
                fault += "; self.world exists only from reset() on, so use it there"
        raise ValueError(f"dynamics {name} {fault}") from error
    if not isinstance(first, Dynamics) or first is second:
        raise ValueError(
            f"dynamics={name} does not make a new Dynamics at each call; give {_FORMS}"
        )
    kind = type(first)
    check_names(first)
    warn_of_misnamed_methods(kind)
    label = {one: name for name, one in BUILT_IN.items()}.get(kind, kind.__name__)
    if is_instance and is_dataclass(given):
        names = [field.name for field in fields(given) if field.init]
        given = partial(kind, **{name: getattr(given, name, None) for name in names})
    if not isinstance(given, partial):
        return DynamicsFactory(label, make, kind, label, given is kind)
    is_plain = all(isinstance(one, Plain) for one in (*given.args, *given.keywords.values()))
    full_label = label_of(given)
    return DynamicsFactory(label, make, kind, full_label, is_plain and full_label != label)


def dynamics_of(
    world: World, given: Any, arguments: Mapping[str, Any] | None = None
) -> DynamicsFactory | None:
    """The dynamics that the keyword gives, or else the one that the world's scenario has."""
    given = world.notes.get("dynamics") if given is None else given
    if given is None and arguments:
        raise ValueError(f"dynamics.{min(arguments)} cannot take effect without dynamics; set that")
    return None if given is None else dynamics_factory(given, arguments)


def _loaded(text: str) -> Any:
    if ":" in text or text.endswith(".py"):
        return load_member(text, Dynamics)[1]
    try:
        return BUILT_IN[_checks.one_of("dynamics", text, BUILT_IN)]
    except ValueError as error:
        raise ValueError(f"{error}; for your own write file.py:Class or module:Class") from None
