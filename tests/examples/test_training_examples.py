import runpy
import sys

import pytest

from agents.sb3 import SB3Ranker, trainers


@pytest.fixture
def run(root, monkeypatch, tmp_path, capsys):
    monkeypatch.syspath_prepend(root / "examples")
    monkeypatch.chdir(tmp_path)

    def run_example(name, arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments.split()])
        runpy.run_path(str(root / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run_example


def test_train_with_beliefs_saves_a_model_for_any_world_and_logs(run, tmp_path):
    assert "sb3:here" in run("train_with_beliefs.py", "--steps 32 --scenario confounded --out here")
    ranker = SB3Ranker("here/model.zip")
    assert ranker.trained_on is None
    assert "resample_world=True" in ranker.note
    assert list(tmp_path.glob("here/SlatePlanner_1/events.out.tfevents.*"))


def test_rl_zoo_has_the_settings_of_the_built_in_trainer(root):
    yaml = pytest.importorskip("yaml")
    zoo = yaml.safe_load((root / "examples" / "rl_zoo_ppo.yml").read_text())["PopularityBias-v0"]
    model = trainers.ppo.new_model({"scenario": "confounded"}, zoo["n_timesteps"], 0)
    for name in ("n_envs", "n_steps", "batch_size", "n_epochs", "gamma"):
        assert zoo[name] == getattr(model, name)
