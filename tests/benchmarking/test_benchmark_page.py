import base64
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from markupsafe import escape

from popbias_gym import Ranker, benchmark, identifiability, make_world, sweep

MARKUP = "<b>$x^$ & co</b>"
ESCAPED = "&lt;b&gt;$x^$ &amp; co&lt;/b&gt;"


class Noted(Ranker):
    note = f"note {MARKUP}"

    def rank(self, context):
        return [0, 1, 2]


class Broken(Ranker):
    def rank(self, context):
        raise RuntimeError(f"error {MARKUP}")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    world = replace(
        make_world("confounded", n_items=4, horizon=100),
        item_titles=[f"title {MARKUP}", "b", "c", "d"],
        notes={"summary": [f"summary {MARKUP}"]},
    )
    rankers = {f"=label {MARKUP}": Noted, "quality": "quality", "broken": Broken}
    with pytest.warns(UserWarning, match="'broken' failed"):
        results = benchmark(rankers, world=world, seeds=3, out=out, progress=False)
    return results, (out / "report.html").read_text(), world, out


def test_the_page_holds_the_figures_of_the_results(made):
    results, page, world, _ = made
    row, pair = results.summary.iloc[0], results.differences(baseline="quality").iloc[0]
    assert f'{row.regret:.1f}</b> <span class="muted">± {row.regret_high - row.regret:.1f}' in page
    assert f"<b>{-pair.difference:.1f}</b>" in page
    assert f"= {identifiability(world):.3f}" in page
    assert "quality: Given the true parameters." in page
    assert "seed 2, round 1: RuntimeError" in page


def test_users_text_stays_text(made):
    _, page, _, out = made
    assert MARKUP not in page
    for place in ("label", "note", "title", "summary", "error"):
        assert f"{place} {ESCAPED}" in page
    assert pd.read_csv(out / "runs.csv").ranker[0] == f"'=label {MARKUP}"


def test_the_page_opens_with_the_finding(made):
    results, page, *_ = made
    [finding] = results.findings.values()
    assert page.index(escape(finding)) < min(page.index("<table"), page.index("<img"))


def test_the_page_needs_no_other_file(made):
    addresses = re.findall(r'(?:src|href)="([^"]*)"', made[1])
    assert len(addresses) == 5
    for address in addresses:
        image = base64.b64decode(address.removeprefix("data:image/svg+xml;base64,"))
        assert f"=label {MARKUP}" in ElementTree.fromstring(image).itertext()


def test_each_plot_is_a_pdf_file_with_fonts_that_publishers_take(made):
    kinds = "exposure", "popularity", "quality", "regret", "tradeoff"
    files = sorted((made[3] / "plots").iterdir())
    assert [file.name for file in files] == [f"confounded-{kind}.pdf" for kind in kinds]
    for content in map(Path.read_bytes, files):
        assert content.startswith(b"%PDF")
        assert b"/FontFile2" in content
        assert b"/Type3" not in content


def test_a_notebook_shows_the_finding_and_the_table_as_text(made):
    results = made[0]
    html = results._repr_html_()
    assert MARKUP not in html
    assert escape(*results.findings.values()) in html
    assert f"{results.summary.regret[0]:.1f} <small>" in html


def test_many_settings_are_tallied_and_get_one_plot_each(tmp_path):
    options = {"scenario": "paper", "seeds": 1, "horizon": 20, "progress": False}
    results = sweep(["random", "quality"], {"n_items": [4, 5, 6, 7, 8]}, **options)
    results.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Of 5 settings, the best mean is that of random in 5." in page
    assert re.findall('alt="(.*?) on paper, by n_items"', page) == ["Regret", "Welfare"]
    assert page.count("<img") == 2 + 5
    assert "<th>Ranker / n_items</th><th>4</th><th>5</th>" in page


def test_a_label_that_no_font_has_gets_one_warning(results_of, tmp_path):
    results = results_of({"Ωμέγα": [1], "\U0010fffd": [2]})
    with pytest.warns(UserWarning, match="no font on this machine") as caught:
        results.write_report(tmp_path / "report.html", plots=tmp_path)
    [warning] = caught
    assert "Ωμέγα" not in str(warning.message)
