"""Kernels give the same results compiled as they do as Python."""

import json
import os
import subprocess
import sys

import numpy as np

SCRIPT = """
import json, agents, popbias_gym
from popbias_gym.ranking.episode import run_episode

def regret(ranker, **keywords):
    world = popbias_gym.make_world(n_items=20, n_features=3, horizon=12, **keywords)
    return run_episode(ranker, world, 0).regret.sum()

found = [
    regret(agents.DynamicQPRanker()),
    regret(agents.RandomRanker(), scenario="trending", item_lifetime=5),
]
"""


def test_episodes_play_alike_without_the_compiler():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT + "print(json.dumps(found))"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    exec(SCRIPT, compiled := {})
    np.testing.assert_allclose(json.loads(done.stdout), compiled["found"])
