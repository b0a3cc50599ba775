"""Atomic writes, and the versioned archive that worlds, rankers and results are stored in."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from popbias_gym._limits import MAX_ARCHIVE_BYTES

PathLike = str | os.PathLike[str]

_HEADER = "header"


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if, and only if, the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(text.encode())


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Store a JSON header and numeric arrays as one `.npz` file, atomically and without pickle."""
    text = json.dumps(
        {"format": f"popbias-gym {kind}", "version": version, **header}, default=_plain
    )
    members: dict[str, Any] = {_HEADER: np.frombuffer(text.encode(), np.uint8), **arrays}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **members)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise ValueError(f"{value!r} cannot be stored; use text, numbers, lists and dicts")


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read back the header and arrays of `write_archive`, of format `version` or older."""
    with Path(path).open("rb") as file:
        try:
            arrays = _read_members(zipfile.ZipFile(file))
            header = json.loads(arrays.pop(_HEADER).tobytes())
            found_kind, found_version = header["format"], int(header["version"])
        except _UNREADABLE as error:
            raise ValueError(
                f"{path} is not a saved {kind}, or is truncated or damaged ({error})"
            ) from error
    if found_kind != f"popbias-gym {kind}":
        raise ValueError(f"{path} holds a {found_kind}, not a {kind}")
    if found_version > version:
        raise ValueError(
            f"{path} has {kind} format {found_version}, newer than the {version} that this "
            "release reads; upgrade popbias-gym"
        )
    return header, arrays


_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    MemoryError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _read_members(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    size = sum(member.file_size for member in archive.infolist())
    if size > MAX_ARCHIVE_BYTES:
        raise ValueError(f"it unpacks to {size:,} bytes, over the limit of {MAX_ARCHIVE_BYTES:,}")
    arrays = {}
    for name in archive.namelist():
        with archive.open(name) as member:
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays
