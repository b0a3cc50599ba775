"""Sweeping an argument of a dynamics as a number."""

from functools import partial

import pytest

from popbias_gym import Dynamics, benchmark, sweep
from popbias_gym.dynamics import Creators

RUN = {"scenario": "confounded", "n_items": 5, "horizon": 20, "seeds": 1, "progress": False}


class Bonus(Dynamics):
    scale = 1

    def __init__(self, size=0, extra=0):
        self.size, self.extra, self.total = size, extra, [size + extra]

    def measurements(self):
        return {"bonus": self.scale * self.total[0]}


@pytest.mark.parametrize("given", [partial(Bonus, 7, 10), partial(Bonus, extra=10), Bonus(7, 10)])
def test_the_swept_argument_changes_and_the_others_stay(given):
    results = sweep("random", {"dynamics.size": [1, 2.5]}, dynamics=given, **RUN)
    assert results.runs[["dynamics.size", "bonus"]].to_numpy().tolist() == [[1, 11], [2.5, 12.5]]


def test_a_class_attribute_is_swept_too_and_plotted_as_a_number():
    results = sweep("random", {"dynamics.scale": [2, 30]}, dynamics=Bonus(1), **RUN)
    line = results.plot("sweep:bonus").axes[0].lines[0]
    assert line.get_xydata().tolist() == [[2, 2], [30, 30]]


def test_a_scenarios_own_dynamics_takes_arguments():
    call = {**RUN, "scenario": "fatigue", "n_items": 10, "horizon": 100}
    runs = sweep("myopic", {"dynamics.limit": [0.5, 500]}, **call).runs
    assert runs["tired_topics"][0] > runs["tired_topics"][1] == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"dynamics": Bonus}, "did you mean 'size'"), ({}, "cannot take effect without dynamics")],
)
def test_an_argument_that_cannot_take_effect_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        benchmark("random", **{"dynamics.sise": 1}, **keywords, **RUN)


def test_instances_that_differ_in_what_no_label_shows_are_told_apart():
    class Mine(Creators):
        def __init__(self, bonus):
            super().__init__()
            self.bonus = bonus

    assert sweep("random", {"dynamics": [Mine(1), Mine(2)]}, **RUN).runs["dynamics"].is_unique
