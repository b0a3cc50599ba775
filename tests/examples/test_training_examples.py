import runpy
import sys

import pandas as pd
import pytest
from stable_baselines3 import PPO

import popbias_gym
from agents.sb3 import SB3Ranker


@pytest.fixture
def run(root, monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(root / "examples")
    monkeypatch.chdir(tmp_path)

    def run_example(name, arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
        runpy.run_path(str(root / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run_example


def test_train_ppo_saves_a_model_and_logs(run, tmp_path):
    output = run("train_ppo.py", "--steps 2048 --world-seed 4 --reward click --out here")
    assert "--world-seed 4" in output
    assert PPO.load("here/model.zip").num_timesteps == 2048
    ranker = SB3Ranker("here/model.zip")
    assert ranker.trained_on == popbias_gym.make_world("confounded", world_seed=4).fingerprint
    assert ranker.note.endswith("reward=click")
    assert list(tmp_path.glob("here/PPO_1/events.out.tfevents.*"))


def test_train_with_beliefs_saves_a_model_for_any_world_and_logs(run, tmp_path):
    assert "sb3:here" in run("train_with_beliefs.py", "--steps 32 --scenario confounded --out here")
    ranker = SB3Ranker("here/model.zip")
    assert ranker.trained_on is None
    assert "resample_world=True" in ranker.note
    assert list(tmp_path.glob("here/SlatePlanner_1/events.out.tfevents.*"))


def test_the_comparison_has_ppo_ahead_of_random(run):
    output = run("compare_ppo_with_bandits.py", "--steps 2048 --seeds 1 --horizon 100 --out here")
    regret = pd.read_csv("here/benchmark/runs.csv").set_index("ranker")["regret"]
    assert regret["ppo"] < regret["random"] / 2
    assert "ppo was trained beforehand" in output


def test_the_measurement_has_a_row_for_each_agent(run):
    output = run("measure_training.py", "--steps 0 --worlds 1 --episodes 1 --horizon 20")
    rows = output.split("World 1\n")[1].splitlines()[2:]
    names = [row.split("  ")[0] for row in rows]
    assert names == [
        "SlatePolicy",
        "SlatePolicy, clicks",
        "MultiInputPolicy",
        "most clicks",
        "random",
    ]


def test_rl_zoo_has_the_settings_of_the_example(root):
    yaml = pytest.importorskip("yaml")
    example = runpy.run_path(str(root / "examples" / "train_ppo.py"))
    zoo = yaml.safe_load((root / "examples" / "rl_zoo_ppo.yml").read_text())["PopularityBias-v0"]
    assert zoo.items() > example["SETTINGS"].items()
    assert (zoo["n_envs"], zoo["n_timesteps"]) == (example["N_ENVS"], example["STEPS"])
