import os
import sys
import threading
import time

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from popbias_gym import Ranker, benchmark
from popbias_gym.parallel.job_map import map_jobs, workers_importing

SMALL = {"scenario": "confounded", "horizon": 200, "seeds": 3, "progress": False}


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_are_in_order_and_made_on_one_thread(jobs):
    def describe(item):
        return item, os.getpid(), {pool["num_threads"] for pool in threadpool_info()}

    with threadpool_limits(2):
        items, pids, threads = zip(*map_jobs(describe, range(6), jobs=jobs), strict=True)
    assert items == tuple(range(6))
    assert (os.getpid() in pids) == (jobs == 1)
    assert set().union(*threads) == {1}


def test_workers_import_for_the_next_map_and_an_error_here_passes_through():
    with pytest.raises(LookupError), workers_importing("json", 2):
        raise LookupError
    with workers_importing("tabnanny", 2):
        pass
    assert "tabnanny" not in sys.modules
    loaded = map_jobs(lambda _: time.sleep(0.1) or "tabnanny" in sys.modules, range(8), jobs=2)
    assert any(loaded)


def test_two_jobs_give_the_serial_results_failures_included():
    class Unlucky(Ranker):
        def rank(self, context):
            return [0, 1, 1 if self.rng.random() < 0.01 else 2]

    def tables(jobs):
        metrics = {"first": lambda run: run.selections[0]}
        with pytest.warns(UserWarning, match="repeats an item"):
            results = benchmark(["qp", "quality", Unlucky], jobs=jobs, metrics=metrics, **SMALL)
        return results.runs.drop(columns="seconds"), results.curves, results.failures

    for serial, parallel in zip(tables(1), tables(2), strict=True):
        assert serial.equals(parallel)


def test_two_jobs_draw_the_same_report(tmp_path):
    results, written = benchmark("random", **SMALL), []
    for jobs in (1, 2):
        folder = tmp_path / str(jobs)
        results.write_report(folder / "report.html", plots=folder, jobs=jobs)
        written.append({file.name: file.read_bytes() for file in folder.iterdir()})
    assert written[0] == written[1]
    assert "confounded-regret.pdf" in written[1]


def test_a_ranker_that_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="'a' cannot be sent to workers"):
        benchmark({"a": lambda: lock}, jobs=2, **SMALL)
    with pytest.raises(ValueError, match="metric 'b' cannot be sent to workers"):
        benchmark("random", metrics={"b": lambda run: lock}, jobs=2, **SMALL)


def test_a_worker_that_dies_is_explained():
    with pytest.raises(ChildProcessError, match="a worker process died"):
        map_jobs(os._exit, [1, 1], jobs=2)
