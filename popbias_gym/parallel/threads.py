"""Running a few short calls side by side, in threads that wait between one use and the next.

Waking a thread that sleeps can take as long as a call does, above all in a virtual machine. So a
thread that must wait polls for a moment first, without the interpreter's lock, and gives way to
anything else that could run. Polling only keeps a thread awake: no result depends on it.
"""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from popbias_gym._checks import IntArray
from popbias_gym._kernel import lean_kernel, prefill

Call = Callable[[], None]

# Windows has no `sched_yield`, so threads there sleep at once.
_CAN_POLL = hasattr(os, "sched_yield")
# A few tenths of a millisecond.
_POLLS = 500
# Waiting for the interpreter's lock puts a thread to sleep as well. So each helper starts this many
# polls after the thread before it, which is in compiled code by then.
_STAGGER = 10
# The entries of a helper's `signals`: the calls that it was given and has ended, and its delay.
_GIVEN, _ENDED, _DELAY = range(3)


def side_by_side(calls: Sequence[Call]) -> None:
    """Make the first call in this thread and the others beside it. Return when all have ended."""
    idle, busy = _idle_helpers(os.getpid()), []
    try:
        for place in range(1, len(calls)):
            try:
                helper = idle.pop()
            except IndexError:
                helper = _Helper()
            helper.begin(calls[place], place * _STAGGER)
            busy.append(helper)
        calls[0]()
        for helper in busy:
            helper.wait()
            if helper.error is not None:
                raise helper.error
    except BaseException:
        for helper in busy:
            helper.wait()
        idle += busy
        raise
    idle += reversed(busy)


@cache
def _idle_helpers(process: int) -> list["_Helper"]:
    """A list for each process, as a forked one has none of its parent's threads."""
    return []


class _Helper:
    """A thread that makes one call at a time. `error` is what the last one raised."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._calls: SimpleQueue[Call] = SimpleQueue()
        self._ended, self._signals = threading.Event(), np.zeros(3, np.int64)
        self._poll_for_call, self._poll_for_end = (
            prefill(poll, self._signals) if _CAN_POLL else lambda: None
            for poll in (_poll_for_call, _poll_for_end)
        )
        threading.Thread(target=self._serve, name="popbias", daemon=True).start()

    def begin(self, call: Call, delay: int) -> None:
        self.error, self._signals[_DELAY] = None, delay
        self._ended.clear()
        self._calls.put(call)
        self._signals[_GIVEN] += 1

    def wait(self) -> None:
        self._poll_for_end()
        self._ended.wait()

    def _serve(self) -> None:
        while True:
            try:
                self._calls.get()()
            except BaseException as error:
                self.error = error
            self._ended.set()
            self._poll_for_call()


@lean_kernel
def _poll_for_call(signals: IntArray) -> None:
    # The end is told from here, so that the caller finds the interpreter's lock free.
    signals[_ENDED] += 1
    for _ in range(_POLLS):
        if signals[_GIVEN] > signals[_ENDED]:
            for _ in range(signals[_DELAY]):
                _give_way()
            return
        _give_way()


@lean_kernel
def _poll_for_end(signals: IntArray) -> None:
    for _ in range(_POLLS):
        if signals[_ENDED] >= signals[_GIVEN]:
            return
        _give_way()


def _give_way() -> None:
    os.sched_yield()


@overload(_give_way)
def _compiled_give_way() -> Any:
    sched_yield: Any = types.ExternalFunction("sched_yield", types.int32())
    return lambda: sched_yield()
