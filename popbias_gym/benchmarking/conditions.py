"""The experimental conditions that rankers are compared in: a scenario with its env keywords."""

import hashlib
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np

from popbias_gym import _checks
from popbias_gym.benchmarking import defaults
from popbias_gym.benchmarking.folder.manifest import ConditionRecord
from popbias_gym.dynamics.arguments import PREFIX, is_argument
from popbias_gym.dynamics.factory import dynamics_factory, dynamics_of
from popbias_gym.envs.env import ENV_KEYWORDS, reward_of
from popbias_gym.envs.keywords import DuplicateRule
from popbias_gym.worlds.build import NEEDS_POPULARITY, make_world
from popbias_gym.worlds.identifiability import identifiability
from popbias_gym.worlds.scenarios import SCENARIOS
from popbias_gym.worlds.world import World

MAX_CONDITIONS = 1_000

_TABLES = ("ratings", "titles")
# Longer arrays are left to the world's fingerprint.
_MAX_SHOWN = 16


class Condition:
    """One set of env keywords, checked by making its world.

    Args:
        swept: The swept keywords, as tables show them.
        observed: Every value of `observe` in the benchmark.

    Attributes:
        columns: What stands for it in tables: the scenario, and the value of each swept keyword.
        play: The keywords that `run_episode` takes, but for `dynamics`, which may be None.
        reference: The world of seed 0, or the fixed world.
        problem: What a ranker may know of that world.
    """

    def __init__(
        self, keywords: Mapping[str, Any], swept: Mapping[str, Any], observed: list[Any]
    ) -> None:
        self._keywords = {name: value for name, value in keywords.items() if value is not None}
        self._is_fixed = not self._keywords.keys().isdisjoint(("world", "world_seed"))
        self._check_ineffective_keywords()
        reward, given = (self._keywords.pop(name, None) for name in ("reward", "dynamics"))
        on_duplicate = self._keywords.pop("on_duplicate", "raise")
        names = list(filter(is_argument, self._keywords))
        arguments = {name.removeprefix(PREFIX): self._keywords.pop(name) for name in names}
        self._defaults = defaults.ratings_defaults(self._keywords, observed)
        self._keywords |= self._defaults
        world = self._drawn_world(0)
        self.play = {
            "reward": reward_of(world, reward),
            "on_duplicate": _checks.one_of("on_duplicate", on_duplicate, get_args(DuplicateRule)),
        }
        self.dynamics = dynamics_of(world, given, arguments)
        self._arguments = {PREFIX + name: value for name, value in arguments.items()}
        self.reference = self._adapted(world)
        self.problem = self.reference.problem
        self._files = {
            name: Path(value).expanduser()
            for name, value in self._keywords.items()
            if name in _TABLES and isinstance(value, str | os.PathLike)
        }
        self._stamps = [_stamp(file) for file in self._files.values()]
        self.columns = {"scenario": self.reference.name, **swept}
        self.label = ", ".join([self.reference.name, *(f"{k}={v}" for k, v in swept.items())])

    def world(self, seed: int) -> World:
        """The world of a benchmark seed. Rating files are not read again."""
        if self._is_fixed:
            return self.reference
        for file, stamp in zip(self._files.values(), self._stamps, strict=True):
            if _stamp(file) != stamp:
                raise ValueError(f"{file} changed during the benchmark; run it again")
        return self._adapted(self._drawn_world(seed))

    def record(self, first_seed: int, rankers: list[str] | None) -> ConditionRecord:
        """What results keep of this condition, in which only `rankers` play, if given."""
        world = self.reference
        sizes = {"horizon": world.horizon, "n_items": world.n_items, "slate_size": world.slate_size}
        settings, inputs = {**sizes, **self.play}, {}
        if self.dynamics:
            settings["dynamics"] = self.dynamics.full_label
        for name, value in (self._keywords | self._arguments).items():
            plain = None if name in (*_TABLES, "world") else _plain(value)
            if plain is None:
                inputs[name] = _input_name(value)
            elif name != "scenario":
                settings.setdefault(name, plain)
        summary = [str(sentence) for sentence in world.notes.get("summary", [])]
        if chosen := ", ".join(f"{name}={value}" for name, value in self._defaults.items()):
            summary.append(f"Defaults for ratings with ids: {chosen}. Set any to change it.")
        rho = identifiability(self.world(first_seed)) if world.shows_features else None
        return ConditionRecord(
            columns=self.columns,
            settings=settings,
            inputs=inputs,
            files={name: _file_checksum(file) for name, file in self._files.items()},
            fingerprint=world.fingerprint,
            identifiability=rho,
            summary=summary,
            item_labels=world.item_labels if world.item_titles or world.item_ids else None,
            rankers=rankers,
        )

    def _drawn_world(self, seed: int) -> World:
        keywords: dict[str, Any] = {} if self._is_fixed else {"world_seed": seed}
        return make_world(**self._keywords, **keywords)

    def _adapted(self, world: World) -> World:
        comparator = self._keywords.get("comparator")
        return self.dynamics.adapt(world, comparator) if self.dynamics else world

    def _check_ineffective_keywords(self) -> None:
        if self._keywords.pop("render_mode", None):
            raise ValueError("render_mode cannot take effect, as a benchmark draws no frames")
        if str(self._keywords.get("comparator")) == "none":
            raise ValueError(
                'comparator="none" is for training, and a benchmark measures regret; drop it'
            )
        resample = self._keywords.pop("resample_world", not self._is_fixed)
        if resample != (not self._is_fixed):
            raise ValueError(
                f"resample_world={resample!r} cannot take effect: each seed has a world of its "
                "own, unless world_seed or world fixes one; drop it"
            )


def checked_keyword(noun: str, name: Any, others: Iterable[str] = ()) -> str:
    """`name`, if it is one of the env's keywords, "dynamics.ARGUMENT", or among `others`."""
    return name if is_argument(name) else _checks.one_of(noun, name, (*others, *ENV_KEYWORDS))


def conditions(keywords: Mapping[str, Any], grid: Mapping[str, Iterable[Any]]) -> list[Condition]:
    """A condition for each scenario and each combination of the values in `grid`."""
    given = {name: value for name, value in keywords.items() if value is not None}
    axes = {name: _values(name, values) for name, values in grid.items()}
    if both := sorted(axes.keys() & given.keys()):
        raise ValueError(f"{both[0]} is both swept and set; drop one")
    has_source = not {*given, *axes}.isdisjoint(("ratings", "world"))
    scenarios = axes.pop("scenario", given.pop("scenario", None))
    if scenarios is None:
        scenarios = [None] if has_source else defaults.default_scenarios({**given, **axes})
    elif isinstance(scenarios, str):
        scenarios = [name.strip() for name in scenarios.split(",")]
    scenarios = _values("scenario", scenarios)
    count = len(scenarios) * int(np.prod([len(values) for values in axes.values()], dtype=float))
    _checks.whole_number("scenarios × swept values", count, 1, MAX_CONDITIONS)

    found: dict[str, Condition] = {}
    cells = {name: _cells(name, values) for name, values in axes.items()}
    observed = axes.get("observe", [given.get("observe")])
    for scenario, *choice in itertools.product(scenarios, *map(enumerate, axes.values())):
        chosen = dict(zip(axes, choice, strict=True))
        values = {name: value for name, (_, value) in chosen.items()}
        swept = {name: cells[name][index] for name, (index, _) in chosen.items()}
        own = {**given, **values, "scenario": scenario}
        if swept.get("popularity_cap") == 0 and any(cells["popularity_cap"]):
            own |= dict.fromkeys(NEEDS_POPULARITY)  # They take effect at the sweep's other caps.
        try:
            condition = Condition(own, swept, observed)
        except ValueError as error:
            if len(scenarios) == 1 or scenario not in SCENARIOS or repr(scenario) in str(error):
                raise
            raise ValueError(f"in scenario {scenario!r}, {error}") from None
        if found.setdefault(condition.label, condition) is not condition:
            raise ValueError(f"{condition.label} is asked for twice; drop one")
    return list(found.values())


def _values(name: str, values: Any) -> list[Any]:
    listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    found = list(itertools.islice(values, MAX_CONDITIONS + 1)) if listed else []
    if not found:
        raise ValueError(f"{name}={values!r} is not a list of values; give at least one, in a list")
    return found


def _plain(value: Any) -> Any:
    """`value` as JSON holds it, or None if it is too large or not data."""
    if isinstance(value, Mapping):
        return {str(key): str(held) for key, held in value.items()}
    if isinstance(value, str | int | float | list | tuple | np.generic | np.ndarray):
        return np.asarray(value).tolist() if np.size(value) <= _MAX_SHOWN else None
    return None


def _cells(name: str, values: list[Any]) -> list[Any]:
    """Each value's cell. Dynamics that differ in what their labels do not show get numbers."""
    cells = [_cell(name, value, index) for index, value in enumerate(values)]
    if name != "dynamics" or len(set(cells)) == len(cells):
        return cells
    states: dict[str, set[Any]] = {cell: set() for cell in cells}
    for cell, value in zip(cells, values, strict=True):
        made = None if value is None else dynamics_factory(value).make()
        states[cell].add(made and (type(made).__qualname__, repr(vars(made))))
    return [cell + f" #{place}" * (len(states[cell]) > 1) for place, cell in enumerate(cells, 1)]


def _cell(name: str, value: Any, index: int) -> Any:
    """A swept value as a table shows it: itself, its text, or else its place in the list."""
    if value is None:
        return "default"
    if name == "dynamics":
        dynamics = dynamics_factory(value)
        return dynamics.full_label + f" #{index + 1}" * (not dynamics.is_identified)
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    plain = None if name in _TABLES else _plain(value)
    if plain is None:
        return f"#{index + 1}"
    return str(plain) if isinstance(plain, list | dict) else plain


def _input_name(value: Any) -> str:
    return Path(value).name if isinstance(value, str | os.PathLike) else type(value).__name__


def _file_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _stamp(file: Path) -> tuple[int, int]:
    status = file.stat()
    return status.st_size, status.st_mtime_ns
