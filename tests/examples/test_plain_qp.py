import numpy as np

from agents import Context, QPRanker
from examples.plain_qp import PlainQP
from popbias_gym import PopularityBiasEnv, World


def test_the_plain_algorithm_and_qp_agree_round_by_round():
    # With every mean square and b_max at 1, qp's λ is 6 × regularisation × d for all parameters.
    quality, popularity = np.random.default_rng(0).choice([-1.0, 1.0], (2, 40, 6, 4))
    world = World.from_arrays(
        quality, popularity, [0.5, -0.3, 0.2, 0.1], [0.4, 0.3, 0.2, 0.1], popularity_increment=0.25
    )
    env = PopularityBiasEnv(world=world)
    fast, plain = QPRanker(env, regularisation=0.5), PlainQP(env, penalty=12)
    plain.reset(env.problem, plain.rng)
    (observation, _), same = env.reset(seed=0), []
    for _ in range(300):
        context = Context.from_observation(observation)
        slate, rows = fast.rank(context), np.hstack(context[:2])
        # Until the first round is learned from, all slates tie.
        same.append(np.array_equal(rows[plain.rank(context)], rows[slate]) or not plain.rows)
        observation, *_, info = env.step(slate if plain.rows else plain.rng.permutation(6)[:3])
        for ranker in (fast, plain):
            shown = observation["slate"]
            ranker.update(context, shown, [*shown.tolist(), None][info["position"]])
    assert 200 < len(plain.rows) == fast._estimator.n_rounds < 300
    np.testing.assert_allclose(fast._design.matrix, plain.design, atol=1e-4)
    np.testing.assert_allclose(fast._estimator.mean, plain.maximum_likelihood(), atol=0.005)
    assert np.mean(same) > 0.95
