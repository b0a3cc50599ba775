"""The runs that resuming plays again touch everything, and are few."""

import itertools

from hypothesis import given, settings
from hypothesis import strategies as st

from popbias_gym.benchmarking.folder.sampling import runs_to_replay
from popbias_gym.benchmarking.runs import Run


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.integers(1, 9), st.integers(1, 12))
def test_every_ranker_and_condition_is_touched_at_a_bounded_cost(n_conditions, n_rankers, n_seeds):
    keys = itertools.product(range(n_conditions), range(n_rankers), range(n_seeds))
    runs = [Run(str(condition), str(ranker), seed, "", {}) for condition, ranker, seed in keys]
    pairs = [run.key[:2] for run in runs_to_replay(runs)]
    assert [len(set(labels)) for labels in zip(*pairs, strict=True)] == [n_conditions, n_rankers]
    assert len(set(pairs)) == len(pairs) <= max(24, len(runs) / 10 + 1, n_conditions + n_rankers)
    if n_seeds >= 10 or n_conditions * n_rankers <= 24:
        assert len(pairs) == n_conditions * n_rankers
