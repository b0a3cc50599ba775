"""Calls that run side by side."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from popbias_gym.parallel import threads
from popbias_gym.parallel.threads import side_by_side


@pytest.mark.parametrize("pause", [0, 0.01])
def test_calls_overlap_whether_the_helpers_were_polling_or_asleep(pause):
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


def test_polling_is_given_up_while_it_does_not_pay(monkeypatch):
    polls, idle = [], []
    monkeypatch.setattr(threads, "_idle_helpers", lambda _: idle)
    monkeypatch.setattr(threads, "_poll_for_end", lambda _: polls.append(1))
    for _ in range(300):
        side_by_side([int, int])
    assert 2 < len(polls) < 15


def test_several_callers_do_not_share_a_helper():
    def count(_):
        marks = []
        for turn in range(1, 101):
            side_by_side([partial(marks.append, turn)] * 2)
            assert len(marks) == 2 * turn
        return len(marks)

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(count, range(3))) == [200] * 3
