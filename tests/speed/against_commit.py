"""Learners' whole rounds against a commit's: `python tests/speed/against_commit.py REF`.

Each tree runs in a process of its own, on one thread. They take turns to play the same episodes of
`confounded` in `run_episode`, and the ratio is the median over those pairs of their CPU times.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).parents[2]
RANKERS, EPISODES = ("QPRanker", "DynamicQPRanker"), 21

PLAYER = """
import sys, time, zlib
import agents
from popbias_gym import make_world
from popbias_gym.ranking.episode import run_episode

for line in sys.stdin:
    name, seed = line.split()
    ranker, world = getattr(agents, name)(), make_world("confounded", world_seed=int(seed))
    start = time.process_time()
    slates = run_episode(ranker, world, int(seed)).slate
    print((time.process_time() - start) / len(slates), zlib.crc32(slates.tobytes()), flush=True)
"""


def player(tree):
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", PLAYER], cwd=tree, env=os.environ | threads, **pipes
    )


def play(process, name, seed):
    """Seconds a round, and a checksum of the slates."""
    print(name, seed, file=process.stdin, flush=True)
    seconds, checksum = process.stdout.readline().split()
    return float(seconds), checksum


def main(commit):
    archive = subprocess.check_output(["git", "archive", commit, "popbias_gym", "agents"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as other, ExitStack() as stack:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(other, filter="data")
        players = [stack.enter_context(player(tree)) for tree in (ROOT, other)]
        for name in RANKERS:
            # The first pair compiles.
            _, *pairs = [
                [play(each, name, seed) for each in players] for seed in range(999, 1000 + EPISODES)
            ]
            ratios = [theirs[0] / ours[0] for ours, theirs in pairs]
            low, middle, high = statistics.quantiles(ratios)
            n_same = sum(ours[1] == theirs[1] for ours, theirs in pairs)
            print(
                f"{name}: {1e6 * statistics.median(ours[0] for ours, _ in pairs):.1f} µs a round, "
                f"{middle:.2f} × the speed at {commit} (quartiles {low:.2f} and {high:.2f}); the "
                f"same slates in {n_same} of {EPISODES}"
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
