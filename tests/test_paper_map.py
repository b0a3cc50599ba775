"""docs/paper.md cites only what exists, and leaves out no numbered part of the paper."""

import ast
import re

import numpy as np
import pytest

from popbias_gym import best_slate
from popbias_gym.studies.reproduction import STUDIES

ROOTED = "agents/", "examples/"


@pytest.fixture(scope="module")
def page(root):
    return (root / "docs" / "paper.md").read_text("utf-8")


def test_every_cited_file_and_name_exists(root, page):
    cited = re.findall(r"`([\w/]+\.py)(?:::(\w+))?`", page)
    assert len(cited) == page.count(".py")
    missing = []
    for path, name in cited:
        if "test_" in path:
            file = root / "tests" / path
        else:
            file = root / path if path.startswith(ROOTED) else root / "popbias_gym" / path
        body = ast.parse(file.read_text("utf-8")).body if file.is_file() else []
        if not body or (name and name not in {getattr(node, "name", "") for node in body}):
            missing.append((path, name))
    assert missing == []


def test_every_numbered_part_of_the_paper_is_mapped(page):
    section = page.split("## From the paper to the code")[1].split("## Departures")[0]
    parts = {"Assumption": 5, "Eq.": 9, "Theorem": 3, "Figure": 5, "Algorithm": 1}
    names = [f"{kind} {k}" for kind, count in parts.items() for k in range(1, count + 1)]
    names += [f"studies/{study.name}.py" for study in STUDIES]
    assert [name for name in names if name not in section] == []


def test_sorting_by_quality_loses_even_with_equal_ceilings():
    quality = np.array([1, -0.5, -1])
    assert sorted(best_slate(quality, quality + 1, [0, 0])) == [0, 2]
