from itertools import pairwise

import numpy as np
from scipy import stats

from agents import Context, PopularityRanker, RandomRanker
from popbias_gym import PopularityBiasEnv


def test_random_slates_and_the_popularity_rankers_first_are_uniform():
    env = PopularityBiasEnv(n_items=4, slate_size=2)
    context = Context.from_observation(env.reset()[0])
    for cls in (RandomRanker, PopularityRanker):
        ranker, slates = cls(env), []
        for _ in range(2400):
            ranker.reset(ranker.problem, ranker.rng)
            slates.append(ranker.rank(context))
        _, counts = np.unique(slates, axis=0, return_counts=True)
        assert len(counts) == 12
        assert stats.chisquare(counts).pvalue > 0.01


def test_the_popularity_ranker_sorts_by_count_and_never_reorders_a_tie(play):
    env = PopularityBiasEnv("position_only", n_items=4, rank_bias=[0, 0, 0, 0])
    played, _ = play(PopularityRanker(env), env, env.reset(seed=0)[0], 300)
    assert len({tuple(slate) for _, slate, _ in played}) > 1
    for (_, before, _), (context, after, _) in pairwise(played):
        assert after.tolist() == sorted(before, key=lambda item: -context.selection_counts[item])
