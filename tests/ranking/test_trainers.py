import pytest

from popbias_gym.ranking.trainers import load_trainer, trainer_names


def test_the_built_in_agents_have_names():
    assert trainer_names() == ["ppo", "reinforce", "sac", "slate-planner", "slateq"]


def test_a_users_function_is_found_and_a_wrong_name_explained(tmp_path):
    (file := tmp_path / "mine.py").write_text("size = 3\ndef train(env, steps, seed): return steps")
    assert load_trainer(f"{file}:train")({}, 5, 0) == 5
    for text, message in (
        ("slate-q", "did you mean 'slateq'"),
        (str(file), "needs the name of a function"),
        (f"{file}:size", "has no function 'size'"),
    ):
        with pytest.raises(ValueError, match=message):
            load_trainer(text)
