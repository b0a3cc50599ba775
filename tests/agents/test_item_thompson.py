"""The bandit on items: its posterior is the log's, and its slates are draws from that."""

import numpy as np
import pytest
from scipy import integrate, stats

from agents import Context, ItemThompsonRanker
from popbias_gym import History, PopularityBiasEnv, Recommender, World, benchmark, make_world
from popbias_gym.ranking.episode import run_episode


def context_of(env):
    return Context.from_observation(env.reset(seed=0)[0])


@pytest.mark.parametrize("choice", ["softmax", "position", "cascade"])
def test_its_posterior_counts_the_history_and_every_round_as_a_recommenders_log_does(choice):
    class Both(ItemThompsonRanker):
        def reset(self, problem, rng):
            super().reset(problem, rng)
            keeper.reset(problem, rng)

        def warm_start(self, history):
            super().warm_start(history)
            keeper.warm_start(history)

        def update_round(self, *arguments):
            super().update_round(*arguments)
            keeper.update_round(*arguments)

    keeper, ranker = type("Keeper", (Recommender,), {"fit": None, "score": None})(), Both()
    sizes = {"n_items": 12, "n_users": 6, "slate_size": 4, "horizon": 80}
    run_episode(ranker, make_world("returning", choice=choice, intercept=-1, **sizes), 0)
    log = keeper.current_log()
    assert log.selected[log.round == 0].any()
    np.testing.assert_allclose(ranker.selections, 1 + log.selection_counts)
    skips = np.bincount(log.item, log.examination * ~log.selected)
    np.testing.assert_allclose(ranker.skips, 9 + skips, rtol=1e-6)


def test_an_item_is_shown_with_the_chance_that_its_rate_is_the_highest():
    env = PopularityBiasEnv(n_items=2, slate_size=1)
    ranker, context = ItemThompsonRanker(env, prior_skips=1), context_of(env)
    for item, selection in [(0, 0), (0, 0), (0, None), (1, None)]:
        ranker.update(context, np.array([item]), selection)
    chance = integrate.quad(lambda x: stats.beta.pdf(x, 3, 2) * stats.beta.cdf(x, 1, 2), 0, 1)[0]
    first = sum(ranker.rank(context)[0] == 0 for _ in range(2000))
    assert stats.binomtest(first, 2000, chance).pvalue > 0.01


def test_the_best_available_item_takes_the_most_examined_position():
    env = PopularityBiasEnv(n_items=4, choice="position", examination=[0.2, 0.5, 1], candidates=4)
    ranker, context = ItemThompsonRanker(env), context_of(env)
    ranker.selections, ranker.skips = np.array([1, 2, 3, 4]) * 1e6, np.full(4, 1e6)
    assert ranker.rank(context).tolist() == [1, 2, 3]
    two = context._replace(available=np.array([True, True, False, False]))
    assert ranker.rank(two)[:2].tolist() == [0, 1]


def test_a_new_item_starts_from_the_prior():
    env = PopularityBiasEnv("trending", n_items=3)
    ranker, context = ItemThompsonRanker(env), context_of(env)
    ranker.update(context, np.arange(3), 0)
    ranker.rank(context._replace(item_age=np.array([0, 0, 1])))
    assert ranker.selections.tolist() == [1, 1, 1]
    assert (ranker.skips > 9).tolist() == [False, False, True]


def test_ratings_tell_it_nothing_of_a_click_rate():
    ranker = ItemThompsonRanker(World.from_scores(np.zeros((2, 4))).problem)
    ranker.warm_start(History(np.arange(2), np.arange(2), np.full(2, -1), np.ones(2, bool)))
    assert ranker.selections.tolist() == [1] * 4


def test_it_finds_the_items_that_everyone_likes():
    world = World.from_scores(np.tile(np.linspace(-3, 1, 20), (5, 1)), horizon=500)
    summary = benchmark(
        "item-thompson,random,quality", world=world, seeds=2, progress=False
    ).summary
    bandit, random, _ = summary.regret
    assert bandit < 0.3 * random


def test_a_prior_that_is_no_distribution_is_refused():
    with pytest.raises(ValueError, match="prior_skips=0"):
        ItemThompsonRanker(prior_skips=0)
