"""A benchmark's folder: `benchmark.json`, and a file for each finished run under `runs/`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from popbias_gym.benchmarking.folder.conflicts import refusal
from popbias_gym.benchmarking.folder.file_names import (
    MANIFEST,
    REPORT,
    RUNS,
    TABLE,
    numbered,
    run_path,
    slug,
)
from popbias_gym.benchmarking.folder.locking import locked
from popbias_gym.benchmarking.folder.manifest import Manifest, damaged_manifest
from popbias_gym.benchmarking.folder.replaying import ReplayCheck
from popbias_gym.benchmarking.runs import Run


def read_folder(folder: Path) -> tuple[Manifest, list[Run]]:
    """The manifest and the stored runs, failed ones included."""
    if not (folder / MANIFEST).is_file():
        raise FileNotFoundError(f"{folder} holds no {MANIFEST}; give a benchmark's out folder")
    manifest = Manifest.read(folder / MANIFEST)
    runs, damage = _read_runs(folder, manifest)
    if damage:
        raise ValueError(f"{damage[0]}; run the benchmark again to replace it") from damage[0]
    return manifest, runs


@contextmanager
def claimed(folder: Path, manifest: Manifest, check: ReplayCheck | None) -> Iterator[list[Run]]:
    """Hold `folder` for this benchmark, and yield the runs that it has finished already.

    Raises:
        ValueError: The folder holds anything that this benchmark would mix with or overwrite.
    """
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder for the results")
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / MANIFEST).exists():
        _refuse_unrelated_files(folder)
    with locked(folder):
        finished = _reusable_runs(folder, manifest, check) if (folder / MANIFEST).exists() else []
        manifest.write(folder / MANIFEST)
        yield finished


def own_folder(parent: Path, manifest: Manifest, check: ReplayCheck | None) -> Path:
    """The folder in `parent` that holds this very benchmark, or else a new one."""
    scenarios = dict.fromkeys(one.columns["scenario"] for one in manifest.conditions.values())
    stem = slug("-".join(scenarios))
    for folder in sorted(parent.glob(f"{stem}*")):
        if holds(folder, manifest, check):
            return folder
    return next(parent / name for name in numbered(stem) if not (parent / name).exists())


def holds(folder: Path, manifest: Manifest, check: ReplayCheck | None) -> bool:
    """Whether `folder` holds this very benchmark, finished or not."""
    try:
        stored = Manifest.read(folder / MANIFEST)
        runs = _read_runs(folder, stored)[0] if stored.has_same_runs(manifest) else None
    except (OSError, ValueError):
        return False
    return runs is not None and not refusal(folder, stored, runs, manifest, check)


def _read_runs(folder: Path, manifest: Manifest) -> tuple[list[Run], list[ValueError]]:
    """The intact runs, and the error of each damaged one."""
    paths = {run_path(folder, *key): key for key in manifest.stored_keys()}
    stored = set(folder.glob(f"{RUNS}/*/[!.]*.npz"))
    # With no checksum, a damaged label or seed shows as one run missing and another unlisted.
    if not manifest.has_checksum and paths.keys() - stored and stored - paths.keys():
        raise damaged_manifest(folder / MANIFEST, f"it leaves out {min(stored - paths.keys())}")
    runs, damage = [], []
    for path in filter(Path.exists, paths):
        try:
            run = Run.load(path)
        except ValueError as error:
            if error.__cause__ is None:  # Intact, but of a newer format or another kind.
                raise
            damage.append(error)
            continue
        if (run.key, run.trial) != paths[path]:
            raise ValueError(f"{path} holds another run, {run.key}; move it away")
        runs.append(run)
    return runs, damage


def _refuse_unrelated_files(folder: Path) -> None:
    if taken := [name for name in (RUNS, TABLE, REPORT) if (folder / name).exists()]:
        raise ValueError(
            f"{folder} holds {' and '.join(taken)} but no {MANIFEST}, so they are not this "
            "benchmark's; choose another folder"
        )


def _reusable_runs(folder: Path, manifest: Manifest, check: ReplayCheck | None) -> list[Run]:
    """The stored runs that need not be played again. Failed and damaged ones are deleted."""
    stored = Manifest.read(folder / MANIFEST)
    runs, damage = _read_runs(folder, stored)
    if message := refusal(folder, stored, runs, manifest, check):
        raise ValueError(message)
    # Files that no manifest vouches for, such as copies from another folder, must not be adopted.
    held, asked = ({run_path(folder, *key) for key in m.stored_keys()} for m in (stored, manifest))
    for path in filter(Path.exists, sorted(asked - held)):
        raise ValueError(f"{path} is not in {MANIFEST}; move it away")
    for error in damage:
        warnings.warn(f"{error}; that run is played again", stacklevel=1)
    for path in held - {run_path(folder, run.key, run.trial) for run in runs if not run.failure}:
        path.unlink(missing_ok=True)
    for scratch in [*folder.glob(".*.partial.*"), *folder.glob(f"{RUNS}/*/.*.partial.npz")]:
        scratch.unlink()
    # A run that lacks only a metric or a measurement keeps its file until it is played again.
    runs = [run for run in runs if not (check and check.lacks_measurements(run))]
    return [run for run in runs if run.is_complete(manifest.metrics if run.trial is None else ())]
