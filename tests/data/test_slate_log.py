import gzip
import io
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from popbias_gym.data.messages import DataError, DataWarning
from popbias_gym.data.slate_log import read_slate_log


def contents(log):
    arrays = log.starts, log.selected, log.items, log.positions, log.counts, log.features
    return [log.item_ids, *(array.tolist() for array in arrays)]


@pytest.fixture
def path(fixtures):
    return fixtures / "slate_log.csv"


def test_the_stored_format_opens(path):
    log = read_slate_log(path, ["price"])
    assert log.item_ids == ["NA", "007", "café"]
    assert log.sizes.tolist() == [2, 3, 2, 2, 2]
    assert log.selected.tolist() == [0, 2, 2, 1, 1]
    assert log.counts.tolist() == [0, 0, 0, 0, 1, 2, 0, 0, 0, 1, 0]
    assert log.features[:3, 0].tolist() == [1.5, 2.25, 2.5]


@pytest.mark.filterwarnings("ignore:.*Windows-1252", "ignore:.*no time column")
def test_other_ways_of_saving_read_the_same(path, tmp_path):
    text, clean = path.read_text("utf-8"), contents(read_slate_log(path, ["price"]))
    body = text.partition("\n")[2]
    spreadsheet = "Clicks in May\r\n\r\n" + text.replace(",", ";").replace(".", ",").replace(
        "\n", "\r\n"
    )
    files = {
        "excel.csv": spreadsheet.encode("cp1252"),
        "wide.txt": text.replace(",", "\t").encode("utf-16"),
        "named.csv.gz": gzip.compress(
            f"Impression ID,productId,Clicked,Rank,Episode,price\n{body}".encode()
        ),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
        assert contents(read_slate_log(tmp_path / name, ["price"])) == clean
    frame = pd.read_csv(path, dtype={"item": str}, keep_default_na=False)
    frame.to_parquet(tmp_path / "log.parquet")
    assert contents(read_slate_log(tmp_path / "log.parquet", ["price"])) == clean
    renamed = frame.rename(columns={"item": "a", "market": "b"})
    assert contents(read_slate_log(renamed, ["price"], {"item": "a", "market": "b"})) == clean
    (tmp_path / "bare.csv").write_text(body, "utf-8")
    assert contents(read_slate_log(tmp_path / "bare.csv"))[:-1] == clean[:-1]


@pytest.mark.filterwarnings("ignore:.*sorted by id")
@given(
    st.lists(st.tuples(st.integers(0, 2), st.permutations("abc"), st.integers(0, 2)), min_size=1),
    st.randoms(),
)
def test_counts_are_those_of_a_plain_loop_in_any_row_order(rounds, random):
    rows, counts = [], Counter()
    for index, (market, items, chosen) in enumerate(rounds):
        for place, item in enumerate(items[:2]):
            rows.append((market, index, place, item, place == chosen, counts[market, item]))
            counts[market, item] += place == chosen
    expected = [row[-1] for row in sorted(rows)]
    random.shuffle(rows)
    frame = pd.DataFrame(rows, columns=["market", "round", "position", "item", "selected", "seen"])
    log = read_slate_log(frame, ["seen"])
    assert log.counts.tolist() == log.features[:, 0].tolist() == expected


@pytest.mark.parametrize("ids", [["10", "9"], ["2024-05-02 09:00", "2024-05-01 17:30"]])
def test_numbers_and_times_put_the_rounds_in_order(ids):
    with pytest.warns(DataWarning, match="sorted by id"):
        log = read_slate_log(pd.DataFrame({"round": ids, "item": "a", "selected": [0, 1]}))
    assert log.counts.tolist() == [0, 1]


def test_other_ids_keep_the_order_of_the_rows():
    log = read_slate_log(pd.DataFrame({"round": ["z", "a"], "item": "a", "selected": [1, 0]}))
    assert log.counts.tolist() == [0, 1]


def test_markets_without_popularity(path):
    log = read_slate_log(path, markets_without_popularity=["north"])
    assert np.flatnonzero(log.counts).tolist() == [9]
    with pytest.raises(DataError, match="no market 'east'; its markets are 'north', 'south'"):
        read_slate_log(path, markets_without_popularity=["east"])
    unmarked = pd.read_csv(io.StringIO("round,item,selected\n1,a,1"))
    with pytest.raises(DataError, match="no market column"):
        read_slate_log(unmarked, markets_without_popularity=["north"])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,a,0,1,0,0", r"item 'a' is shown twice in round '1' \(also on line 2\)"),
        ("1,b,0,0,0,0", "position 0 is taken twice"),
        ("1,b,0,,0,0", "position is missing"),
        ("1,b,0,1.5,0,0", "position 1.5 is not a whole number"),
        ("1,b,0,1,-2,0", "prior_selections -2 is not a whole number"),
        ("1,b,maybe,1,0,0", "selected is 'maybe'"),
        ("1,b,0,1,0,cheap", "price.*'cheap'"),
        ("1,b,0,1,0,1e200", "price 1e.200 is too large"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, row, cause):
    path = tmp_path / "log.csv"
    path.write_text(f"round,item,selected,position,prior_selections,price\n1,a,1,0,0,0\n{row}\n")
    with pytest.raises(DataError, match=f"log.csv, line 3: {cause}"):
        read_slate_log(path, ["price"])


BANDIT = ",timestamp,item_id,position,click,propensity_score\n" + "".join(
    f"{row},2024-05-01 10:0{row}:00+00:00,{row % 2},{1 + row % 3},{row // 3},0.{row + 1}\n"
    for row in range(4)
)


def test_bandit_feedback_has_a_round_for_each_row(save):
    log = read_slate_log(save(BANDIT))
    assert (log.n_rounds, log.positions.tolist()) == (4, [1, 2, 3, 1])
    assert log.propensities.tolist() == [0.1, 0.2, 0.3, 0.4]
    without = save(BANDIT.replace("propensity_score", "score"))
    with pytest.raises(ValueError, match="if each row is a round of its own, pass columns"):
        read_slate_log(without)
    assert read_slate_log(without, columns={"round": None}).n_rounds == 4


@pytest.mark.parametrize("cell", ["0", "35", "high"])
def test_a_propensity_that_is_no_chance_is_an_error_only_if_named(save, cell):
    path = save(BANDIT.replace(",0.3\n", f",{cell}\n"))
    with pytest.warns(DataWarning, match="no propensities were read: line 4"):
        assert read_slate_log(path).propensities is None
    with pytest.raises(ValueError, match="line 4: propensity"):
        read_slate_log(path, columns={"propensity": "propensity_score"})


def _visits(**columns):
    table = {"round": [1, 1, 2, 2, 3, 3], "item": list("ababab"), "selected": [1, 0, 0, 1, 0, 0]}
    return pd.DataFrame({**table, **columns})


@pytest.mark.parametrize("name", ["user", "user_id", "Customer ID", "visitorId"])
def test_users_are_found_by_their_usual_names_and_guests_are_no_one(name):
    log = read_slate_log(_visits(**{name: ["zoe", "zoe", "guest", "guest", "al", ""]}))
    assert (log.users.tolist(), log.user_ids) == ([1, -1, 0], ["al", "zoe"])
    assert f"{name!r} as the user (2 users" in log.reading[0]


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        ({"user": range(6)}, "differs within rounds"),
        ({"customer": 1, "visitor": 2}, "Several columns could be the user"),
    ],
)
def test_a_doubtful_user_column_is_set_aside_and_said(columns, note):
    log = read_slate_log(_visits(**columns))
    assert (log.users == -1).all()
    assert note in " ".join(log.reading)


def test_a_slip_in_one_round_s_user_costs_only_that_round():
    table = {"round": np.arange(40) // 2, "item": np.arange(40) % 2, "selected": [1, 0] * 20}
    log = read_slate_log(pd.DataFrame(table).assign(user=["Al"] + ["al"] * 39))
    assert (log.users.tolist(), log.user_ids) == ([-1] + [0] * 19, ["al"])
    assert "differs within 1 round" in " ".join(log.reading)


def test_text_features_are_categories_in_this_log_and_the_next():
    colours = ["red", "blue", "blue", "green", "blue", ""]
    log = read_slate_log(_visits(colour=colours, price=range(6)), ["colour", "price"])
    assert log.categories == {"colour": ["", "green", "red"]}
    assert log.features[[0, 1, 3]].tolist() == [[0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 3]]
    later = _visits(colour=["pink", "red"] * 3)
    later = read_slate_log(later, ["colour"], categories=log.categories)
    assert later.features[:2].tolist() == [[0, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("cells", [["1", "2", "3", "4", "5", "six"], ["12 kg"] * 6])
def test_numbers_with_a_slip_or_a_unit_are_not_categories(cells):
    with pytest.raises(DataError, match="weight"):
        read_slate_log(_visits(weight=cells), ["weight"])


def test_a_text_feature_with_too_many_values_is_refused():
    table = {"round": range(200), "item": 1, "selected": 0, "url": [f"p{n}" for n in range(200)]}
    with pytest.raises(DataError, match="text with 200 values"):
        read_slate_log(pd.DataFrame(table), ["url"])


def test_the_chance_of_an_item_in_its_position_is_preferred_to_the_slate_s():
    log = read_slate_log(_visits(pscore=0.1, pscore_item_position=0.5))
    assert (log.propensities == 0.5).all()
