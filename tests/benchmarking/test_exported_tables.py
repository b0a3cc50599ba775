import shutil
import subprocess

import pytest
from markdown_it import MarkdownIt

from popbias_gym import Ranker, suite, sweep

AWKWARD = [
    r"a_b & 50% #1 $x^2$ {y} ~ \relax",
    "[x](y) <b>z</b> | *w* `v` &amp;",
    '*first -- "second"',
]
REGRETS = {"mine": [1999, 2000, 2001], "quality": [0, 0, 0], "broken": [1, None, 1]}


def test_markdown(results_of):
    assert results_of(REGRETS).to_markdown(["regret", "welfare"]).splitlines() == [
        "Results on made-up: 3 seeds of 100 rounds; 4 items, slates of 2. Means over seeds; ± "
        "gives a 95% interval.",
        "",
        "| Ranker    |        Regret | Welfare |",
        "| :-------- | ------------: | ------: |",
        "| mine      | 2,000.0 ± 2.5 |  -1.000 |",
        r"| quality\* |     0.0 ± 0.0 |   1.000 |",
        "| broken    |        failed |       - |",
        "",
        r"\* quality: Given the true parameters.",
    ]


def test_latex(results_of):
    text = results_of(REGRETS).to_latex(
        ["regret", "welfare"], rankers=["broken", "mine"], all_intervals=True
    )
    assert text.splitlines()[3:-2] == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"Ranker & Regret & Welfare \\",
        r"\midrule",
        r"broken & failed & -- \\",
        r"mine & $2{,}000.0 \pm 2.5$ & $-1.000 \pm 0.002$ \\",
        r"\bottomrule",
    ]


def test_small_values_keep_two_digits(results_of):
    assert " 0.0042 " in results_of({"a": [0.0042]}).to_markdown("regret")


def test_labels_come_through_a_markdown_parser_as_text(results_of):
    text = results_of({label: [1] for label in [*AWKWARD, "two\nlines"]}).to_markdown("regret")
    cells = [t.children for t in MarkdownIt("js-default").parse(text) if t.type == "inline"][3::2]
    assert [[(part.type, part.content) for part in cell] for cell in cells] == [
        [("text", label)] for label in [*AWKWARD, "two lines"]
    ]


def test_labels_are_escaped_for_latex(results_of):
    rows = results_of({label: [1] for label in AWKWARD}).to_latex("regret").splitlines()[7:10]
    assert [row.removesuffix(r" & $1.0$ \\") for row in rows] == [
        r"a\_b \& 50\% \#1 \$x\textasciicircum{}2\$ \{y\} \textasciitilde{} \textbackslash{}relax",
        r"{[}x](y) \textless{}b\textgreater{}z\textless{}/b\textgreater{} \textbar{} {*}w{*} "
        r"\textasciigrave{}v\textasciigrave{} \&amp;",
        r'{*}first -{}- \texttt{"}second\texttt{"}',
    ]


def test_latex_sets_greek_symbols_as_mathematics(results_of):
    text = results_of({"λ≤1": [1], "λόγος": [1]}).to_latex("regret")
    assert r"$\lambda$$\leq$1 &" in text
    assert "λόγος &" in text
    assert suite().to_latex().isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(results_of, tmp_path):
    labels = [*AWKWARD, "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ≥ϵ", "λ≤1"]
    tables = results_of({**REGRETS, **{label: [1, 2, 3] for label in labels}}).to_latex()
    tables += suite().to_latex()
    document = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}" + tables
    (tmp_path / "table.tex").write_text(document + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": "regrett"}, "did you mean 'regret'"),
        ({"metrics": []}, "no metric is asked for"),
        ({"rankers": ["mien"]}, "did you mean 'mine'"),
        ({"scenario": 3}, "unknown scenario 3"),
    ],
)
def test_unknown_names_are_refused(results_of, options, message):
    with pytest.raises(ValueError, match=message):
        results_of(REGRETS).to_latex(**options)


class Fussy(Ranker):
    def rank(self, context):
        return [0, 1, 9]


def swept(grid, rankers=("random", "quality"), **options):
    options = {"scenario": "confounded", "seeds": 2, "horizon": 10, "progress": False} | options
    return sweep(rankers, grid, **options)


def cells(markdown):
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[:1] + lines[2:]]


def test_a_sweep_is_one_table_of_rankers_by_settings():
    with pytest.warns(UserWarning, match="'Fussy' failed"):
        results = swept({"n_items": [5, 10]}, ["random", "quality", Fussy])
    random = results.summary.query("ranker == 'random'")
    means = [
        f"{row.regret:.1f} ± {row.regret_high - row.regret:.1f}" for row in random.itertuples()
    ]
    text = results.to_markdown()
    assert text.startswith(
        r"Regret on confounded, by ranker and n\_items: 2 seeds of 10 rounds; sl"
    )
    header, *rows, fussy = cells(text)
    assert header == [r"Ranker / n\_items", "5", "10"]
    assert rows == [["random", *means], [r"quality\*", "0.0 ± 0.0", "0.0 ± 0.0"]]
    assert fussy[1] == "failed" != fussy[2]
    assert text.endswith("\\* quality: Given the true parameters.\n")
    assert results.to_latex().count("\\begin{tabular}{lrr}") == 1
    assert "quality$^*$ & $0.0 \\pm 0.0$ & $0.0 \\pm 0.0$ \\\\" in results.to_latex()
    assert cells(results.to_markdown(scenario="confounded, n_items=5"))[0][1] == "Regret"


def test_a_sweeps_metrics_are_blocks_and_many_settings_take_the_rows():
    results = swept(
        {"horizon": [4, 5], "n_items": [5, 6]}, scenario="paper,confounded", horizon=None
    )
    header, *rows = cells(results.to_markdown(["regret", "gini"]))
    assert header == ["Metric", r"scenario, horizon, n\_items / Ranker", "random", r"quality\*"]
    assert [row[0] for row in rows] == ["Regret", *[""] * 7, "Gini", *[""] * 7]
    assert rows[-1][1:3] == ["confounded, 5, 6", f"{results.summary.gini.iloc[-2]:.3f}"]
    assert "{llrr}" in results.to_latex(["regret", "gini"])
