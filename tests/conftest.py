import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Numba and torch keep millions of objects, which each full collection would go through.
gc.set_threshold(50_000, 20, 20)

ROOT = Path(__file__).parents[1]
# What `--quick` leaves out: tests that train, fit at length, start processes or draw pictures.
SLOW = [
    *("agents/sb3", "agents/test_dynamic.py", "agents/test_qp.py"),
    *("agents/recommenders/test_libraries.py", "benchmarking/folder/test_resuming.py"),
    *("benchmarking/test_benchmark_page.py", "benchmarking/test_page_in_browser.py"),
    *("benchmarking/test_tensorboard_events.py", "benchmarking/test_tuning.py", "cli", "examples"),
    *("fitting/test_fit.py", "fitting/test_profile_likelihood.py", "parallel/test_dask_cluster.py"),
    *("parallel/test_job_map.py", "parallel/test_seeding.py", "studies/test_judging.py"),
    *(
        "studies/test_reproduction.py",
        "suites",
        "test_docs.py",
        "test_types.py",
        "_numba/test_kernel.py",
    ),
    "_numba/test_numba_fallbacks.py",
]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_ignore_collect(collection_path, config):
    if config.getoption("quick") and collection_path in [ROOT / "tests" / name for name in SLOW]:
        return True
    return None


@pytest.fixture(scope="module")
def small_suite():
    """The suite in 3 worlds a task, with one episode a training, and no benchmark's report."""
    from popbias_gym import Results
    from popbias_gym.suites import entries, online_track, scorecard, trained_track

    stored = entries.stored_entries()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(online_track, "SEEDS", online_track.SEEDS[:3])
        patch.setattr(trained_track, "EPISODE_SEEDS", trained_track.EPISODE_SEEDS[:1])
        patch.setattr(scorecard, "stored_entries", lambda: stored[stored["seed"] < 1003])
        patch.setattr(Results, "write_report", lambda _, path, **__: path.write_text("report"))
        yield


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def fixtures():
    """Files stored by earlier releases, which every later one must open."""
    return ROOT / "tests" / "fixtures"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which are not ours to redistribute."""
    folder = os.environ.get("POPBIAS_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("the public data sets are absent; set POPBIAS_DATA to their folder")
    return Path(folder)
