"""SciPy's sparse matrices of users × items, in memory or as `save_npz` writes them."""

import hashlib
import math
import zipfile
import zlib
from collections.abc import Hashable
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from popbias_gym.data import table_limits
from popbias_gym.data.columns import Chosen, ReadRequest
from popbias_gym.data.formats import zip_archive
from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.messages import DataError, listed
from popbias_gym.data.raw_table import RawTable

is_sparse = sparse.issparse


class SparseTable(RawTable):
    """A matrix, which has `entries` and no columns to choose among."""

    def __init__(self, name: str, matrix: Any) -> None:
        super().__init__(name)
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
            raise DataError(
                f"{name} holds {matrix.dtype} in the shape {matrix.shape}; give real numbers, with "
                "a row for each user and a column for each item"
            )
        table_limits.check_shape(name, matrix.nnz)
        self.entries = sparse.coo_array(matrix, dtype=float, copy=True)
        self.entries.sum_duplicates()

    @property
    def header(self) -> None:
        return None

    @property
    def sample(self) -> list[list[str]]:
        return [[]]

    def collect(self, chosen: Chosen) -> NoReturn:
        raise DataError(f"{self.name} has users × items, and so can serve only as ratings")

    def read(self, request: ReadRequest) -> NoReturn:
        self.collect([])


def checksum(matrix: Any) -> Hashable:
    """A value that changes whenever the matrix does."""
    entries = matrix.tocoo()
    parts = (*entries.coords, entries.data)
    return (entries.shape, entries.dtype, *(hashlib.sha256(p.tobytes()).digest() for p in parts))


def is_numpy_archive(file: StoredFile) -> bool:
    """Whether the file is an .npz."""
    found = zip_archive.members(file)
    return bool(found) and all(member.filename.endswith(".npy") for member in found)


def load(file: StoredFile) -> SparseTable:
    """The matrix in a file that `scipy.sparse.save_npz` wrote."""
    found = zip_archive.members(file)
    names = [member.filename.removesuffix(".npy") for member in found]
    if not {"format", "shape", "data"}.issubset(names):
        raise DataError(
            f"{file.name} is a NumPy file of the arrays {listed(names)}, not a SciPy sparse "
            "matrix; load it with np.load and pass the array, or pass a saved world as world="
        )
    zip_archive.check_members(file.name, found)
    try:
        _check_claimed_sizes(file)
        matrix = sparse.load_npz(file.seekable())
        if hasattr(matrix, "check_format"):
            matrix.check_format()
    except (ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"{file.name} is a damaged SciPy sparse matrix ({error})") from None
    return SparseTable(file.name, matrix)


def _check_claimed_sizes(file: StoredFile) -> None:
    """NumPy allocates what an array's header claims before it reads the array."""
    with zipfile.ZipFile(file.seekable()) as archive:
        for member in archive.infolist():
            with archive.open(member) as part:
                np.lib.format.read_magic(part)
                shape, _, dtype = np.lib.format.read_array_header_1_0(part)
            if math.prod(shape) * dtype.itemsize > member.file_size:
                raise ValueError(f"{member.filename} is shorter than its header says")
