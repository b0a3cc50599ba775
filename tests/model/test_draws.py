import numpy as np
from scipy import stats

from popbias_gym.model.draws import SELECTION, USER, random_bits, round_stream, uniform


def test_bits_are_those_of_splitmix64():
    # The generator's widely published first outputs for the seed 1234567.
    assert [random_bits(np.uint64(1234567), index) for index in range(3)] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
    ]


def test_draws_are_uniform_and_unrelated_across_rounds_purposes_and_keys():
    draws = np.array(
        [
            [uniform(np.uint64(round_stream(key, t, purpose)), 0) for t in range(4000)]
            for key in (0, 1)
            for purpose in (USER, SELECTION)
        ]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.01
    correlations = np.corrcoef(np.vstack([draws[:, 1:], draws[:, :-1]])) - np.eye(8)
    assert np.abs(correlations).max() < 4 / np.sqrt(4000)
