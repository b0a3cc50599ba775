"""`benchmark.json` of each format, whole and damaged."""

import json
import shutil
from dataclasses import replace

import pytest

from popbias_gym import Results
from popbias_gym.benchmarking.folder.manifest import Manifest, TuningRecord


def test_no_flipped_bit_gives_another_manifest(fixtures, tmp_path):
    path = tmp_path / "benchmark.json"
    first = Manifest.read(fixtures / "benchmark-v1" / "benchmark.json")
    small = replace(first, rankers=["é"], metrics=["b"], versions={}, tuning=TuningRecord(2, [9]))
    small.write(path)
    whole, expected, refused = path.read_bytes(), replace(small, has_checksum=True), 0
    with path.open("r+b", buffering=0) as file:
        for byte, bit in (divmod(index, 8) for index in range(8 * len(whole))):
            file.seek(0)
            file.write(whole[:byte] + bytes([whole[byte] ^ 1 << bit]) + whole[byte + 1 :])
            try:
                assert Manifest.read(path) == expected
            except ValueError as error:
                refused += str(error).startswith(str(path))
    assert refused > 0.99 * 8 * len(whole)
    path.write_bytes(whole)
    assert Manifest.read(path) == expected


def test_saving_it_again_from_an_editor_is_no_damage(fixtures, tmp_path):
    path, copy = tmp_path / "benchmark.json", tmp_path / "copy.json"
    Manifest.read(fixtures / "benchmark-v1" / "benchmark.json").write(path)
    copy.write_text(json.dumps(json.loads(path.read_text()), indent=4), "utf-8-sig", newline="\r\n")
    assert Manifest.read(copy) == Manifest.read(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"seeds": [\n  0', '"seeds": [\n  2'),
        ('"random": {', '"sandom": {'),
        ('"confounded": {', '"confoundee": {'),
        ('"scenario"', '"rcenario"'),
        ('"horizon"', '"horizoo"'),
        ('"version": 1', '"version": 0'),
    ],
)
def test_damage_to_format_1_is_found_from_its_structure(fixtures, tmp_path, old, new):
    path = shutil.copytree(fixtures / "benchmark-v1", tmp_path / "out") / "benchmark.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=r"benchmark\.json .* damaged"):
        Results.load(path.parent)
