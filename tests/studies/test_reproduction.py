import html

import pandas as pd
import pytest
from matplotlib.colors import to_hex

from popbias_gym.reporting.ranker_style import RANKER_COLOURS
from popbias_gym.studies.reproduction import STUDIES, StudyResult, choose, write_report
from popbias_gym.studies.runner import Runner


@pytest.fixture(scope="module")
def outcomes(measured):
    return [StudyResult.of(study, measured(study.name)) for study in STUDIES]


def test_studies_are_chosen_by_name_or_number():
    assert choose([]) == list(STUDIES)
    assert [study.name for study in choose(["7", "luck, 3"])] == ["luck", "reranks"]


def test_plots_have_labelled_axes_and_one_colour_for_each_ranker(outcomes):
    seen = set()
    for _, figure, _ in (plot for outcome in outcomes for plot in outcome.plots):
        assert figure.axes[0].get_ylabel()
        for axes in figure.axes:
            assert axes.get_xlabel()
            assert axes.has_data()
            for line in axes.lines:
                if (
                    ranker := line.get_label().split()[0]
                ) in RANKER_COLOURS and ranker != "quality":
                    assert to_hex(line.get_color()) == RANKER_COLOURS[ranker].lower()
                    seen.add(ranker)
    assert seen >= {"qp", "greedy", "oblivious", "qp-theory", "dynamic-qp", "thompson"}


def test_the_page_states_every_rule_and_says_what_failed(outcomes, tmp_path):
    bare = [StudyResult(each.study, each.tables, each.findings, []) for each in outcomes]
    write_report(bare, Runner(first_seed=0), tmp_path)
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    verdicts = pd.read_csv(tmp_path / "verdicts.csv")
    assert len(verdicts) == sum(len(outcome.findings) for outcome in outcomes)
    for row in verdicts.itertuples():
        assert f"<h3>{row.claim}</h3>" in page
        assert f"Measured: {row.measure}. The claim needs it {row.holds_if}." in page
    failed = verdicts[verdicts.decisive & (verdicts.verdict == "does not hold")]
    assert page.count("This does not hold in the paper's settings") == failed.claim.nunique() > 0
    assert "quick run" not in page
