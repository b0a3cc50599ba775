import re
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from popbias_gym import benchmark
from popbias_gym.cli import app

TINY = "--scenario retention --n-items 6 --n-users 3 --horizon 20 --steps 128"


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda arguments: CliRunner().invoke(app, ["train", *arguments.split()])


def test_it_ends_with_the_welfare_that_the_benchmark_gives_its_model(train):
    result = train(f"slateq {TINY} --world-seed 4 --set dynamics.rate=0.5 --episodes 2 --out here")
    assert result.exit_code == 0, result.output
    assert "Training slateq" in result.stderr
    assert "Warning" not in result.stderr
    assert list(Path("here").glob("events.out.tfevents.*"))
    printed = dict(re.findall(r"^(\S+) +([−\d.]+) +±", result.stdout, re.MULTILINE))
    assert list(printed) == ["slateq", "planner", "myopic", "click-myopic", "random"]
    world = {"scenario": "retention", "n_items": 6, "n_users": 3, "horizon": 20, "world_seed": 4}
    options = {"seeds": 2, "first_seed": 1000, "progress": False, "dynamics.rate": 0.5}
    [welfare] = benchmark(["sb3:here/model.zip"], **world, **options).summary["welfare"]
    assert float(printed["slateq"].replace("−", "-")) == pytest.approx(welfare, abs=0.005)
    assert "rate=0.5" in train(f"slateq {TINY} --world-seed 4 --out here").stderr


def test_each_distinct_training_gets_a_folder_of_its_own(train):
    for arguments in ("", "", "--seed 1"):
        result = train(f"reinforce {TINY} --episodes 0 {arguments}")
        assert result.exit_code == 0
        assert "random" not in result.stdout
    assert len(list(Path("runs").glob("reinforce-*/model.zip"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dqn", "unknown agent 'dqn'"),
        ("ppo --scenario fatige", "did you mean 'fatigue'"),
        ("ppo --steps 10", "use at least 800"),
        ("ppo --seed -1", "seed=-1"),
        ("sac --gamma 2", "gamma=2"),
        ("ppo --reward likes", "unknown reward"),
        ("ppo --episodes -1", "episodes=-1"),
        ("ppo --set n_item=3", "did you mean 'n_items'"),
        ("ppo --set dynamics.rate=1", "without dynamics"),
        ("slate-planner --scenario returning --n-items 20 --n-users 5", "quality features"),
        ("json:dumps", "popbias suite --train json:dumps"),
    ],
)
def test_a_bad_option_is_explained_before_anything_is_written(train, arguments, message):
    result = train(arguments)
    assert (result.exit_code, list(Path().iterdir())) == (1, [])
    assert message in result.stderr


@pytest.mark.parametrize("missing", ["stable_baselines3", "tensorboard"])
def test_a_missing_extra_gives_the_install_command(train, monkeypatch, missing):
    if missing == "stable_baselines3":
        for name in [name for name in sys.modules if name.startswith("agents.sb3")]:
            monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, missing, None)
    result = train("ppo")
    assert (result.exit_code, list(Path().iterdir())) == (1, [])
    assert 'pip install "popbias-gym[rl]"' in result.stderr
