"""The manual's tables say what the stored measurements say."""

import re

import pandas as pd
import pytest
from scipy import stats

from docs.tables import _pages
from docs.tables._shared import comparison


@pytest.mark.parametrize("page", _pages.PAGES, ids=lambda page: page.name)
def test_a_pages_tables_match_the_stored_rows(page):
    text = page.read_text("utf-8")
    assert _pages.filled(text) == text, "run make tables"


def test_every_table_is_stored_and_shown():
    markers = [
        marker for page in _pages.PAGES for marker in _pages.markers(page.read_text("utf-8"))
    ]
    assert {re.split("[. ]", marker)[0] for marker in markers} == set(_pages.NAMES)
    stored = set(map(_pages.stored_path, _pages.NAMES))
    assert all(path.is_file() for path in stored)
    assert stored.issuperset(_pages.FOLDER.glob("*.csv"))


def test_an_edited_table_is_restored_and_the_prose_is_kept():
    page = "Before\n<!-- table: regret -->\n| edited |\n<!-- end of table -->\nAfter\n"
    lines = _pages.filled(page).splitlines()
    assert (lines[0], lines[-1]) == ("Before", "After")
    assert "| edited |" not in lines
    assert any(line.startswith("| `paper` |") for line in lines)


@pytest.mark.parametrize(
    ("page", "message"),
    [
        ("<!-- table: regret -->\nProse\n", "has no end"),
        ("<!-- table: regert -->\n<!-- end of table -->", "choose from .*regret"),
    ],
)
def test_a_wrong_marker_is_refused(page, message):
    with pytest.raises(ValueError, match=message):
        _pages.filled(page)


def test_a_comparison_gives_t_intervals_and_marks_the_best_learner():
    regret = {"a": [1000, 2000, 6000], "b": [-5, -5, -5], "told": [-9, -9, -9], "c": [1, 2, None]}
    runs = pd.DataFrame(regret).melt(var_name="ranker", value_name="regret").assign(scenario="x|y")
    margin = stats.t.ppf(0.975, 2) * stats.sem(regret["a"])
    assert _pages.markdown(comparison(runs, "regret", given_truth=["told"])).splitlines() == [
        "| Scenario | `a` | `b` | `told` | `c` |",
        "|---|---|---|---|---|",
        rf"| x\|y | 3,000 ± {margin:,.0f} | **−5** | −9 | failed |",
    ]
