"""The adapters, with the real libraries."""

import numpy as np
import pytest

from agents import Cornac, Implicit, RandomRanker
from popbias_gym import benchmark, make_world
from popbias_gym.benchmarking.ranker_factories import ranker_factories
from popbias_gym.ranking.episode import run_episode
from popbias_gym.ranking.registry import resolve

implicit = pytest.importorskip("implicit")
cornac = pytest.importorskip("cornac")

SMALL = {"scenario": "returning", "n_users": 12, "n_items": 30, "slate_size": 4, "intercept": -1}
IMPLICIT = [f"implicit:{name}" for name in ("als", "bpr", "lmf", "cosine", "tfidf", "bm25")]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*IMPLICIT, "cornac:BPR", "cornac:MostPop", "cornac:EASE+fpc"])
def test_a_named_model_runs_and_a_seed_decides(name, capsys):
    ranker, world = ranker_factories(name)[0].make(), make_world(**SMALL, horizon=20)
    assert (run_episode(ranker, world, 0).slate == run_episode(ranker, world, 0).slate).all()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "ranker",
    [
        Implicit(lambda: implicit.als.AlternatingLeastSquares(factors=2, use_gpu=False)),
        Implicit(implicit.nearest_neighbours.CosineRecommender),
        Cornac(lambda: cornac.models.BPR(k=4, learning_rate=0.1, seed=1)),
    ],
)
def test_ids_keep_their_meaning(ranker, small_problem, log_of):
    # Two tastes. User 0 and item 0 have no selections, and user 9 is yet to find item 5.
    table = np.arange(20)[:, None] % 2 == np.arange(12) % 2
    table[0] = table[:, 0] = table[9, 5] = False
    ranker.reset(small_problem(20, 12), np.random.default_rng(0))
    ranker.fit(log_of((20, 12), *table.nonzero(), table[table]))
    assert ranker.score(9)[5] > ranker.score(9)[::2].max()
    np.testing.assert_allclose(ranker.score(0), table.sum(0) / 10)


def test_a_library_that_raises_fails_only_its_own_runs():
    rankers = {
        "bad": Implicit(lambda: implicit.als.AlternatingLeastSquares(factors=-1)),
        "ease": "ease",
    }
    with pytest.warns(UserWarning, match="Implicit model failed to fit"):
        results = benchmark(rankers, **SMALL, horizon=5, seeds=1, progress=False)
    assert results.runs["regret"].notna().tolist() == [False, True]


def test_a_model_or_a_wrong_name_is_refused():
    with pytest.raises(ValueError, match=r"write Cornac\(lambda: BPR\(...\)\)"):
        Cornac(cornac.models.BPR())
    with pytest.raises(ValueError, match="did you mean 'BPR'"):
        resolve("cornac:BPRR")


@pytest.mark.parametrize(
    ("adapter", "make"),
    [
        (Implicit, lambda: implicit.cpu.bpr.BayesianPersonalizedRanking(factors=4, num_threads=2)),
        (Cornac, lambda: cornac.models.BPR(k=4, num_threads=2)),
        (Cornac, lambda: cornac.models.MF(k=4)),
    ],
)
def test_a_model_from_a_function_is_seeded_and_held_to_one_thread(adapter, make):
    ranker, world = adapter(make), make_world(**SMALL, horizon=5)
    scores = []
    for seed in (0, 0, 1):
        ranker.reset(world.problem, np.random.default_rng(seed))
        ranker.warm_start(run_episode(RandomRanker(), world, 0).history)
        ranker.fit(ranker.current_log())
        scores.append(np.array([ranker.score(user) for user in range(12)]).tolist())
    assert scores[0] == scores[1] != scores[2]
    assert ranker.model.num_threads == 1


@pytest.mark.parametrize("name", ["MF", "SVD", "NMF", "PMF", "BaselineOnly", "UserKNN", "BPR"])
def test_cornac_learns_which_items_are_liked(name, small_problem, log_of):
    rng, chance = np.random.default_rng(0), np.linspace(0.05, 0.9, 20)
    user, item = np.nonzero(rng.random((60, 20)) < 0.7)
    ranker = Cornac.from_argument(name)
    ranker.reset(small_problem(60, 20), rng)
    ranker.fit(log_of((60, 20), user, item, rng.random(len(item)) < chance[item]))
    scores = np.mean([ranker.score(user) for user in range(60)], 0)
    assert np.corrcoef(scores, chance)[0, 1] > 0.85
    assert ranker.model.min_rating == (name == "BPR")
