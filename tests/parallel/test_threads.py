"""Calls that run side by side."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from popbias_gym.parallel import threads
from popbias_gym.parallel.threads import side_by_side


@pytest.mark.parametrize("pause", [0, 0.01])
def test_calls_overlap_whether_the_workers_were_just_used_or_asleep(pause):
    for _ in range(5):
        meeting, places = threading.Barrier(3, timeout=30), set()
        side_by_side([lambda meeting=meeting, places=places: places.add(meeting.wait())] * 3)
        assert places == {0, 1, 2}
        time.sleep(pause)


def test_threads_are_used_again():
    side_by_side([int] * 3)
    before = threading.active_count()
    for _ in range(50):
        side_by_side([int] * 3)
    assert threading.active_count() <= before


@pytest.mark.parametrize("failing", range(3))
def test_an_error_is_raised_once_every_call_has_ended(failing):
    ended = []

    def call(index):
        if index == failing:
            raise KeyboardInterrupt
        time.sleep(0.02)
        ended.append(index)

    with pytest.raises(KeyboardInterrupt):
        side_by_side([partial(call, index) for index in range(3)])
    assert set(ended) == {0, 1, 2} - {failing}
    side_by_side([partial(ended.append, 9)] * 3)
    assert ended[2:] == [9] * 3


def adaptive_time(monkeypatch, shared_time, runs=5_000):
    """The time taken on a made-up clock, where work takes 1 alone and `shared_time(run)` shared."""
    clock, adaptive = [0.0], threads.AdaptiveThreads()
    monkeypatch.setattr(threads, "perf_counter", lambda: clock[-1])
    monkeypatch.setattr(threads, "side_by_side", lambda calls: calls[0]())

    def taking(seconds):
        return lambda: clock.append(clock[-1] + seconds)

    for run in range(runs):
        adaptive.run(lambda: taking(1), lambda run=run: [taking(shared_time(run))])
    assert len(clock) == runs + 1
    return clock[-1] / runs


@pytest.mark.parametrize(
    ("shared_time", "most"),
    [
        (lambda run: 0.5, 0.52),
        (lambda run: 1.05, 1.03),
        (lambda run: 1.5, 1.03),
        (lambda run: 40, 1.03),
        (lambda run: 0.9 if run % 10 else 30, 1.03),
        (lambda run: 3 if run < 2_500 else 0.5, 0.8),
        (lambda run: 0.5 if run < 2_500 else 3, 0.8),
    ],
)
def test_threads_are_used_while_they_pay_and_cost_little_otherwise(monkeypatch, shared_time, most):
    assert adaptive_time(monkeypatch, shared_time) < most


def test_several_callers_do_not_share_a_worker():
    def count(_):
        marks = []
        for turn in range(1, 101):
            side_by_side([partial(marks.append, turn)] * 2)
            assert len(marks) == 2 * turn
        return len(marks)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(count, range(3))) == [200] * 3
