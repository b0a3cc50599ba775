from functools import partial
from importlib import metadata
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from popbias_gym import Ranker, make_world, suite
from popbias_gym.suites import protocol
from popbias_gym.suites.trainer_checksum import checksum

QUIET = {"tasks": ["trending"], "progress": False}
pytestmark = pytest.mark.usefixtures("small_suite")


def own(card, ranker="mine"):
    return card.scores.query("ranker == @ranker and task == 'trending'").squeeze()


def returning(ranker, env_keywords, steps, seed):
    return ranker


def test_every_trainer_gets_the_same_worlds_and_budget_and_is_scored_there(tmp_path):
    calls, met = [], []

    class Spy(Ranker):
        needs_world = True

        def reset(self, problem, rng):
            met.append(self.world.fingerprint)
            raise LookupError

        def rank(self, context):
            return [0, 1, 2]

    def train(env_keywords, steps, seed):
        calls.append((env_keywords, steps, seed))
        return Spy

    with pytest.warns(UserWarning, match="LookupError"):
        suite(trainers={"a": train, "b": train}, **QUIET)
    worlds = [{"scenario": "trending", "world_seed": seed} for seed in (1000, 1001, 1002)]
    assert calls == [(world, 50_000, seed) for seed, world in enumerate(worlds)] * 2
    assert met[:3] == [make_world(**world).fingerprint for world in worlds]
    assert min(protocol.EPISODE_SEEDS) > 16_384 + 2  # No env of a training's batch has one.


def test_the_interval_is_over_trainings_and_the_tracks_stay_apart():
    def train(env_keywords, steps, seed):
        return "myopic" if seed else "random"

    card = suite(trainers={"mine": train}, **QUIET)
    _, _, score, low, high, *_ = own(card)
    each = own(card, "myopic")["score"] * np.array([0, 1, 1])
    assert score == pytest.approx(each.mean(), rel=0.3)
    assert high - score == pytest.approx(stats.t.ppf(0.975, 2) * stats.sem(each), rel=0.3)
    assert low < 0
    assert set(card.scores["track"]) == {"trained"}
    assert "dynamic-qp" not in set(card.scores["ranker"])


def test_a_finished_training_is_reused_unless_the_trainer_has_changed(tmp_path):
    calls = []

    def train(ranker, env_keywords, steps, seed):
        calls.append(seed)
        return ranker

    def score(ranker):
        return own(suite(trainers={"mine": partial(train, ranker)}, out=tmp_path, **QUIET))["score"]

    assert score("random") == pytest.approx(0, abs=0.01)
    next(tmp_path.glob("trained/*/*/trending-world1001/*.npz")).write_text("damaged")
    assert score("random") == pytest.approx(0, abs=0.01)
    assert calls == [0, 1, 2, 1]
    assert score("popularity") > 0.05
    assert calls[4:] == [0, 1, 2]


RATE = 1


def test_the_checksum_follows_globals_and_the_versions_of_libraries(monkeypatch):
    def train(env_keywords, steps, seed):
        return RATE

    found = [checksum(train)]
    monkeypatch.setitem(globals(), "RATE", 2)
    found.append(checksum(train))
    version = metadata.version
    monkeypatch.setattr(metadata, "version", lambda name: "9" if name == "torch" else version(name))
    assert len({*found, checksum(train)}) == 3


def test_the_checksum_follows_the_file_and_what_a_closure_holds(tmp_path):
    def made(rate):
        return lambda env_keywords, steps, seed: rate

    for one, other in ((0.1, 0.2), ([64], [256]), (np.arange(9_999) == 5_000, np.zeros(9_999) > 0)):
        assert checksum(made(one)) == checksum(made(one)) != checksum(made(other))
    file, found = tmp_path / "mine.py", []
    for rate in (1, 1, 2):
        file.write_text(f"RATE = {rate}\ndef train(env_keywords, steps, seed): ...\n")
        exec(compile(file.read_text(), file, "exec"), names := {})
        found.append(checksum(names["train"]))
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "returned nothing"),
        (("random", 1), "returned a tuple"),
        (
            SimpleNamespace(policy_class=0, num_timesteps=200_000),
            "200,000 steps, but the budget is 50,000",
        ),
        ("mf", "needs to know who the user is"),
    ],
)
def test_a_training_that_goes_wrong_has_no_score_and_is_not_stored(result, message, tmp_path):
    with pytest.warns(UserWarning, match=f"mine has no score on trending: it failed.*{message}"):
        card = suite(trainers={"mine": partial(returning, result)}, out=tmp_path, **QUIET)
    assert np.isnan(own(card)["score"])
    assert not (tmp_path / "trained").exists()
