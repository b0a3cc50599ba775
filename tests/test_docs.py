"""The manual's code runs, and its links lead somewhere."""

import json
import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.tools import plain_markdown, tutorial

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_a_pages_snippets_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", plt.close)
    script = tmp_path / "snippets.py"
    script.write_text("\n".join(snippets(page)), "utf-8")
    module = types.ModuleType("snippets")
    module.__file__ = str(script)
    monkeypatch.setitem(sys.modules, "snippets", module)
    exec(compile(script.read_text("utf-8"), script, "exec"), vars(module))
    assert any(not name.startswith("__") for name in vars(module))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_project_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_sites_navigation_has_every_page():
    trees = plain_markdown.navigation((ROOT / "docs" / "index.md").read_text("utf-8"))
    listed = re.findall(r"<(.+)>", trees)
    assert sorted([*listed, "index"]) == sorted(page.stem for page in PAGES[1:])


def test_the_notebook_is_made_from_the_tutorial():
    stored = tutorial.NOTEBOOK.read_text("utf-8")
    assert stored == tutorial.notebook(tutorial.PAGE.read_text("utf-8")), "run make pictures"
    cells = [cell for cell in json.loads(stored)["cells"] if cell["cell_type"] == "code"]
    assert ["".join(cell["source"]) + "\n" for cell in cells] == snippets(tutorial.PAGE)
