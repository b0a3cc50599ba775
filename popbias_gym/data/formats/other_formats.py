"""Formats that are not read, known by their first bytes so that the refusal names its cause."""

import re

from popbias_gym.data.formats.stored_file import StoredFile
from popbias_gym.data.messages import DataError

_UNPACK = "unpack it, and give the table's file"
_PASS = "load it with {}, and pass the result"
_START = rb"(?:\xef\xbb\xbf)?\s*"

_FORMATS = {
    rb"PK\x03\x04": ("a zip archive inside another archive", _UNPACK),
    rb"(?s).{257}ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf": ("a 7z archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", _UNPACK),
    rb"%PDF": ("a PDF document", "save the table as CSV"),
    rb"\x93NUMPY": ("a NumPy array", _PASS.format("np.load")),
    rb"ARROW1|FEA1": ("an Arrow (Feather) file", _PASS.format("pd.read_feather")),
    rb"MATLAB \d": ("a MATLAB file", _PASS.format("scipy.io.loadmat")),
    rb"RD[XAB][23]\r?\n|[XB]\n\0\0\0[\x02\x03]": (
        "an R data file",
        "save the table from R with write.csv, or load it with pyreadr and pass the result",
    ),
    rb"\$FL[23]@": ("an SPSS file", _PASS.format("pd.read_spss")),
    rb"<stata_dta>": ("a Stata file", _PASS.format("pd.read_stata")),
    rb"%%MatrixMarket": ("a Matrix Market file", _PASS.format("scipy.io.mmread")),
    rb"\x89HDF": ("an HDF5 file", _PASS.format("pd.read_hdf or h5py")),
    rb"SQLite format 3": ("an SQLite database", _PASS.format("pd.read_sql")),
    rb"\x80[\x02-\x05]": ("a pickle, which can run code", "if you trust it, load it yourself"),
    rb"version https://git-lfs": ("a Git LFS pointer, not the data", "run `git lfs pull`"),
    rb"(?i)" + _START + rb"<(?:!doctype html|html)": ("a web page", "download the raw file"),
    _START + rb"<\?xml": ("an XML document", _PASS.format("pd.read_xml")),
    _START + rb"(?:\[\s*[\[{]|[\[{][ \t]*[\r\n])": (
        "one JSON document, not JSON Lines",
        _PASS.format("pd.read_json"),
    ),
    _START + rb"\[[^\[\]\r\n]*,[^\[\]\r\n]*\][ \t]*[\r\n]": (
        "JSON Lines of arrays, not of objects",
        _PASS.format("pd.read_json(lines=True)"),
    ),
}


def refuse_other_formats(file: StoredFile) -> None:
    """Raise a `DataError` that says what the file is, if it is in one of these formats."""
    for pattern, (kind, way_out) in _FORMATS.items():
        if re.match(pattern, file.head):
            raise DataError(f"{file.name} is {kind}; {way_out}")
