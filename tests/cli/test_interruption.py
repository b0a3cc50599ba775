"""The command as a real process, stopped part-way."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from popbias_gym import Results, benchmark

# Once three runs are stored, the next one says so and stalls.
RANKER = """
import glob, os, time
from popbias_gym import Ranker

class Mine(Ranker):
    def reset(self, problem, rng):
        if "STALL" in os.environ:
            time.sleep(0.05)
            if len(glob.glob("out/runs/*/*.npz")) >= 3:
                print("stalled", flush=True)
                time.sleep(600)

    def rank(self, context):
        return self.rng.permutation(self.problem.n_items)[:3]
"""
# A shell's background jobs inherit an order to ignore Ctrl-C.
PROGRAM = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from popbias_gym.cli import main; main()"
)
COMMAND = "benchmark --rankers mine.py:Mine,qp --scenario paper --seeds 12 --horizon 60 --out out"


@pytest.mark.parametrize(
    ("stop", "jobs"), [(signal.SIGKILL, 2), (signal.SIGINT, 1), (signal.SIGINT, 2)]
)
def test_a_stopped_benchmark_resumes_to_the_same_results(stop, jobs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "mine.py").write_text(RANKER)
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, *COMMAND.split(), "--jobs", str(jobs)],
        env={**os.environ, "STALL": "1"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert process.stdout.readline().startswith("stalled")
            # A terminal sends Ctrl-C to the workers too; a kill reaches only the parent.
            (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
            # The pipes close only when every worker has ended as well.
            _, errors = process.communicate(timeout=120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    kept = Results.load("out").runs
    assert 3 <= len(kept) < 24
    if stop == signal.SIGINT:
        assert process.returncode == 130
        assert "run the same again to resume" in errors
        assert "Traceback" not in errors
        assert (tmp_path / "out" / "report.html").exists()

    options = {"scenario": "paper", "seeds": 12, "horizon": 60, "progress": False}
    resumed, undisturbed = (
        benchmark("mine.py:Mine,qp", out=out, **options) for out in ("out", None)
    )
    assert set(kept.seconds) < set(resumed.runs.seconds)
    assert resumed.runs.drop(columns="seconds").equals(undisturbed.runs.drop(columns="seconds"))
    assert resumed.curves.equals(undisturbed.curves)
