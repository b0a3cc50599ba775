"""`benchmark.json`: what a folder's benchmark consists of."""

import itertools
import json
import platform
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from popbias_gym._files import CHECKSUM, content_checksum, write_text
from popbias_gym.data.messages import counted, joined

FORMAT = "popbias-gym benchmark"
# Format 2 added the checksum, the user's own metrics, and rankers that play only some conditions.
# Format 3 added tuning. It lists rankers and metrics, where the others map each to checksums.
FORMAT_VERSION = 3

_MAX_BYTES = 2**28
_SIZES = {"horizon", "n_items", "slate_size"}
# What a setting was before it could be chosen.
_IMPLIED = {"tastes": "ratings"}
_PACKAGES = ("popbias-gym", "gymnasium", "numpy", "scipy", "numba")


@dataclass(frozen=True)
class ConditionRecord:
    """A scenario with its env keywords.

    Attributes:
        columns: The scenario and the swept keywords, as tables show them.
        settings: The keywords that are plain values, with the sizes that they came to.
        inputs: For the other keywords, a file's name or an object's type.
        files: A checksum of each table file, by keyword.
        fingerprint: Of the world of seed 0, or the fixed world. It covers what is not plain.
        identifiability: ρ_min of the first seed's world; None if it shows no features.
        summary: What the world says of its source, and the defaults that the benchmark chose.
        rankers: The labels of those that play here, if not all do.
    """

    columns: dict[str, Any]
    settings: dict[str, Any]
    inputs: dict[str, str]
    files: dict[str, str]
    fingerprint: str
    identifiability: float | None
    summary: list[str]
    item_labels: list[str] | None
    rankers: list[str] | None = None

    def differences(self, new: "ConditionRecord") -> list[str]:
        """Each way in which `new` would give other results."""
        before, now = (_IMPLIED | record.settings for record in (self, new))
        found = [
            f"{name} was {before.get(name, 'not set')} and is now {now.get(name, 'not set')}"
            for name in before | now
            if before.get(name) != now.get(name)
        ]
        found += [
            f"the content of the {name} file differs (it was {self.inputs.get(name, 'not set')} "
            f"and is now {new.inputs.get(name, 'not set')})"
            for name in {**self.files, **new.files}
            if self.files.get(name) != new.files.get(name)
        ]
        if not found and self.fingerprint != new.fingerprint:
            causes = " or ".join({**self.inputs, **new.inputs}) or "the scenario's definition"
            found.append(f"the world differs, through the content of {causes}")
        return found


@dataclass(frozen=True)
class TuningRecord:
    """How many trials each ranker gets, and the seeds at which each trial is played."""

    trials: int
    seeds: list[int]

    def __str__(self) -> str:
        seeds = f"seed{'s' * (len(self.seeds) > 1)} {joined(list(map(str, self.seeds)), 'and')}"
        return f"{counted(self.trials, 'trial')} at {seeds}"


@dataclass(frozen=True)
class Manifest:
    """A benchmark is every condition, by label, with every seed and each of its rankers, by label.

    Attributes:
        metrics: The names of the user's own.
        has_checksum: False if it was read from format 1, and so might be damaged unnoticed.
    """

    conditions: dict[str, ConditionRecord]
    seeds: list[int]
    rankers: list[str]
    versions: dict[str, str]
    metrics: list[str] = field(default_factory=list)
    tuning: TuningRecord | None = None
    has_checksum: bool = True

    def rankers_in(self, condition: str) -> list[str]:
        """The labels of the rankers that play in a condition."""
        return self.conditions[condition].rankers or self.rankers

    def run_keys(self) -> list[tuple[str, str, int]]:
        """The condition, ranker and seed of every run, in the order of tables."""
        return [
            (c, r, seed) for c in self.conditions for r in self.rankers_in(c) for seed in self.seeds
        ]

    def stored_keys(self) -> list[tuple[tuple[str, str, int], int | None]]:
        """The key and the trial of every run that a folder may hold; the reported ones first."""
        keys, tuning = self.run_keys(), self.tuning or TuningRecord(0, [])
        pairs = dict.fromkeys(key[:2] for key in keys)
        trials = itertools.product(pairs, range(tuning.trials), tuning.seeds)
        return [*((key, None) for key in keys), *(((*p, seed), n) for p, n, seed in trials)]

    def has_same_runs(self, other: "Manifest") -> bool:
        """Whether both ask for the same runs in the same settings, in whatever order."""
        return set(self.stored_keys()) == set(other.stored_keys()) and not any(
            condition.differences(other.conditions[label])
            for label, condition in self.conditions.items()
        )

    def write(self, path: Path) -> None:
        content = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "cases": {label: asdict(condition) for label, condition in self.conditions.items()},
            "seeds": self.seeds,
            "rankers": self.rankers,
            "metrics": self.metrics,
            "tuning": self.tuning and asdict(self.tuning),
            "versions": self.versions,
        }
        content[CHECKSUM] = content_checksum(content, {})
        write_text(path, json.dumps(content, indent=1) + "\n")

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        """Read a manifest of this format version or an earlier one."""
        try:
            if path.stat().st_size > _MAX_BYTES:
                raise ValueError(f"it is over the limit of {_MAX_BYTES:,} bytes")
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError(f"its format is {content['format']!r}")
            if content["version"] <= FORMAT_VERSION:
                return cls._from_content(content)
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
            raise damaged_manifest(path, str(error)) from error
        raise ValueError(
            f"{path} has benchmark format {content['version']}, newer than the {FORMAT_VERSION} "
            "that this release reads; upgrade popbias-gym"
        )

    @classmethod
    def _from_content(cls, content: dict[str, Any]) -> "Manifest":
        checksum = content.pop(CHECKSUM, None)
        is_first_format = content["version"] == 1 and checksum is None
        if not is_first_format and checksum != content_checksum(content, {}):
            raise ValueError("its content does not match its checksum")
        conditions = {
            label: ConditionRecord(**condition) for label, condition in content["cases"].items()
        }
        if not all(
            "scenario" in condition.columns and condition.settings.keys() >= _SIZES
            for condition in conditions.values()
        ):
            raise ValueError("a scenario lacks its name or sizes")
        rankers, metrics = list(content["rankers"]), list(content.get("metrics", []))
        tuning = TuningRecord(**content["tuning"]) if content.get("tuning") else None
        seeds, versions = [int(seed) for seed in content["seeds"]], dict(content["versions"])
        return cls(conditions, seeds, rankers, versions, metrics, tuning, not is_first_format)


def damaged_manifest(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"{path} is not a benchmark's record, or is truncated or damaged ({reason}); restore it, "
        "or run the benchmark into a new folder"
    )


@cache
def package_versions() -> dict[str, str]:
    """The versions of Python and of the packages that results depend on."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
