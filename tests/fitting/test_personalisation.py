import pytest

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.personalisation import looks_personalised
from popbias_gym.fitting.timeline import Timeline


@pytest.mark.parametrize(
    "kind",
    [
        {"tastes": "segments", "logger": "personalised"},
        {"tastes": "factors", "logger": "personalised", "exploring": 0.3},
        {"logger": "random"},
        {"logger": "campaigns"},
        {"logger": "popular", "popularity": "lasts", "exploring": 0.3},
        {"logger": "personalised", "trends": "waves", "exploring": 0.3},
        {"stock": 0.3},
    ],
)
def test_only_slates_that_follow_tastes_look_personalised(platform, kind):
    log = read_slate_log(platform(**kind, n_rounds=3_000).log)
    assert looks_personalised(Timeline(log, "rounds")) == ("tastes" in kind)
