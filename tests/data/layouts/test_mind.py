import numpy as np
import pandas as pd
import pytest

from popbias_gym.data.messages import DataError
from popbias_gym.data.ratings import read_ratings
from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.data.titles import read_titles

BEHAVIORS = (
    "1\tU1\t11/14/2019 1:00:00 PM\tN1 N2\tN7-0 N8-1\n"
    "2\tU2\t11/14/2019 1:00:00 AM\t\tN9-1 N7-1 N8-0\n"
    "3\tU1\t11/15/2019 6:00:00 AM\tN1\tN8-0 N9-0 N7-0\n"
    "4\tU3\t11/14/2019 9:00:00 AM\tN3 N2\tN7-1 N9-0\n"
)


def test_behaviors(save, is_impressions):
    path = save(BEHAVIORS)
    assert read_slate_log(path).unused == ["history"]
    bare = pd.read_csv(path, sep="\t", header=None)
    named = bare.set_axis(["id", "user", "time", "history", "impressions"], axis=1)
    for source in (path, bare, named, save(named, "named.csv")):
        log = read_slate_log(source)
        assert is_impressions(log)
        assert np.isnan(log.positions).all()
    assert read_slate_log(path, columns={"position": "order"}).positions[:4].tolist() == [
        0,
        1,
        2,
        0,
    ]


def test_joined_files_repeat_their_ids(save):
    assert read_slate_log(save(BEHAVIORS + BEHAVIORS.replace("2019", "2020"))).n_rounds == 8


def test_a_first_row_without_its_id_is_no_header(save):
    with pytest.raises(DataError, match="line 1: round is missing"):
        read_slate_log(save(BEHAVIORS[1:]))


def test_clicks_serve_as_ratings(stars, holds, save):
    lines = [
        f"{user}\tU{user}\t11/14/2019 1:00:00 PM\t\t"
        + " ".join(f"N{item}-{int(star > 0)}" for item, star in enumerate(row))
        for user, row in enumerate(stars)
    ]
    assert holds(read_ratings(save("\n".join(lines))), stars > 0)
    assert holds(
        read_ratings(save("\n".join(line.partition("\t")[2] for line in lines))), stars > 0
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BEHAVIORS.replace("N9-0 N7-0", "N9-0 N7"), "line 3: 'N7' does not end in -1"),
        (BEHAVIORS.replace("-0", "").replace("-1", ""), "MIND's test set"),
    ],
)
def test_faults(save, text, message):
    with pytest.raises(DataError, match=message):
        read_slate_log(save(text))


def test_news(save):
    lines = [f'N{n}\tsports\tgolf\t"Par" for {n}\tAn abstract\turl\t[]\t[]\n' for n in (7, 8)]
    assert read_titles(save("".join(lines)), ["N8"], {}) == ['"Par" for 8']
