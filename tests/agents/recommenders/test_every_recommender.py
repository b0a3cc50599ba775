"""What holds for every recommender, bare or corrected."""

import copy
import pickle

import numpy as np
import pytest

import agents
from agents import RandomRanker
from popbias_gym import PopularityBiasEnv, World, benchmark, make_world
from popbias_gym.benchmarking.search_spaces import replayed
from popbias_gym.ranking.episode import run_episode
from popbias_gym.ranking.factories import default_settings
from popbias_gym.ranking.registry import resolve
from popbias_gym.worlds.history import History

OWN = ["mf", "mf-ips", "mf-qp", "mf-bayes", "ease", "pd"]
CORRECTED = ["mf+dscale", "ease+fpc", "pd+xquad", "mf-qp+fairco", "mf-ips+xquad+fpc+fairco+dscale"]
SMALL = {"scenario": "returning", "n_users": 6, "n_items": 12, "slate_size": 3, "intercept": -1}
WORLDS = {
    "usual": SMALL,
    "softmax": {**SMALL, "choice": "softmax", "history": "none"},
    "cascade": {**SMALL, "choice": "cascade"},
    "used up": {**SMALL, "n_items": 4, "intercept": 100},
    "never selects": {**SMALL, "intercept": -100},
    "one of each": {**SMALL, "n_users": 1, "n_items": 1, "slate_size": 1, "intercept": 1},
}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def made(name, refit_every=15):
    ranker = resolve(name).make()
    ranker.refit_every = refit_every
    return ranker


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.parametrize("name", OWN + CORRECTED)
def test_slates_are_valid_and_a_seed_decides_them(name, world):
    world, ranker = make_world(**WORLDS[world], horizon=30), made(name)
    first = run_episode(ranker, world, 0)
    again = run_episode(pickle.loads(pickle.dumps(ranker)), world, 0)
    assert not first.repaired.any()
    assert (first.slate == again.slate).all()


@pytest.mark.parametrize("name", ["MF", "QPMF"])
def test_predict_passes_the_history_through_a_correction(name):

    env = PopularityBiasEnv(**SMALL)
    ranker = agents.FPC(getattr(agents, name)(env))
    ranker.predict(env.reset(seed=0)[0])
    assert copy.deepcopy(ranker).current_log().item.tolist() == env.history.item.tolist()


@pytest.mark.parametrize("name", OWN)
def test_it_learns_two_tastes(name):
    likes = (np.arange(40)[:, None] % 2 == np.arange(60) % 2) * 0.6
    rules = {"link": "linear", "choice": "position", "repeats": False, "history": "random"}
    world = World.from_scores(likes, slate_size=10, horizon=250, **rules)

    def share_liked(ranker):
        episode = run_episode(ranker, world, 0)
        return (likes[episode.user[-100:, None], episode.slate[-100:]] > 0).mean()

    assert share_liked(made(name, 30)) > share_liked(RandomRanker()) + 0.15


@pytest.mark.parametrize("name", OWN)
def test_it_learns_from_the_rows_of_a_ratings_file(name, small_problem):
    user, item = np.nonzero(np.arange(30)[:, None] % 3 == np.arange(30) % 3)
    kept = (user != 0) | (item != 3)
    ranker = made(name)
    ranker.reset(small_problem(30, 30), np.random.default_rng(0))
    ranker.warm_start(History(user[kept], item[kept], 0 * user[kept] - 1, kept[kept]))
    for _ in range(3):
        ranker.fit(ranker.current_log())
    scores = ranker.score(0)
    assert scores[3] > scores[np.arange(30) % 3 > 0].max()
    with pytest.raises(ValueError, match="user=30"):
        ranker.score(30)


@pytest.mark.parametrize("name", [*OWN, *CORRECTED, "pd+dscale", "implicit:bpr+fpc", "cornac:MF"])
def test_its_search_space_holds_its_defaults_and_every_trial_runs(name):
    pytest.importorskip("optuna")
    for library in {"implicit", "cornac"} & {name.partition(":")[0]}:
        pytest.importorskip(library)
    factory = resolve(name).make
    defaults = default_settings(factory)
    settings, _ = replayed(factory, defaults, 0)
    assert settings
    assert settings.items() <= defaults.items()
    results = benchmark(name, **SMALL, horizon=8, seeds=1, tune=7, tune_seeds=1, progress=False)
    assert results.notices == []
    assert len({str(one) for one in results.tuning.settings}) == 7
    assert results.summary.note.tolist() == [""]
