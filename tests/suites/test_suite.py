"""The online track, and what a card gives."""

import numpy as np
import pandas as pd
import pytest

from popbias_gym import Ranker, Scorecard, suite
from popbias_gym.benchmarking import workers
from popbias_gym.suites import scorecard

QUIET = {"tasks": ["trending"], "progress": False}
pytestmark = pytest.mark.usefixtures("small_suite")


class Fixed(Ranker):
    def __init__(self, first=0):
        self.first = first

    def rank(self, context):
        return self.first + np.arange(3)


def row(card, ranker, task):
    return card.scores.set_index(["ranker", "task"]).loc[ranker, task]


@pytest.fixture(scope="module")
def card(small_suite):
    """`mf` needs ids, which `trending` does not show. A label can be any text."""
    with pytest.warns(UserWarning, match="<b>&_ has no score on trending: MF needs to know who"):
        return suite({"popularity": "popularity", "<b>&_": "mf"}, **QUIET)


def test_a_built_in_ranker_played_by_a_user_gets_its_stored_score(card):
    own, stored = (row(card, name, "trending") for name in ("popularity", "popularity (stored)"))
    numbers = ["score", "low", "high"]
    assert own[numbers].tolist() == pytest.approx(stored[numbers].tolist(), abs=1e-4)
    assert (own["stored"], stored["stored"]) == (False, True)
    assert (row(card, "planner", "mean")["marks"], card.version) == ("oracle", 1)
    assert isinstance(card, Scorecard)


def test_a_task_that_cannot_be_played_is_named_with_the_reason(card):
    unplayed = row(card, "<b>&_", "trending")
    assert np.isnan([unplayed["score"], row(card, "<b>&_", "mean")["score"]]).all()
    assert "needs to know who the user is" in unplayed["note"]
    assert "<b>&_ played no task." in card.findings


def test_the_page_opens_with_the_picture_and_exports_keep_text_as_text(card, tmp_path):
    card.write_report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert page.index("<img") < page.index("<table")
    assert "<b>&_" not in page
    assert "&lt;b&gt;&amp;_" in page
    assert r"\textless{}b\textgreater{}\&\_ &" in card.to_latex()
    for text in (page, card.to_latex(), card.to_markdown(), repr(card)):
        assert "version 1" in text
        assert "planner (oracle)" in text
        assert "not the usual 8" in text


def test_the_picture_marks_the_rankers_with_and_without_the_skill(card):
    [axes] = card.plot().axes
    places = {text.get_text(): text.xy[0] for text in axes.texts if hasattr(text, "xy")}
    assert places == {name: row(card, name, "trending")["score"] for name in ("myopic", "planner")}
    assert axes.get_yticklabels()[0].get_text() == "Investing in popularity\ntrending"


def test_a_ranker_that_fails_in_one_world_has_no_score_there():
    worlds = []

    class Fragile(Fixed):
        def reset(self, problem, rng):
            worlds.append(problem)
            assert len(worlds) < 3, "no luck"

    with pytest.warns(UserWarning, match="Fragile has no score on trending: it failed.*no luck"):
        card = suite(Fragile, **QUIET)
    assert np.isnan(row(card, "Fragile", "trending")["score"])


def test_a_slate_that_breaks_the_rules_is_repaired_and_the_card_says_so():
    class Careless(Ranker):
        def rank(self, context):
            return [0, 0, 0]

    with pytest.warns(UserWarning, match="Careless on trending: the env had to replace"):
        assert row(suite(Careless, **QUIET), "Careless", "trending")["score"] < 0.5


def test_it_resumes_refuses_a_changed_ranker_and_marks_a_tuned_one(tmp_path, monkeypatch):
    class Tunable(Fixed):
        @classmethod
        def suggest(cls, trial):
            return {"first": trial.suggest_int("first", 1, 9)}

    first = suite(Tunable, out=tmp_path, tune=2, **QUIET)
    assert row(first, "Tunable", "mean")["marks"] == "tuned"
    stored = pd.read_csv(tmp_path / "scores.csv")
    np.testing.assert_allclose(stored["score"], first.scores["score"])
    assert set(stored["suite_version"]) == {1}
    played, play = [], workers.play
    monkeypatch.setattr(workers, "play", lambda job: played.append(job) or play(job))
    assert suite(Tunable, out=tmp_path, tune=2, **QUIET).scores.equals(first.scores)
    assert len(played) < 5
    Tunable.rank = lambda self, context: [20, 21, 22]
    with pytest.raises(ValueError, match="Tunable"):
        suite(Tunable, out=tmp_path, tune=2, **QUIET)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"tasks": ["fatige"]}, "did you mean 'fatigue'"),
        ({"tasks": []}, "tasks is empty"),
        ({"rankers": []}, "rankers is empty"),
        ({"rankers": "slateq"}, "slateq must be trained first"),
        ({"tune": 3}, "tune cannot take effect"),
        ({"trainers": [lambda env: 0]}, r"train\(env_keywords, steps, seed\)"),
        ({"trainers": "slatq"}, "did you mean 'slateq'"),
        ({"rankers": "random", "trainers": "random", "jobs": 0}, "jobs=0"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(keywords, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        suite(**keywords, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["report.html", "scores.csv", "scores.tex"])
def test_a_file_of_the_users_is_not_overwritten(name, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ValueError, match=f"{name} is not a suite's"):
        suite(out=tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_folders_other_rankers_are_not_dropped_from_its_card(tmp_path):
    (tmp_path / "online" / "earlier").mkdir(parents=True)
    with pytest.raises(ValueError, match="earlier holds a ranker or trainer that this call lacks"):
        suite(Fixed, out=tmp_path)


def test_a_model_that_was_trained_beforehand_is_marked():
    class Trained(Fixed):
        trained_on = "another world"

    assert row(suite(Trained, **QUIET), "Trained", "mean")["marks"] == "pretrained"


def test_a_lead_within_its_interval_is_not_called_clear():
    stored = scorecard.stored_entries().query("track == 'online' and task == 'trending'")
    best = stored.query("ranker == 'planning-qp'").assign(ranker="mine")
    for gains, words in (([0.1, -0.1, 0.03], "not clearly apart from"), (0.1, "clearly ahead of")):
        own = best.assign(welfare=best["welfare"] + gains).itertuples(index=False)
        assert f"{words} planning-qp" in Scorecard({"online": ["trending"]}, list(own)).findings[0]
