"""One worker compiles the learners while the others play the runs that need none."""

import pytest

from agents import QPRanker
from popbias_gym import benchmark, make_world
from popbias_gym.benchmarking import workers
from popbias_gym.benchmarking.precompiling import precompile


class Mine(QPRanker):
    pass


@pytest.mark.parametrize(
    ("compiling_lasts", "expected"),
    [
        (1, "random0 qp0 Mine0 qp1 random1 Mine1"),
        (3, "random0 Mine0 random1 qp0 qp1 Mine1"),
        (4, "random0 Mine0 random1 Mine1 qp0 qp1"),
    ],
)
def test_every_run_is_played_once_however_long_compiling_takes(
    monkeypatch, compiling_lasts, expected
):
    def two_workers(function, tasks, *_):
        compiling = next(tasks)
        assert compiling.args[0] == [QPRanker]
        for task in tasks:
            order.append("{1}{2}".format(*task.args[0].key))
            yield function(task)
            if len(order) == compiling_lasts:
                yield None

    order = []
    monkeypatch.setattr(workers, "as_finished", two_workers)
    options = {"scenario": "paper", "seeds": 2, "horizon": 2, "progress": False}
    assert len(benchmark(["qp", "random", Mine], jobs=2, **options).runs) == 6
    assert order == expected.split()


def test_a_learner_gets_through_the_made_up_rounds():
    made = []
    precompile([lambda: made.append(QPRanker()) or made[0]], make_world().problem)
    assert made[0]._round >= 100
