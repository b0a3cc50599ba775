"""What mypy tells a user: of each slip in their script, and of nothing in correct code.

It shares the cache of `make lint`, without which it takes a minute or two.
"""

import re
import subprocess
import sys

import pytest

# Examples need no annotations, and some are for libraries that are not installed.
EXCUSED = ("[no-untyped-def]", "[import-not-found]", "[import-untyped]")
OPENING = """
import functools, math, pathlib
import numpy as np
import popbias_gym
from agents import RandomRanker
from popbias_gym import Dynamics, PopularityBiasEnv, benchmark, fit, make_world, suite, sweep
from popbias_gym import what_if
"""
SLIPS = [
    "popbias_gym.benchmrk()",
    "from popbias_gym import make_wrld",
    "PopularityBiasEnv(n_itemz=5)",
    "PopularityBiasEnv(horizon='ten')",
    "PopularityBiasEnv(reward='clicks')",
    "PopularityBiasEnv('confunded')",
    "PopularityBiasEnv(render_mode='human')",
    "PopularityBiasEnv(dynamics=RandomRanker)",
    "make_world(n_itemz=5)",
    "make_world(rank_bias='0, -1')",
    "make_world(repeats='no')",
    "make_world(choice='cascading')",
    "make_world(comparator='none')",
    "make_world(reward='click')",
    "benchmark(seed=3)",
    "benchmark(n_items=2.5)",
    "benchmark(observe='id')",
    "benchmark(scenario='confunded')",
    "benchmark(scenario=['paper', 'confunded'])",
    "benchmark().sumary",
    "sweep(None, {}, seed=3)",
    "sweep(None, {}, jobs='all')",
    "sweep(None, {}, history='rating')",
    "sweep(None, {'n_items': 5})",
    "suite(task='fatigue')",
    "suite(tune='yes')",
    "suite(tasks=['fatige'])",
    "fit('log.csv', popularty=False)",
    "fit('log.csv', l2='much')",
    "fit('log.csv', choice='cascading')",
    "what_if('log.csv', worlds='many')",
    "what_if('log.csv', item_trend=False)",
    "what_if('log.csv', popularity_growth='sqrt')",
]
CORRECT = [
    "print(popbias_gym.__version__, popbias_gym.Results, popbias_gym.RunLog)",
    "PopularityBiasEnv('fatigue', comparator='none', reward='click', render_mode='ansi')",
    "PopularityBiasEnv({'n_items': 5}, dynamics=functools.partial(Dynamics), horizon=None)",
    "PopularityBiasEnv(dynamics='mine.py:Mine', world=pathlib.Path('world.npz'))",
    "make_world(rank_bias=[0, -0.5], examination=np.ones(2), spillover=[[0.1]])",
    "make_world(candidates=math.inf)",
    "make_world(popularity_increment=popbias_gym.Increments(0.1), increment_schedule=lambda t: 1)",
    "make_world(ratings='ratings.csv', columns={'user': 'Kunde', 'item': 0, 'rating': None})",
    "[make_world(name) for name in popbias_gym.SCENARIOS]",
    "benchmark(['qp', RandomRanker], scenario=['paper', 'trending'], seeds=range(3))",
    "benchmark(dynamics=Dynamics, on_duplicate='repair', metrics={'mine': lambda run: 1})",
    "sweep('qp', {'popularity_cap': [0, 1]}, scenario='paper', base_click_rate=0.3, out='results')",
    "suite([RandomRanker], tasks=['fatigue'], jobs=-1).scores",
    "what_if(fit('log.csv', ['price'], choice='cascade'), ['popularity'], worlds=20).sentence",
]


@pytest.fixture(scope="module")
def errors(root, tmp_path_factory):
    """The file's name, the line's text and the message of each error."""
    script = tmp_path_factory.mktemp("types") / "users_script.py"
    script.write_text("\n".join([OPENING, *CORRECT, *SLIPS]), "utf-8")
    files = {path.name: path for path in [script, *root.glob("examples/*.py")]}
    command = [sys.executable, "-m", "mypy", "--no-error-summary", *files.values()]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 1, done.stdout + done.stderr
    return [
        (name, files[name].read_text("utf-8").splitlines()[int(line) - 1], message)
        for name, line, message in re.findall(r"(\w+\.py):(\d+): error: (.*)", done.stdout)
        if name in files and not message.endswith(EXCUSED)
    ]


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_caught(errors, slip):
    assert slip in [line for _, line, _ in errors]


def test_correct_calls_and_every_example_pass(errors):
    assert [error for error in errors if error[1] not in SLIPS] == []
