import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from popbias_gym.reporting.intervals import mean_interval
from popbias_gym.suites.entries import Entry, entry_table
from popbias_gym.suites.scoring import scaled, standings


def entries(ranker, mark="", **tasks):
    return [
        Entry("online", task, ranker, seed, value, mark, "it cannot" * bool(np.isnan(value)))
        for task, values in tasks.items()
        for seed, value in enumerate(values)
    ]


STORED = entry_table(
    entries("random", a=[1, 3], b=[0, 0])
    + entries("near", "oracle", a=[5, 7], b=[1, 1])
    + entries("far", "oracle", a=[2, 4], b=[2, 2])
    + entries("poor", a=[1, 3], b=[-1, -1])
)


def scores(**tasks):
    found = standings(STORED, entry_table(entries("mine", **tasks)), ["a", "b"])
    return {one.ranker: [one.score(task).mean for task in ("a", "b", "mean")] for one in found}


def test_random_has_0_and_each_tasks_best_oracle_1():
    found = scores(a=[2, 6], b=[3, 3])
    assert found == {
        "mine": [0.5, 1.5, 1],
        "near": [1, 0.5, 0.75],
        "far": [0.25, 1, 0.625],
        "random": [0, 0, 0],
        "poor": [0, -0.5, -0.25],
    }
    assert list(found) == ["mine", "near", "far", "random", "poor"]


@settings(max_examples=15, phases=[Phase.generate])  # Shrinking through pandas takes minutes.
@given(st.floats(-30, 30), st.floats(-1, 30), st.booleans())
def test_a_task_that_is_not_played_never_raises_the_mean(on_a, on_b, fails_once):
    played = scores(a=[on_a] * 2, b=[on_b] * 2)["mine"]
    on_a_alone, on_b_alone, mean = scores(a=[on_a] * 2, b=[on_b] * fails_once + [np.nan])["mine"]
    assert np.isnan(on_b_alone)
    assert mean <= min(played[2], on_a_alone) + 1e-12


def test_the_interval_covers_the_true_ratio():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(1_000):
        random, most = rng.normal(size=20), rng.gamma(6, size=20)
        welfare = random + 0.7 * most + rng.normal(size=20)
        _, low, high = mean_interval(scaled(welfare, random, random + most))
        covered += low < 0.7 < high
    assert covered == pytest.approx(950, abs=20)
