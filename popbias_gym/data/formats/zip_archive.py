"""A data set's zip as it is downloaded: which of its files holds the ratings, log or titles."""

import re
import zipfile
from pathlib import PurePosixPath
from typing import Literal

from popbias_gym.data import table_limits
from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.messages import DataError, as_sentence, listed, warn

Wanted = Literal["ratings", "slate log", "titles"]

# Patterns for a file's name with or without its suffixes, the likeliest first.
_NAMES: dict[Wanted, tuple[str, ...]] = {
    "ratings": (
        r"ratings?|u\.data|.*\.inter|user_artists",
        r".*(rating|interaction|triplet|ratedmovies).*",
        r"behaviou?rs|events|train(ing)?",
        r".*(review|views|plays|listen|check_?ins).*",
        r".*(click|purchase|transaction|train).*",
    ),
    "slate log": (
        r"behaviou?rs",
        r".*(impression|slate).*",
        r"(.*[^a-z])?logs?([^a-z].*)?",
        r"train(ing)?",
    ),
    "titles": (
        r"u\.item|.*\.item|(bx.)?(movie|film|book|item|artist|article|game|product|song|track)s",
        r".*titles?|news|anime|.*business|meta_.*",
    ),
}
_SIDE_TABLES = r"(bx.)?users|u\.user|.*\.(user|kg|link)|tags|links|genome.*|test|val(id.*)?|dev"
_NOT_TABLES = (
    r"(readme|licen[cs]e|citation|checksum).*|\..*|.*\.(md|pdf|html?|py|sh|pl|png|jpg|vec)"
)

# Python unpacks the other methods without a bound on what one read gives.
_SAFE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def members(file: StoredFile) -> list[zipfile.ZipInfo]:
    """The files in a zip; none if `file` is not one."""
    if not file.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return []
    try:
        with zipfile.ZipFile(file.seekable()) as archive:
            found = [member for member in archive.infolist() if not member.is_dir()]
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError) as error:
        raise DataError(
            f"{file.name} is a zip archive or a spreadsheet workbook that is truncated or damaged "
            f"({error}); download or save it again"
        ) from None
    if not found:
        raise DataError(f"{file.name} is an empty zip archive")
    return found


def check_members(name: str, found: list[zipfile.ZipInfo]) -> None:
    """Refuse members that cannot be unpacked, or that would together pass a limit."""
    for member in found:
        if member.flag_bits & 1:
            raise DataError(f"{name} is protected by a password; unpack it first")
        if member.compress_type not in _SAFE_METHODS:
            raise DataError(f"{name} is packed by a method other than deflate; unpack it first")
    size = sum(member.file_size for member in found)
    table_limits.check_bytes(name, size)
    table_limits.check_unpacking(name, sum(member.compress_size for member in found), size)


def holds_data_set(file: StoredFile) -> bool:
    """Whether the file is a zip of files, and not a workbook or a NumPy archive."""
    names = {member.filename for member in members(file)}
    if "content.xml" in names and "mimetype" in names:
        raise DataError(f"{file.name} is an OpenDocument file; save the sheet as .xlsx or CSV")
    is_numpy = all(name.endswith(".npy") for name in names)
    return not is_numpy and "[Content_Types].xml" not in names and zipfile.is_zipfile(file.path)


def has_titles(file: StoredFile) -> bool:
    """Whether the file is a data set's zip in which a file is named as titles are."""
    tables = _tables(file) if holds_data_set(file) else []
    return len(tables) > 1 and bool(_named(tables, _NAMES["titles"]))


def pick_member(file: StoredFile, wanted: Wanted) -> tuple[StoredFile, list[str]]:
    """The member that holds what is wanted, and the sentences that say so."""
    tables = _tables(file)
    if wanted != "titles" and len(tables) > 1:
        side = (*_NAMES["titles"], _SIDE_TABLES)
        tables = [table for table in tables if not _named([table], side)] or tables
    found = _named(tables, _NAMES[wanted]) or (tables if len(tables) == 1 else [])
    if not found:
        raise DataError(
            f"{file.name} is a zip archive in which no file is named as the {wanted} would be, "
            f"among {listed([member.filename for member in tables or members(file)])}; unpack it, "
            "and give the table's file"
        )
    best = max(found, key=lambda member: ("train" in member.filename.lower(), member.file_size))
    chosen = StoredFile(file.path, best, part=f"/{best.filename}")
    check_members(chosen.name, [best])
    note = f"took {best.filename!r} in the zip for the {wanted}"
    if others := [member.filename for member in found if member is not best]:
        note += f", and not {listed(others)}; to read another, unpack it"
        warn(file.name, note)
    return chosen, [as_sentence(note)]


def _tables(file: StoredFile) -> list[zipfile.ZipInfo]:
    found = [member for member in members(file) if "__MACOSX" not in member.filename]
    return [member for member in found if not _named([member], (_NOT_TABLES,))]


def _named(found: list[zipfile.ZipInfo], patterns: tuple[str, ...]) -> list[zipfile.ZipInfo]:
    """The members that the first pattern to fit any of them fits."""
    for pattern in patterns:
        if fitting := [member for member in found if _fits(pattern, member)]:
            return fitting
    return []


def _fits(pattern: str, member: zipfile.ZipInfo) -> bool:
    name = PurePosixPath(member.filename.replace("\\", "/")).name.lower()
    # RecBole's files share a name, and only the suffix says what each holds.
    stem = name if name.endswith((".inter", ".item", ".user")) else name.partition(".")[0]
    return any(re.fullmatch(pattern, text) for text in (name, stem))
