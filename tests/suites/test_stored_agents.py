"""The built-in agents' stored rows are those of today's trainers, scored as the suite scores."""

import pandas as pd
import pytest

from docs.tables._trainings import judge, settings_checksum
from popbias_gym import benchmark
from popbias_gym.ranking.registry import resolve
from popbias_gym.ranking.trainers import load_trainer, trainer_names
from popbias_gym.suites.entries import STORED_AGENTS
from popbias_gym.suites.protocol import EPISODE_SEEDS, TRAINED, USUAL_TASKS, WORLD_SEEDS


@pytest.mark.parametrize("agent", trainer_names())
def test_each_agent_has_rows_measured_with_its_present_settings(agent):
    rows = pd.read_csv(STORED_AGENTS, dtype={"settings": str}).query("ranker == @agent")
    assert len(rows) == len(USUAL_TASKS[TRAINED]) * len(WORLD_SEEDS)
    assert set(rows["settings"]) == {settings_checksum(agent)}, "run make measure TABLE=trained"


@pytest.mark.parametrize("agent", ["slateq", "sac"])
def test_episodes_side_by_side_give_the_benchmarks_welfare(agent):
    world = {"scenario": "retention", "n_items": 6, "n_users": 2, "horizon": 30, "world_seed": 0}
    model = load_trainer(agent).new_model(world, 100, 0)
    for weights in model.policy.parameters():
        weights.data.normal_(std=0.1)
    ranker = resolve("sb3").make(model)
    runs = benchmark([ranker], seeds=EPISODE_SEEDS, progress=False, **world).runs
    means = runs[["welfare", "click_rate"]].mean().to_dict()
    assert judge(model, world) == pytest.approx(means)
