import re
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from popbias_gym.cli import app

MINE = """
from popbias_gym import Ranker

class Mine(Ranker):
    def rank(self, context):
        return [0, 1, 2]

class Broken(Ranker):
    def rank(self, context):
        return [0, 1, 50]

def train(env_keywords, steps, seed):
    from stable_baselines3 import PPO
    import gymnasium
    from agents.sb3 import SlatePolicy

    return PPO(SlatePolicy, gymnasium.make("PopularityBias-v0", **env_keywords), seed=seed)
"""


@pytest.fixture
def popbias(tmp_path, monkeypatch, small_suite):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine.py").write_text(MINE)

    def run(arguments):
        command = ["suite", "--tasks", "trending", "--jobs", "1", *arguments.split()]
        return CliRunner().invoke(app, command, catch_exceptions=False)

    return run


def test_it_prints_the_scores_and_gives_a_changed_ranker_a_new_folder(popbias):
    result = popbias("mine.py:Mine")
    assert result.exit_code == 0
    assert re.search(
        r"trending: investing in popularity +-?0\.\d\d +± 0\.\d\d +planner 1\.00 +myopic 0\.\d\d",
        result.stdout,
    )
    assert "clearly behind planning-qp" in result.stdout
    assert r"\toprule" in Path("results/suite/scores.tex").read_text()
    assert "results/suite/report.html" in popbias("mine.py:Mine").stdout
    Path("mine.py").write_text(MINE.replace("[0, 1, 2]", "[3, 4, 5]"))
    assert "results/suite-2/report.html" in popbias("mine.py:Mine").stdout


def test_a_failure_is_explained_and_ends_with_status_1(popbias):
    result = popbias("mine.py:Broken")
    assert result.exit_code == 1
    assert "Broken has no score on trending: it failed: seed 1000, round 1" in result.stderr


def test_a_users_sb3_model_is_scored_and_kept(popbias, monkeypatch):
    monkeypatch.setattr("popbias_gym.suites.trained_track.RULES", {"horizon": 20})
    result = popbias("--train mine.py:train --out out")
    assert result.exit_code == 0
    assert "Finding: train scores" in result.stdout
    assert len(list(Path("out").glob("trained/train-*/*/trending-world*/model.zip"))) == 3
