"""Reading declared keywords, and showing them to `help` and `inspect.signature`.

A keyword is declared as `Annotated[its type, its meaning]`, on a parameter or in a `TypedDict` that
`**keywords: Unpack[...]` names. Type checkers read that as it is, and `help` does not.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from types import MappingProxyType, NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeVar,
    Union,
    Unpack,
    get_args,
    get_origin,
    get_type_hints,
)

_Documented = TypeVar("_Documented", bound=Callable[..., Any])


class Keyword(NamedTuple):
    """A declared keyword. `meaning` is empty if it has a type alone."""

    name: str
    type: Any
    meaning: str

    @classmethod
    def of(cls, name: str, hint: Any) -> "Keyword":
        return cls(name, *get_args(hint)) if get_origin(hint) is Annotated else cls(name, hint, "")

    @property
    def alternatives(self) -> tuple[Any, ...]:
        """The types that it may have, but for None."""
        parts = get_args(self.type) if get_origin(self.type) in (Union, UnionType) else [self.type]
        return tuple(part for part in parts if part is not NoneType)

    @property
    def choices(self) -> tuple[str, ...]:
        """The words that it may be, if its type lists them."""
        literals = (part for part in self.alternatives if get_origin(part) is Literal)
        return tuple(word for part in literals for word in get_args(part))

    @property
    def description(self) -> str:
        """The meaning, and the choices unless that names them all."""
        words = [f'`"{word}"`' for word in self.choices]
        is_complete = all(word in self.meaning for word in words)
        return self.meaning if is_complete else f"{self.meaning} One of {', '.join(words)}."


class _Signature(inspect.Signature):
    """It prints without its types, which would fill a page of `help` with one line."""

    def __str__(self) -> str:
        bare = [one.replace(annotation=one.empty) for one in self.parameters.values()]
        return str(inspect.Signature(bare))


def declared(holder: Any) -> dict[str, Keyword]:
    """The keywords of a `TypedDict`, or those of a function with any that it unpacks."""
    found: dict[str, Keyword] = {}
    for name, hint in get_type_hints(holder, include_extras=True).items():
        if get_origin(hint) is Unpack:
            found |= declared(*get_args(hint))
        elif name != "return":
            found[name] = Keyword.of(name, hint)
    return found


def lists_keywords(
    defaults: Mapping[str, Any] = MappingProxyType({}),
) -> Callable[[_Documented], _Documented]:
    """Put each declared keyword in the signature and the docstring of a function or a class.

    Calls are not affected.

    Args:
        defaults: Of those unpacked keywords whose default is not None.
    """

    def spell_out(target: Any) -> Any:
        function = vars(target)["__init__"] if isinstance(target, type) else target
        keywords, signature = declared(function), inspect.signature(function)
        *named, _ = signature.parameters.values()
        parameters = {one.name: one for one in named}
        for name, keyword in keywords.items():
            unpacked = inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name)
            )
            parameters[name] = parameters.get(name, unpacked).replace(annotation=keyword.type)
        function.__signature__ = _Signature(
            list(parameters.values()), return_annotation=signature.return_annotation
        )
        entries = [_entry(keyword) for keyword in keywords.values() if keyword.meaning]
        target.__doc__ = "\n".join([inspect.getdoc(target) or "", "", "Keyword Args:", *entries])
        return target

    return spell_out


def _entry(keyword: Keyword) -> str:
    names = ("str" if get_origin(one) is Literal else one.__name__ for one in keyword.alternatives)
    text = f"{keyword.name} ({' | '.join(dict.fromkeys(names))}): {keyword.description}"
    indents: dict[str, Any] = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
    return textwrap.fill(text, 92, break_on_hyphens=False, **indents)
