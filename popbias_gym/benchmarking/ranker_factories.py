"""The rankers of a benchmark: each a label and a way to make a fresh one for every run."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from popbias_gym._user_code.labels import label_of
from popbias_gym.ranking.factories import Copies, RankerFactory, fresh_ranker
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.registry import resolve

RankerLike = str | Ranker | Callable[[], Ranker]
Rankers = RankerLike | Iterable[RankerLike] | Mapping[str, RankerLike]


def ranker_factories(rankers: Rankers) -> list[RankerFactory]:
    """Resolve and check the `rankers` argument of `benchmark`."""
    given = labelled(rankers)
    if not given:
        raise ValueError("rankers is empty; name at least one, such as 'qp'")
    # Users' files go first, so that one may import an `agents` of its own.
    order = sorted(range(len(given)), key=lambda index: ".py:" not in str(given[index][1]))
    found = {index: _factory(*given[index]) for index in order}
    labels = [factory.label for factory in found.values()]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(
                f"two rankers are labelled {label!r}; drop one, or label them: a dict of label to "
                "ranker in Python, LABEL=RANKER on the command line"
            )
    return [found[index] for index in range(len(given))]


def labelled(rankers: Any) -> list[tuple[str | None, Any]]:
    """Each of one, a list or a dict of things, after its label if the user gave one."""
    if isinstance(rankers, Mapping):
        for label in rankers:
            if not isinstance(label, str) or not label.strip():
                raise ValueError(f"{label!r} cannot label a ranker; use text that is not blank")
        return list(rankers.items())
    if isinstance(rankers, str):
        rankers = [name for name in rankers.split(",") if name.strip()]
    elif not isinstance(rankers, Iterable):
        rankers = [rankers]
    return [_split_label(one) if isinstance(one, str) else (None, one) for one in rankers]


def _split_label(text: str) -> tuple[str | None, str]:
    label, equals, rest = text.partition("=")
    # An equals sign after a colon or a slash belongs to an argument or a path.
    if equals and label.strip() and not set(label) & set(":/\\"):
        return label.strip(), rest
    return None, text


def _factory(label: str | None, given: Any) -> RankerFactory:
    if isinstance(given, Ranker):
        label = label or type(given).__name__
        return RankerFactory(label, Copies(given, label))
    usual, make = resolve(given.strip()) if isinstance(given, str) else ("", given)
    _check_factory(make, label or usual or getattr(make, "__name__", repr(make)))
    return RankerFactory(label or usual or _default_label(make), make)


def _check_factory(factory: Any, label: str) -> None:
    if not callable(factory) and hasattr(factory, "policy_class"):
        raise ValueError(
            f"{label} is a Stable-Baselines3 model, not a ranker; give agents.sb3.SB3Ranker(model)"
        )
    if not callable(factory) or (isinstance(factory, type) and not issubclass(factory, Ranker)):
        raise ValueError(
            f"{label} is not a ranker; give a name, a subclass of popbias_gym.Ranker, an instance "
            "of one, or a function that returns one"
        )
    if inspect.isabstract(factory):
        missing = ", ".join(sorted(factory.__abstractmethods__))
        raise ValueError(f"ranker {label!r} does not define {missing}; add it")
    try:
        inspect.signature(factory).bind()
    except TypeError as error:
        if hasattr(factory, "from_argument"):
            raise ValueError(
                f"ranker {label!r} needs an argument; give an instance, or write its registered "
                "name as NAME:ARGUMENT, as in sb3:model.zip"
            ) from None
        raise ValueError(
            f"ranker {label!r} cannot be made without arguments ({error}); give them defaults or "
            "use functools.partial. The benchmark hands over the problem itself, in reset()"
        ) from None


def _default_label(factory: Any) -> str:
    if getattr(factory, "__name__", "") != "<lambda>":
        return label_of(factory)
    try:
        return type(fresh_ranker(factory)).__name__
    except Exception:  # Its runs will report this.
        return "lambda"
