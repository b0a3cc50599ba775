import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from popbias_gym.cli import app


def run(*arguments):
    return CliRunner().invoke(app, ["what-if", *map(str, arguments), "--worlds", "4"])


@pytest.fixture
def log(tmp_path, monkeypatch):
    """Bandit feedback, as the Open Bandit Dataset lays it out."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    items, positions = rng.integers(4, size=400), rng.integers(1, 4, 400)
    table = {
        "timestamp": pd.date_range("2024-05-01", periods=400, freq="min", tz="UTC"),
        "item_id": items,
        "position": positions,
        "click": (rng.random(400) < 0.2 * (1 + items) / positions).astype(int),
        "propensity_score": 0.25,
    }
    pd.DataFrame(table).to_csv("shop.csv")
    return tmp_path / "shop.csv"


def test_an_answer_is_printed_and_saved_with_labels_kept_as_text(log):
    result = run(log, "--rankers", "<b>$x^$=random")
    assert result.exit_code == 0
    assert "The log cannot tell" in result.stdout
    folder = log.parent / "results" / "what-if-shop"
    logged, random = pd.read_csv(folder / "summary.csv").itertuples()
    assert logged.click_rate == pd.read_csv(log).click.mean()
    assert random.low < logged.click_rate < random.high
    assert random.ips == pytest.approx(logged.click_rate, abs=0.01)
    page = (folder / "report.html").read_text("utf-8")
    assert page.index("The log cannot tell") < page.index("<table")
    assert "<b>$x" not in page
    assert page.count("<img") == 2


def test_other_files_are_not_overwritten(log):
    (log.parent / "summary.csv").write_text("mine")
    result = run(log, "--out", log.parent)
    assert result.exit_code == 1
    assert "would overwrite" in result.stderr
    assert (log.parent / "summary.csv").read_text() == "mine"
