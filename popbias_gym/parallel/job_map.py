"""Mapping a function over jobs, in this process, on local cores or on a Dask cluster."""

import gc
import importlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

from popbias_gym import _checks
from popbias_gym.parallel.dask_cluster import on_cluster
from popbias_gym.parallel.progress import progress_bar

MAX_JOBS = 1_024

# New objects between collections. Compiling makes millions, and nearly all of them last.
_GARBAGE_THRESHOLD = 20_000
# A worker's libraries take about half of this.
_WORKER_BYTES = 2**30

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Thread limits and global random seeds belong to a process, so a worker's threads take turns.
_process_lock = threading.RLock()


def map_jobs(
    function: Callable[[_Item], _Result],
    items: Iterable[_Item],
    *,
    jobs: int = 1,
    description: str | None = None,
    total: int | None = None,
) -> list[_Result]:
    """`function` of each item, in order, on `jobs` cores. A `description` adds a progress bar.

    Args:
        total: The number of items. Given it, they are drawn only as workers become free.
    """
    if total is None:
        total = len(items := list(items))
    results: dict[int, _Result] = {}
    processes = min(process_count(jobs), total)
    with (
        progress_bar(description or "", total, show=bool(description)) as advance,
        closing(as_finished(partial(_numbered, function), enumerate(items), processes)) as finished,
    ):
        for index, result in finished:
            results[index] = result
            advance()
    return [results[index] for index in range(total)]


def process_count(jobs: int) -> int:
    """Check the `jobs` option, in which -1 stands for every core."""
    if _checks.whole_number("jobs", jobs, -1, MAX_JOBS) == 0:
        raise ValueError("jobs=0 would run nothing; use 1 or more, or -1 for every core")
    return joblib.cpu_count() if jobs == -1 else int(jobs)


def usable_cores() -> int:
    """The cores that this process may use, but no more than the memory has room for workers."""
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        return min(joblib.cpu_count(), max(1, memory // _WORKER_BYTES))
    return joblib.cpu_count()


def as_finished(
    function: Callable[[_Item], _Result],
    items: Iterable[_Item],
    processes: int = 1,
    scheduler: str | None = None,
) -> Generator[_Result, None, None]:
    """Yield `function` of each item as it finishes. Closing the generator stops the rest.

    Items are drawn only as workers become free. Every call has one BLAS thread, in this process
    too, since sums split over threads round differently.
    """
    call = partial(_on_one_thread, function)
    if scheduler is not None:
        yield from on_cluster(call, items, scheduler)
    elif processes > 1:
        with _on_cores(call, items, processes) as finished:
            for result in finished:  # noqa: UP028 (`yield from` would close it outside `_on_cores`)
                yield result
    else:
        yield from map(call, items)


@contextmanager
def workers_importing(module: str, processes: int) -> Iterator[None]:
    """Have the workers of the next map start and import `module`, while this process is busy."""
    if processes <= 1:
        yield
        return
    with _on_cores(_import, [module] * processes, processes) as finished:
        yield
        list(finished)


def _import(module: str) -> None:
    importlib.import_module(module)


@contextmanager
def _on_cores(
    call: Callable[[_Item], _Result], items: Iterable[_Item], processes: int
) -> Iterator[Iterator[_Result]]:
    """Begin the calls at once, and give their results as they finish. Leaving stops the rest."""
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        # No memory mapping: kernels would be compiled again for read-only arrays.
        pool = joblib.Parallel(
            processes, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
    finished = pool(joblib.delayed(_in_worker)(call, item, os.getpid()) for item in items)
    try:
        yield finished
    except BrokenExecutor as error:
        raise ChildProcessError(
            "a worker process died, from a crash or for want of memory; try fewer jobs, or one "
            "to see the cause"
        ) from error
    finally:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="joblib")  # It reports the cancelled tasks.
            finished.close()


def _in_worker(call: Callable[[_Item], _Result], item: _Item, parent: int) -> _Result:
    # Where joblib cannot start processes, it runs jobs in the parent itself.
    if os.getpid() == parent:
        return call(item)
    _set_up_worker(parent)
    result = call(item)
    _freeze_garbage_collection(len(sys.modules))
    return result


@lru_cache(maxsize=1)
def _freeze_garbage_collection(n_modules: int) -> None:
    """Spare what the imports so far have made from the collection that loky runs every second."""
    gc.collect()
    gc.freeze()


@cache
def _set_up_worker(parent: int) -> None:
    def watch() -> None:
        """End this worker soon after its parent, which cannot stop it if it is killed itself."""
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # Windows does not report a parent's end this way, and its launchers come between the two.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
    gc.set_threshold(_GARBAGE_THRESHOLD)


def _on_one_thread(function: Callable[[_Item], _Result], item: _Item) -> _Result:
    # SciPy brings a BLAS of its own, and only loaded libraries can be limited.
    importlib.import_module("scipy.linalg")
    with _process_lock, _thread_pools(len(sys.modules)).limit(limits=1):
        return function(item)


@lru_cache(maxsize=1)
def _thread_pools(n_modules: int) -> ThreadpoolController:
    """Searching for them takes milliseconds, and only an import is likely to add one."""
    return ThreadpoolController()


def _numbered(function: Callable[[Any], _Result], pair: tuple[int, Any]) -> tuple[int, _Result]:
    return pair[0], function(pair[1])
