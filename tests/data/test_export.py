import csv
import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import rc_context
from matplotlib.figure import Figure

from popbias_gym.data.columns import ColumnRole, ReadRequest
from popbias_gym.data.export import plot_text, write_csv
from popbias_gym.data.table import open_table

FORMULAS = ["=1+1", "+1+1", "-1+1", "@SUM(A1)", "\t=1", "\r=1", " =1"]


def cells(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_and_headers_cannot_be_formulas(tmp_path, dtype):
    frame = pd.DataFrame({"=name": pd.Series([*FORMULAS, "a\r=1"], dtype=dtype)})
    before = frame.copy()
    write_csv(frame, tmp_path / "out.csv")
    guarded = [["'" + text] for text in ["=name", *FORMULAS]]
    assert cells(tmp_path / "out.csv") == [*guarded, ["a\r=1"]]
    assert frame.equals(before)


def test_numbers_stay_numbers(tmp_path):
    write_csv(pd.DataFrame({"x": [-0.1 - 0.2, 2], "mixed": [-3, "-4"]}), tmp_path / "out.csv")
    assert cells(tmp_path / "out.csv")[1:] == [["-0.30000000000000004", "-3"], ["2.0", "-4"]]


@given(
    st.lists(st.text("'=+-@\",;|: \r\n\t0aé", max_size=6).map(str.rstrip).filter(bool), min_size=1)
)
def test_ids_survive_a_round_trip(tmp_path_factory, ids):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv.gz"
    write_csv(pd.DataFrame({"round": range(len(ids)), "item": ids}), path)
    request = ReadRequest([ColumnRole("round"), ColumnRole("item")])
    codes, labels = open_table(path, request).read(request).ids["item"]
    assert [labels[code] for code in codes] == ids


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(UnicodeEncodeError):
        write_csv(pd.DataFrame({"item": ["\ud800"]}, dtype=object), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("label", [r"$\bad$ or $5", r"a\$b$", "_hidden"])
def test_labels_are_drawn_literally(label):
    figure, drawing = Figure(), io.StringIO()
    figure.legend(handles=figure.subplots().plot([0], label=plot_text(label)))
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(drawing, format="svg")
    assert f"{label}</text>" in drawing.getvalue()
