"""The reader as its callers see it: a file in, and columns or a message out."""

import gzip
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popbias_gym.data import table_limits
from popbias_gym.data.columns import ColumnRole, ReadRequest
from popbias_gym.data.messages import DataError, DataWarning
from popbias_gym.data.table import open_table

COLUMNS = [
    ColumnRole("user"),
    ColumnRole("item", names=("movie", "film"), weak_names=("title",)),
    ColumnRole("rating", "number", required=False),
]
ROWS = [("007", "NA", 4.5), ("Zoë", "0012", 3.0), ("7", "12", -0.25), ("7", "NA", 1000.0)]
HEADER = "user,item,rating\n"
BODY = "007,NA,4.5\nZoë,0012,3\n7,12,-0.25\n7,NA,1000\n"
CLEAN = HEADER + BODY


def read_table(source, columns, **options):
    request = ReadRequest(columns, **options)
    return open_table(source, request).read(request)


def read(source, **options):
    return read_table(source, COLUMNS, order=("user", "item", "rating"), **options)


def rows(table):
    texts = [[ids.labels[code] for code in ids.codes] for ids in table.ids.values()]
    return list(zip(*texts, *table.numbers.values(), strict=True))


@pytest.mark.parametrize("header", [HEADER, ""])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "|", "::", " ", "\xa0", " , "])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_delimiters_and_line_ends(save, header, delimiter, line_end):
    assert rows(read(save((header + BODY).replace(",", delimiter).replace("\n", line_end)))) == ROWS


SAME_AS_CLEAN = {
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "decomposed": CLEAN.replace("ë", "e\u0308"),
    "no last line end": CLEAN.rstrip(),
    "usual names": "User ID,movieId,RATING\n" + BODY,
    "comment header": "# user_id,film,rating\n" + BODY,
    "title": "User item rating\nExported on 1 May, 2024,,\n\n" + CLEAN,
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "trailing delimiters": HEADER + BODY.replace("\n", ",\n"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": BODY.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "reordered, with extras": "title,rating,film,user\n"
    + "".join(f"x,{rating},{item},{user}\n" for user, item, rating in ROWS),
}


@pytest.mark.parametrize("variant", SAME_AS_CLEAN)
def test_files_as_people_save_them(save, variant):
    assert rows(read(save(SAME_AS_CLEAN[variant]))) == ROWS


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN.encode("cp1252"), "read as Windows-1252"),
        ("My ratings\n" + BODY, "skipped 1 line above the table, which starts on line 2"),
        ("1,2,3\n4,5,6\n" + CLEAN, "skipped 2 lines above the table"),
        (CLEAN.replace("7,12", HEADER + "7,12"), "dropped 1 row repeating the header"),
        (CLEAN.replace("7,12", f"\ufeff{HEADER}7,12"), "dropped 1 row repeating the header"),
        ("user,item,rating,note\n" + BODY, r"4 rows with fewer cells .* line 2"),
    ],
)
def test_repairs_are_said_aloud(save, content, said):
    with pytest.warns(DataWarning, match=f"table.csv: .*{said}"):
        assert rows(read(save(content))) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", " is empty"),
        ("\ufeff\n,,\n", " is empty"),
        (HEADER, " is empty: it has column names but no rows"),
        ("words\nmore\n", ", line 1: 'words' does not start a table"),
        (CLEAN + "8,1,five\n", ", line 6: rating 'five' is not a number"),
        ("8,1,five\n" + BODY, ", line 1: rating 'five' is not a number"),
        (CLEAN + "8,1,1_0\n", ", line 6: rating '1_0' is not a number"),
        (CLEAN + "8,1,true\n", ", line 6: rating 'true' is not a number"),
        (CLEAN + "8,1,inf\n", ", line 6: rating inf is not finite"),
        (CLEAN + "8,1,\n", ", line 6: rating is missing"),
        (CLEAN + " ,1,2\n", ", line 6: user is missing"),
        (CLEAN + "8,1\n", ", line 6: 2 cells, but the header has 3"),
        ("8,1\n" + BODY, ", line 1: 2 cells, but most rows have 3"),
        (CLEAN + "8,1,4,5\n", ", line 6: 4 cells, but the header has 3"),
        (CLEAN + '8,"1,4\n9,1,4\n', ", line 6: a quote is left open"),
        (CLEAN + '8,1,"4,5"\n', ", line 6: rating '4,5' has another decimal mark"),
        (HEADER + '8,1,2\n8,2,"1,234"\n', ", line 3: rating '1,234' could hold a decimal mark"),
        ("user,thing,rating\n" + BODY, ", line 1: no item column among 'user', 'thing'"),
        ("wer,was,note\n1,2,3\n", ", line 1: no user column"),
        ("user,movie,film\n1,2,3\n", ", line 1: each of 'movie', 'film' could be the item"),
        (CLEAN + "8,\0,1\n", ", line 6: holds a zero byte"),
        (CLEAN.encode() + b"\xe9,1,1\n", ", line 6: byte 0xe9 does not fit"),
        ((HEADER + "Наташа,1,1\n").encode("cp1251"), ", line 2: byte 0xcd does not fit"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], " is a truncated or damaged gzip file"),
        (b"PK\x03\x04...", " is a zip archive or a spreadsheet workbook"),
    ],
)
def test_faults_name_the_file_line_and_cause(save, content, message):
    path = save(content)
    with pytest.raises(DataError, match=re.escape(f"{path}{message}")):
        read(path)


def test_a_long_list_of_names_is_cut_and_counted():
    with pytest.raises(DataError, match=r"no user column among 'a', .* 'l' and 2 more;"):
        read(pd.DataFrame([range(14)], columns=list("abcdefghijklmn")))


def test_line_numbers_count_titles_blanks_and_cells_of_several_lines(save):
    lines = ["Title", "", "user,item"]
    expected = []
    for row in range(1500):
        expected.append(f"line {len(lines) + 1}")
        lines += ['1,"a', 'b"', ""] if row % 700 == 3 else ["1,a"]
    table = read(save("\r\n".join(lines)))
    assert [table.where(row) for row in range(len(table))] == expected


def test_a_quote_may_be_escaped_by_a_backslash(save):
    assert read(save('"1";"12\\" single"\n"2";"a"\n')).ids["item"].labels == ['12" single', "a"]


def test_a_non_breaking_space_is_a_space(save):
    assert read(save("user,item\n1,Toy\xa0Story\n2,Toy Story\n")).ids["item"].labels == [
        "Toy Story"
    ]


def test_a_stray_quote_is_text_where_quoting_is_unusual(save):
    table = read(save('1::"Great" Cats\n2::12" single\n'))
    assert table.ids["item"].labels == ['"Great" Cats', '12" single']


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234", "2"], [1.234, 2]),
        (["1.234", "2"], [1.234, 2]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1.234", *["1"] * 600, "2,5"], [1234, *[1] * 600, 2.5]),
        (["1.234,5", "−1 000", "1,5E2"], [1234.5, -1000, 150]),
        (["TRUE", "no", "1"], [1, 0, 1]),
    ],
)
def test_the_whole_column_decides_the_decimal_mark(save, cells, values):
    table = read(save("user;item;rating\n" + "".join(f"1;1;{cell}\n" for cell in cells)))
    assert table.numbers["rating"].tolist() == values


def test_a_point_is_ambiguous_beside_a_column_of_decimal_commas(save):
    with pytest.raises(DataError, match=r"line 2: price '1\.200' could hold"):
        read(save("user;item;rating;price\n1;1;4,5;1.200\n"), features=["price"])


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_numbers_are_read_exactly(tmp_path_factory, values, mark):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    text = "user;item;rating\n" + "".join(f"1;1;{value!r}\n" for value in values)
    path.write_text(text.replace(".", mark))
    assert read(path).numbers["rating"].tolist() == values


@given(st.lists(st.sampled_from([*'1a.,,;|\t \n\n\r"é', "::", "user", "item", "rating", "1,2\n"])))
def test_any_text_gives_rows_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes("".join(pieces).encode())
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            outcome = len(rows(read(path))) > 0
    except DataError as error:
        outcome = str(error).startswith(str(path))
    assert outcome


def test_flags(save):
    columns = [ColumnRole("item"), ColumnRole("selected", "flag")]
    text = "item,selected\na,TRUE\na,false\na,1\na,0.0\na, Yes\na,no\n"
    assert read_table(save(text), columns).flags["selected"].tolist() == [True, False] * 3
    with pytest.raises(DataError, match="line 8: selected is '2'"):
        read_table(save(text + "a,2\n"), columns)
    with pytest.raises(DataError, match="found no header with 'item', 'selected'"):
        read_table(save("a,1\nb,0\n"), columns)


def test_mapped_names_positions_and_features(save):
    path = save("Wer,Was,user,rating,Preis\n1,2,3,4,5\n")
    table = read(
        path, mapping={"user": "wer", "item": 1, "rating": None}, features=["Preis", "user"]
    )
    assert rows(table) == [("1", "2")]
    assert table.features.tolist() == [[5, 3]]
    assert table.unused == ["rating"]
    assert rows(read(save("4,1,2\n"), mapping={"rating": 0, "user": 2})) == [("2", "1", 4)]


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ({"person": "user"}, "has the key 'person'"),
        ({"user": "who"}, "no column 'who'; the columns are 'user'"),
        ({"user": None}, "maps 'user' to None"),
        ({"user": 0, "item": 0}, "one column two roles"),
        (["user"], "not a mapping"),
    ],
)
def test_bad_mappings(save, mapping, message):
    with pytest.raises(ValueError, match=message):
        read(save(CLEAN), mapping=mapping)


@pytest.mark.parametrize("time", ["964982703", "2024-05-01 10:00"])
def test_times_are_not_taken_for_an_optional_column(save, time):
    table = read(save(f"1,2,{time}\n1,3,{time}\n"))
    assert (table.numbers, table.unused) == ({}, [2])


def test_data_frames_read_like_files():
    frame = pd.DataFrame(ROWS, columns=["userId", "Movie", "rating"])
    for same in (frame, frame.astype("category"), frame.set_index("userId"), pd.DataFrame(ROWS)):
        assert rows(read(same)) == ROWS
    gaps = pd.DataFrame({"user": [1.0, np.nan], "item": pd.array([2**60 + 1, None])})
    with pytest.warns(DataWarning, match="dropped 1 row empty in every column used"):
        assert rows(read(gaps)) == [("1", str(2**60 + 1))]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("user", ["a", None], "row y: user is missing"),
        ("rating", pd.array([1, None], "Int64"), "row y: rating is missing"),
        ("rating", [1, "bad"], "row y: rating 'bad' is not a number"),
        ("item", [[1], [2]], "row x: the item column holds lists"),
    ],
)
def test_data_frame_faults_name_the_row(column, values, message):
    frame = pd.DataFrame({"user": 1, "item": 2, column: values}, index=["x", "y"])
    with pytest.raises(DataError, match=f"the DataFrame, {message}"):
        read(frame)


def test_parquet(save):
    pytest.importorskip("pyarrow")
    content = pd.DataFrame(ROWS, columns=["user", "item", "rating"]).to_parquet()
    assert rows(read(save(content))) == ROWS
    with pytest.raises(DataError, match="truncated or damaged Parquet"):
        read(save(content[:-20]))


def test_parquet_without_pyarrow_names_the_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(DataError, match=r"popbias-gym\[parquet\]"):
        read(save(b"PAR1"))


def test_sources_that_are_not_tables(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        read(tmp_path)
    with pytest.raises(ValueError, match="path or a DataFrame, not list"):
        read(ROWS)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("limit", "value", "unit"),
    [
        ("MAX_FILE_BYTES", 200, ""),
        ("MAX_ROWS", 50, " rows"),
        ("MAX_CELLS", 200, " cells"),
        ("MAX_LINE_LENGTH", 10, " characters"),
    ],
)
def test_limits(save, monkeypatch, pack, limit, value, unit):
    monkeypatch.setattr(table_limits, limit, value)
    with pytest.raises(DataError, match=f"limit of {value}{unit}"):
        read(save(pack((HEADER + "1,2,3\n" * 100).encode())))


def test_a_gzip_bomb_is_refused(save):
    with pytest.raises(DataError, match="unpacks to over 200 times its size"):
        read(save(gzip.compress(b"1,2,3\n" * 200_000) * 40))
