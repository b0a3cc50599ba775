"""A colour and a marker for each ranker, so that plots agree with each other and read in grey."""

import itertools
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

Choice = TypeVar("Choice")

# Mostly from the palettes for colour-blind readers of Okabe and Ito, and of Paul Tol.
_BUILT_IN = {
    "planning-qp": ("#994F00", "p"),
    "dynamic-qp": ("#D55E00", "o"),
    "thompson": ("#CC79A7", "P"),
    "qp": ("#0072B2", "s"),
    "qp-theory": ("#332288", "<"),
    "greedy": ("#56B4E9", "^"),
    "oblivious": ("#009E73", "v"),
    "popularity": ("#E69F00", "D"),
    "random": ("#999999", "X"),
    "quality": ("#000000", "*"),
    "mf": ("#33BBEE", "^"),
    "mf-ips": ("#0055CC", "s"),
    "ease": ("#117733", "v"),
    "pd": ("#8855DD", "P"),
    "mf-qp": ("#CC3311", "o"),
    "mf-bayes": ("#DD1188", "<"),
    "item-thompson": ("#AA8800", "p"),
    "myopic": ("#444444", ">"),
    "click-myopic": ("#775555", "h"),
    "planner": ("#004455", "d"),
}
RANKER_COLOURS = {label: colour for label, (colour, _) in _BUILT_IN.items()}
_OTHER_COLOURS = ("#882255", "#999933", "#AA4499", "#44AA99", "#663300", "#EE6677", "#225555")

# A marker is one of Matplotlib's shapes, and whether it is hollow.
_SHAPES = "os^vDPX<>d*phH8"
_MARKERS = [(shape, is_hollow) for is_hollow in (True, False) for shape in _SHAPES]
_CORRECTION_SHAPES = {"fpc": "o", "dscale": "^", "xquad": "s", "fairco": "D"}


class Style(NamedTuple):
    """How a ranker is drawn. A corrected one, such as `mf+fpc`, has the colour of `mf`."""

    colour: str
    shape: str
    is_hollow: bool
    is_corrected: bool


def ranker_styles(labels: Iterable[str]) -> dict[str, Style]:
    """A style for each ranker. It follows from the label, unless two labels want the same one.

    Up to 30 rankers each have a marker of their own.
    """
    parts = {label: _base_and_correction(label) for label in labels}
    own = [base for base, _ in parts.values() if base not in _BUILT_IN]
    colours = {
        **RANKER_COLOURS,
        **_assign_distinct({b: _pick(b, _OTHER_COLOURS) for b in own}, _OTHER_COLOURS),
    }
    wanted = {label: (_BUILT_IN[label][1], False) for label in parts if label in _BUILT_IN}
    for label, (_, correction) in parts.items():
        wanted.setdefault(
            label, (_CORRECTION_SHAPES.get(correction) or _pick(label, _SHAPES[:7]), True)
        )
    markers = _assign_distinct(wanted, _MARKERS)
    return {
        label: Style(colours[base], *markers[label], is_corrected=bool(correction))
        for label, (base, correction) in parts.items()
    }


def ranker_colours(labels: Iterable[str]) -> dict[str, str]:
    """The colours of `ranker_styles`."""
    return {label: style.colour for label, style in ranker_styles(labels).items()}


def _base_and_correction(label: str) -> tuple[str, str]:
    base, *corrections = label.split("+")
    if corrections and all(name.partition(":")[0] in _CORRECTION_SHAPES for name in corrections):
        return base, "+".join(corrections)
    return label, ""


def _pick(label: str, choices: Sequence[str]) -> str:
    return choices[zlib.crc32(label.encode(errors="replace")) % len(choices)]


def _assign_distinct(wanted: dict[str, Choice], choices: Sequence[Choice]) -> dict[str, Choice]:
    """Each label gets what it wants if it asks first, and otherwise the next that nobody has."""
    first = {choice: label for label, choice in reversed(wanted.items())}
    spare = itertools.chain((c for c in choices if c not in first), itertools.cycle(choices))
    return {label: want if first[want] == label else next(spare) for label, want in wanted.items()}
