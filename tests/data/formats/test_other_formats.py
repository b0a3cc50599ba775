import gzip
import pickle
import tarfile

import pytest

from popbias_gym.data.messages import DataError
from popbias_gym.data.ratings import read_ratings

FILES = {
    "a tar archive": gzip.compress(tarfile.TarInfo("ratings.csv").tobuf()),
    "a pickle": pickle.dumps([1]),
    "a NumPy array": b"\x93NUMPY\x01\x00",
    "an R data file": gzip.compress(b"RDX3\nX\n\0\0\0\x03"),
    "a 7z archive": b"7z\xbc\xaf\x27\x1c",
    "a web page": b"\n<!DOCTYPE html>",
    "a Git LFS pointer": b"version https://git-lfs.github.com/spec/v1\n",
    "one JSON document": b'[{"user": 1, "item": 2}]',
    "JSON Lines of arrays": b"[1, 2, 3]\n[1, 3, 4]\n",
}


@pytest.mark.parametrize("kind", FILES)
def test_a_refusal_names_the_format(save, kind):
    with pytest.raises(DataError, match=f"table.csv is {kind}"):
        read_ratings(save(FILES[kind]))
