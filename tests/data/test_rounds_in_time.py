from collections import Counter

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from popbias_gym.data.messages import DataError, DataWarning
from popbias_gym.data.slate_log import read_slate_log

STAMPS = ["2024-05-31 10:00", "2024-05-31 08:00", "2024-05-31 09:00"]


def log_of(**columns):
    """Three rounds, each of which shows and selects one item."""
    return pd.DataFrame({"round": [1, 2, 3], "item": list("abc"), "selected": 1, **columns})


def order(log):
    return "".join(log.item_ids[item] for item in log.items)


@pytest.mark.filterwarnings("ignore:.*same time")
@settings(max_examples=40, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(0, 1), st.integers(0, 4), st.integers(0, 3)), min_size=1),
    st.randoms(),
)
def test_counts_are_the_selections_at_earlier_instants(rounds, random):
    rounds = [*rounds, (0, 9, 0)]
    rows = []
    for index, (market, time, clicks) in enumerate(rounds):
        earlier = Counter(c for m, t, c in rounds if m == market and t < time)
        for bit in (1, 2):
            seen = sum(n for clicked, n in earlier.items() if clicked & bit)
            rows.append((market, index, 1_700_000_000 + time, bit, bool(clicks & bit), seen))
    random.shuffle(rows)
    frame = pd.DataFrame(rows, columns=["market", "round", "time", "item", "selected", "seen"])
    log = read_slate_log(frame, ["seen"])
    assert log.counts.tolist() == log.features[:, 0].tolist()
    instants = list(zip(log.markets, log.times, strict=True))
    assert instants == sorted(instants)


@pytest.mark.parametrize(
    "columns",
    [
        {"timestamp": STAMPS},
        {"Zeitpunkt": STAMPS},
        {"created_at": pd.to_datetime(STAMPS).tz_localize("Asia/Tokyo")},
        {"date": 20240531, "time_ms": [1_717_000_000_003, 1_717_000_000_001, 1_717_000_000_002]},
        {"date": ["31.05.2024", "30.05.2024", "31.05.2024"], "time": ["10:00", "23:00", "9:00"]},
        {"time": [0.2, 0.9, 0.4], "timestamp": STAMPS},
        {"published_time": sorted(STAMPS), "impression_time": STAMPS},
    ],
)
def test_the_time_column_is_found(columns):
    log = read_slate_log(log_of(**columns))
    assert (order(log), log.time_unit) == ("bca", "seconds")
    assert "in order of time" in log.reading[1]


@pytest.mark.parametrize("place", [1, 2, 3])
def test_a_time_column_without_a_header(save, place):
    frame = log_of()
    frame.insert(place, "time", STAMPS)
    assert order(read_slate_log(save(frame, header=False))) == "bca"


def test_the_time_can_be_named_or_ignored():
    assert order(read_slate_log(log_of(tick=[9, 1, 5]), columns={"time": "tick"})) == "bca"
    assert order(read_slate_log(log_of(time=STAMPS), columns={"time": None})) == "abc"
    as_rounds = read_slate_log(log_of(time=sorted(STAMPS)), columns={"round": "time"})
    assert as_rounds.times[1] - as_rounds.times[0] == 3600


def test_durations_are_not_silently_taken_for_times():
    frame = log_of(time=[30, 10, 20])
    with pytest.warns(DataWarning, match="if they are durations"):
        assert read_slate_log(frame).time_unit is None
    assert read_slate_log(frame, ["time"]).times is None
    per_item = pd.concat([frame, frame.assign(item="z", time=99)])
    assert "differs within rounds" in " ".join(read_slate_log(per_item).reading)


def test_an_assumed_order_is_said():
    assert "order of the rounds was assumed" in read_slate_log(log_of()).reading[1]
    with pytest.warns(DataWarning, match="no time column, the order .* assumed from their ids"):
        read_slate_log(log_of().rename(columns={"round": "impression_id"}))


def test_round_ids_beyond_64_bits_give_an_order_and_no_gaps():
    log = read_slate_log(log_of(round=[str(number * 10**24) for number in (1, 2, 5)]))
    assert (order(log), log.steps.tolist()) == ("abc", [0, 1, 2])


def test_day_and_month_warn_only_if_the_order_depends_on_them():
    with pytest.warns(DataWarning, match="day and month could be swapped.*order depends"):
        read_slate_log(log_of(date=["01/02/2024", "02/01/2024", "03/03/2024"]))
    log = read_slate_log(log_of(date=["1/7/2024", "1/2/2024", "1/5/2024"]))
    assert (order(log), log.times[2] - log.times[0]) == ("bca", 5 * 86_400)


def test_ids_order_a_day_only_if_they_follow_the_dates():
    days = ["2024-05-30", "2024-05-30", "2024-05-31"]
    assert read_slate_log(log_of(item="a", date=days)).counts.tolist() == [0, 1, 2]
    assert read_slate_log(log_of(item="a", date=days[::-1])).counts.tolist() == [0, 0, 2]


@pytest.mark.parametrize(
    ("cell", "fault"), [("soon", "'soon' is not a date"), (None, "is missing")]
)
def test_a_broken_time_is_an_error_if_the_column_was_named(cell, fault):
    frame = log_of(time=[*STAMPS[:2], cell])
    with pytest.raises(DataError, match=f"row 2: time {fault}"):
        read_slate_log(frame, columns={"time": "time"})
    with pytest.warns(DataWarning, match=f"'time' was not used: row 2: time {fault}"):
        assert read_slate_log(frame).times is None


def test_times_with_and_without_a_zone():
    with pytest.warns(DataWarning, match="those without were taken as UTC"):
        log = read_slate_log(log_of(time=[*STAMPS[:2], "2024-05-31 09:00+02:00"]))
    assert order(log) == "cba"
