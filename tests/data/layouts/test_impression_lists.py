import numpy as np
import polars
import pytest

from popbias_gym.data import table_limits
from popbias_gym.data.messages import DataError, DataWarning
from popbias_gym.data.slate_log import read_slate_log


def test_ebnerd(impressions, is_impressions, save):
    names = {"shown": "article_ids_inview", "clicked": "article_ids_clicked"}
    frame = impressions.rename(columns={**names, "time": "impression_time"})
    frame = frame.assign(article_id=[None, 7, None, None], read_time=3.0, session_id=1)
    path = save(frame.to_parquet())
    for source in (path, polars.read_parquet(path)):
        log = read_slate_log(source)
        assert is_impressions(log)
        assert np.isnan(log.positions).all()


def test_ways_to_write_the_lists(impressions, is_impressions, save):
    def spelled(spell):
        lists = {name: impressions[name].map(spell) for name in ("shown", "clicked")}
        return impressions.assign(**lists)

    flags = [[0, 1], [1, 1, 0], [0, 0, 0], [1, 0]]
    sources = [
        impressions,
        impressions.drop(columns="impression_id"),
        impressions.assign(clicked=flags),
        impressions.rename(columns={"shown": "products_shown", "clicked": "products_clicked"}),
        save(impressions, "a"),
        save(spelled(np.array), "b"),
        save(spelled(lambda ids: [f"it's {n}" for n in ids]), "c"),
        save(spelled(lambda ids: " ".join(map(str, ids))), "d"),
        save(spelled(lambda ids: "|".join(map(str, ids))), "e"),
        save(impressions.to_json(orient="records", lines=True, date_format="iso"), "f"),
    ]
    for source in sources:
        log = read_slate_log(source)
        assert is_impressions(log)
        assert log.positions[:4].tolist() == [0, 1, 2, 0]


def test_features_of_the_impression_and_of_each_item(impressions):
    prices = impressions["shown"].map(lambda ids: [n / 2 for n in ids])
    log = read_slate_log(impressions.assign(price=prices, age=[1, 2, 3, 4]), ["price", "age"])
    assert log.features[:4].tolist() == [[4.5, 2], [3.5, 2], [4, 2], [3.5, 4]]
    with pytest.raises(DataError, match="row 1: feature price lists 2 values for 3 items"):
        read_slate_log(impressions.assign(price=[[1, 2]] * 4), ["price"])


@pytest.mark.parametrize(
    ("shown", "clicked", "said"),
    [
        ([7, 8, 7], [8, 8], r"merged 1 repeat of an item within its list \(first on row 0"),
        ([7, 8], [8, 9, 99], r"left out 2 clicks on an item that .* \(first on row 0"),
    ],
)
def test_repairs_are_said_aloud(impressions, is_impressions, shown, clicked, said):
    impressions.at[0, "shown"], impressions.at[0, "clicked"] = shown, clicked
    with pytest.warns(DataWarning, match=said):
        assert is_impressions(read_slate_log(impressions))


def test_entries_count_towards_the_limit_on_rows(impressions, monkeypatch):
    monkeypatch.setattr(table_limits, "MAX_ROWS", 6)
    with pytest.raises(DataError, match="row 2: the lists pass the limit of 6 entries"):
        read_slate_log(impressions)


def test_empty_lists_and_missing_clicks(impressions):
    with pytest.raises(DataError, match="no selected column"):
        read_slate_log(impressions.drop(columns="clicked"))
    impressions.at[2, "shown"] = []
    with pytest.warns(DataWarning, match="dropped 1 row with an empty list"):
        assert read_slate_log(impressions).n_rounds == 3


@pytest.mark.parametrize("others", [3, 300])
def test_a_session_s_other_events_are_left_out_and_counted(save, others):
    rows = ["s0,image of 7,,"] * others + ["s0,7,5|7|9,10|20|30", "s1,5,9|5,30|15"]
    path = save("\n".join(["session_id,reference,impressions,prices", *rows]))
    columns = {"item": "impressions", "selected": "reference", "round": "session_id"}
    with pytest.warns(DataWarning) as caught:
        log = read_slate_log(path, ["prices"], columns)
    assert [str(each.message).split(": ")[1] for each in caught] == [
        f"dropped {others} rows with an empty list of items"
    ]
    assert log.features[log.is_selected, 0].tolist() == [20, 15]


def test_lists_without_a_header_get_advice_that_works(save):
    rows = [f'{row}\tq\t50\t0.25\t["a", "b"]\t[false, false]\t[{row % 2}, 0]' for row in range(4)]
    path = save("\n".join(rows))
    with pytest.raises(ValueError, match="--columns item=4,selected=6"):
        read_slate_log(path)
    with pytest.warns(DataWarning, match="order of the rounds"):
        log = read_slate_log(path, columns={"item": 4, "selected": 6})
    assert (log.n_rounds, log.n_markets, log.is_selected.sum()) == (4, 1, 2)
