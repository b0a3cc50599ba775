"""Running a few short calls side by side, in threads that wait between one use and the next.

Waking a thread that sleeps can take as long as a call does, above all in a virtual machine. So a
thread that must wait polls for a moment first, without the interpreter's lock. Where that does not
pay, as when other processes need the cores, it is given up for a while. No result depends on it.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from queue import SimpleQueue
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from popbias_gym._checks import IntArray
from popbias_gym._kernel import lean_kernel

Call = Callable[[], None]

# Windows lacks this clock, so threads there sleep at once.
_CLOCK = getattr(time, "CLOCK_MONOTONIC", None)
_POLL_NANOSECONDS = 300_000
# Waiting for the interpreter's lock puts a thread to sleep as well. So each helper starts this long
# after the thread before it, which is in compiled code by then.
_STAGGER_NANOSECONDS = 6_000
# The most calls that go without polling, after polls in vain.
_LONGEST_REST = 200
# The entries of a helper's `signals`: the numbers of the calls last given and last ended, its
# stagger, and room for each of the two threads to read the clock into. Those that are written
# often lie in different cache lines.
_GIVEN, _ENDED, _STAGGER, _CALLERS_TIME, _HELPERS_TIME, _N_SIGNALS = 0, 1, 2, 16, 32, 48


def side_by_side(calls: Sequence[Call]) -> None:
    """Make the first call in this thread and the others beside it. Return when all have ended."""
    idle, busy = _idle_helpers(os.getpid()), []
    try:
        for place in range(1, len(calls)):
            try:
                busy.append(idle.pop())
            except IndexError:
                busy.append(_Helper())
            busy[-1].begin(calls[place], place)
        calls[0]()
        for helper in busy:
            helper.wait()
            if helper.error is not None:
                raise helper.error
    except BaseException:
        for helper in busy:
            helper.wait()
        raise
    finally:
        idle += reversed(busy)


@cache
def _idle_helpers(process: int) -> list["_Helper"]:
    """A list for each process, as a forked one has none of its parent's threads."""
    return []


class _Helper:
    """A thread that makes one call at a time. `error` is what the last one raised."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._calls: SimpleQueue[tuple[Call, int, Any]] = SimpleQueue()
        self._running, self._signals = threading.Lock(), np.zeros(_N_SIGNALS, np.int64)
        self._count = self._rest = 0
        self._polls_from = 0.0 if _CLOCK is not None else float("inf")
        threading.Thread(target=self._serve, name="popbias", daemon=True).start()

    def begin(self, call: Call, place: int) -> None:
        # A plain lock for each call, as Ctrl-C can leave an `Event` or a `Future` locked for good.
        running = threading.Lock()
        running.acquire()
        self._count += 1
        self._calls.put((call, self._count, running))
        self._running = running
        self._signals[_STAGGER], self._signals[_GIVEN] = place * _STAGGER_NANOSECONDS, self._count

    def wait(self) -> None:
        if self._count >= self._polls_from:
            if _poll_for_end(self._signals):
                self._rest = max(self._rest - 1, 0)
            else:
                self._polls_from = self._count + self._rest
                self._rest = min(2 * self._rest + 2, _LONGEST_REST)
        with self._running:
            pass

    def _serve(self) -> None:
        while True:
            call, number, running = self._calls.get()
            self.error = None
            try:
                call()
            except BaseException as error:
                self.error = error
            del call
            running.release()
            if number >= self._polls_from:
                _poll_for_call(self._signals, number)


@lean_kernel
def _poll_for_call(signals: IntArray, ended: int) -> None:
    # The end is told from here, so that the caller finds the interpreter's lock free.
    signals[_ENDED], scratch = ended, signals[_HELPERS_TIME:]
    deadline = _now(scratch) + _POLL_NANOSECONDS
    while _now(scratch) < deadline and signals[_GIVEN] <= ended:
        pass
    deadline = _now(scratch) + signals[_STAGGER]
    while _now(scratch) < deadline:
        pass


@lean_kernel
def _poll_for_end(signals: IntArray) -> bool:
    scratch = signals[_CALLERS_TIME:]
    deadline = _now(scratch) + _POLL_NANOSECONDS
    while signals[_ENDED] < signals[_GIVEN]:
        if _now(scratch) > deadline:
            return False
    return True


def _now(scratch: IntArray) -> int:
    """Nanoseconds. As an outside call, it also makes compiled code read `signals` again."""
    return time.monotonic_ns()


@overload(_now)
def _compiled_now(scratch: IntArray) -> Any:
    read: Any = types.ExternalFunction("clock_gettime", types.int32(types.int32, types.uintp))

    def now(scratch: IntArray) -> int:
        read(_CLOCK, scratch.ctypes.data)
        return scratch[0] * 10**9 + scratch[1]

    return now
