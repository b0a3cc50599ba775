"""Corrections after a ranker's name."""

import pytest

import agents
from popbias_gym.ranking.registry import resolve

OWN = """
import popbias_gym

class Mine(popbias_gym.Recommender):
    def fit(self, log): ...
    def score(self, user): ...
"""


def test_corrections_wrap_in_the_order_written():
    label, make = resolve("mf-ips+fpc+dscale")
    made = make()
    assert label == "mf-ips+fpc+dscale"
    layers = [made, made.recommender, made.recommender.recommender]
    assert list(map(type, layers)) == [agents.DScale, agents.FPC, agents.IPSMF]
    assert make().recommender is not made.recommender


def test_a_plus_in_a_path_is_no_correction(tmp_path):
    file = tmp_path / "a+fpc" / "b+c.py"
    file.parent.mkdir()
    file.write_text(OWN)
    assert resolve(f"{file}:Mine").label == "Mine"
    label, make = resolve(f"{file}:Mine+fpc")
    assert (label, type(make().recommender).__name__) == ("Mine+fpc", "Mine")


def test_a_plus_in_an_argument_reaches_the_ranker():
    with pytest.raises(ValueError, match=r"unknown implicit model 'als\+stats'"):
        resolve("implicit:als+stats+fpc")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mf+fcp", "unknown correction 'fcp'.*choose from dscale, fairco, fpc, xquad"),
        ("mf+", "unknown correction ''"),
        ("mf+fpc+dscale+fpc", r"\+fpc twice"),
        ("random+fpc", "'random' has none; put it after mf"),
        ("+fpc", "unknown ranker ''"),
    ],
)
def test_a_wrong_correction_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        resolve(text)
