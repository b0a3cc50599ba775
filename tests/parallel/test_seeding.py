"""The global generators, torch's among them, are seeded for a run and then put back."""

import random
import subprocess
import sys

import numpy as np
import pytest

from popbias_gym import Recommender, benchmark
from popbias_gym.parallel.seeding import global_seeds

# Stands in for torch, which is slow to import.
FAKE_TORCH = """
state, threads = "unseeded", 8
def manual_seed(seed): globals().update(state=seed)
set_rng_state = manual_seed
def get_rng_state(): return state
def get_num_threads(): return threads
def set_num_threads(count): globals().update(threads=count)
"""
SCRIPT = """
import importlib.util, sys
from popbias_gym.parallel.seeding import global_seeds
finders = list(sys.meta_path)
with global_seeds(4):
    assert importlib.util.find_spec("torch")
assert "torch" not in sys.modules
with global_seeds(5):
    with global_seeds(6):
        import torch
        print(torch.state, torch.threads)
    print(torch.state, torch.threads)
print(torch.state, torch.threads, sys.meta_path == finders)
"""


def test_a_seed_decides_the_draws_and_the_callers_are_undisturbed():
    torch = pytest.importorskip("torch")

    def draws():
        return random.random(), np.random.random(), torch.rand(1).item()  # noqa: NPY002

    with global_seeds(1):
        expected = draws(), draws()
    with global_seeds(1):
        first = draws()
        with global_seeds(2**63 - 1):
            assert set(draws()).isdisjoint(expected[1])
        assert (first, draws()) == expected


def test_torch_is_never_imported_but_is_seeded_when_a_run_imports_it(tmp_path):
    (tmp_path / "torch.py").write_text(FAKE_TORCH)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.splitlines() == ["6 1", "5 1", "unseeded 8 True"]


def test_a_torch_recommender_repeats_at_one_seed():
    torch = pytest.importorskip("torch")

    class Embeddings(Recommender):
        def fit(self, log):
            self.table = torch.nn.Embedding(log.n_users, log.n_items).weight.detach()

        def score(self, user):
            return self.table[user]

    sizes = {"n_users": 20, "n_items": 30, "horizon": 20, "seeds": 2}
    rankers = {"one": Embeddings, "two": Embeddings}
    results = benchmark(rankers, scenario="returning", progress=False, **sizes)
    assert (results.differences("welfare").high == 0).all()
