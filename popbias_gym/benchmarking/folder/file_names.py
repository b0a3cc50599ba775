"""What the files in a benchmark's folder are called."""

import hashlib
import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path

MANIFEST, RUNS, TABLE, REPORT, PLOTS = "benchmark.json", "runs", "runs.csv", "report.html", "plots"
TRIALS, LOCK, LEASE = "tuning.csv", ".lock", ".lease"
MARKDOWN, LATEX = "sweep.md", "sweep.tex"

_MAX_CHARACTERS = 60
# File systems take 255, and a name may get a suffix.
_MAX_BYTES = 180


def run_path(folder: Path, key: tuple[str, str, int], trial: int | None = None) -> Path:
    """Where a run is stored. A ranker's runs share a folder, so they are easy to drop."""
    condition, ranker, seed = key
    stem = stored_name(condition) + ("" if trial is None else f"-trial{trial}")
    return ranker_folder(folder, ranker) / f"{stem}-seed{seed}.npz"


def ranker_folder(folder: Path, label: str) -> Path:
    return folder / RUNS / stored_name(label)


def slug(label: str) -> str:
    """A label, in any script, as a short name that a file system takes."""
    encoding = sys.getfilesystemencoding()
    text = "".join(character if character.isprintable() else "-" for character in label)
    text = text.encode(encoding, "backslashreplace").decode(encoding)
    name = re.sub(r"[^A-Za-z0-9_\x80-\U0010ffff]+", "-", text)[:_MAX_CHARACTERS]
    return name.encode(encoding)[:_MAX_BYTES].decode(encoding, "ignore").strip("-") or "results"


def numbered(name: str, separator: str = "-") -> Iterator[str]:
    """`name`, then `name-2`, `name-3` and so on."""
    return itertools.chain([name], (f"{name}{separator}{n}" for n in itertools.count(2)))


def stored_name(label: str) -> str:
    """The same on every system, and distinct for labels that differ only in case or punctuation."""
    plain = slug(label.encode("ascii", "replace").decode())
    return f"{plain}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"
