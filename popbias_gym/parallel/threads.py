"""Running a few short calls side by side in threads, for as long as that is the quicker way."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from queue import SimpleQueue
from time import perf_counter

Call = Callable[[], None]

# The share of the time on one thread that may be spent on trying threads again.
_ALLOWANCE = 0.02
# The most that threads may lose at a stretch, in units of the work's time on one thread.
_MAX_CREDIT = 4
# While threads are in use, one run in so many is still timed without them.
_RETIME_EVERY = 32


class AdaptiveThreads:
    """Does the same work again and again, in threads while they save time and alone otherwise.

    Waking a thread can take 100 µs or more, above all in a virtual machine, and the system may wake
    it on the caller's own core. So whether threads pay can only be measured. They have a credit,
    which gains what they save and loses what they cost. Once it is spent, the work is done alone
    until the allowance has filled it again.
    """

    def __init__(self) -> None:
        self._alone: deque[float] = deque(maxlen=3)
        self._credit, self._in_use, self._runs = float("inf"), False, 0

    def run(self, whole: Callable[[], Call], parts: Callable[[], Sequence[Call]]) -> None:
        """Make the one call that `whole` gives, or those of `parts` side by side."""
        self._runs += 1
        start = perf_counter()
        if self._in_use and self._runs % _RETIME_EVERY:
            side_by_side(parts())
            usual = min(self._alone)
            self._credit = min(self._credit, _MAX_CREDIT * usual) + usual - (perf_counter() - start)
            self._in_use = self._credit > 0
            return
        whole()()
        self._alone.append(perf_counter() - start)
        usual = min(self._alone)
        self._credit += _ALLOWANCE * usual
        self._in_use |= self._credit >= _MAX_CREDIT * usual and self._runs >= 3


def side_by_side(calls: Sequence[Call]) -> None:
    """Make the first call in this thread and the others beside it. Return when all have ended."""
    idle, busy = _idle_workers(os.getpid()), []
    try:
        for call in calls[1:]:
            try:
                busy.append(idle.pop())
            except IndexError:
                busy.append(_Worker())
            busy[-1].begin(call)
        calls[0]()
        for worker in busy:
            worker.wait()
            if worker.error is not None:
                raise worker.error
    except BaseException:
        for worker in busy:
            worker.wait()
        raise
    finally:
        idle += reversed(busy)


@cache
def _idle_workers(process: int) -> list["_Worker"]:
    """A list for each process, as a forked one has none of its parent's threads."""
    return []


class _Worker:
    """A thread that makes one call at a time. `error` is what the last one raised."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._calls: SimpleQueue[tuple[Call, threading.Lock]] = SimpleQueue()
        self._running = threading.Lock()
        threading.Thread(target=self._serve, name="popbias", daemon=True).start()

    def begin(self, call: Call) -> None:
        # A plain lock for each call, as Ctrl-C can leave an `Event` or a `Future` locked for good.
        running = threading.Lock()
        running.acquire()
        self._calls.put((call, running))
        self._running = running

    def wait(self) -> None:
        with self._running:
            pass

    def _serve(self) -> None:
        while True:
            call, running = self._calls.get()
            self.error = None
            try:
                call()
            except BaseException as error:
                self.error = error
            del call
            running.release()
