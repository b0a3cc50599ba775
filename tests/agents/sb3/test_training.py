import shutil
import weakref

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from agents.sb3 import SB3Ranker, trainers, training_folder
from popbias_gym import PopularityBiasEnv
from popbias_gym.ranking.trainers import load_trainer, trainer_names

TINY = {"scenario": "fatigue", "n_items": 10, "n_users": 3, "horizon": 20}
SLATEQ = {"learning_starts": 64, "batch_size": 8}


class KilledError(Exception):
    pass


def kill_after(steps):
    def callback(local, _):
        if local["self"].num_timesteps > steps:
            raise KilledError
        return True

    return callback


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(training_folder, "CHECKPOINT_STEPS", 128)

    def run(steps=256, keywords=TINY, seed=0, **options):
        return trainers.slateq(keywords, steps, seed, out=tmp_path, **SLATEQ | options)

    return run


def test_the_budget_is_kept_and_episodes_are_not_the_benchmarks():
    model = trainers.ppo({"scenario": "confounded", "n_items": 4}, 1_599, 7)
    assert model.num_timesteps == 800
    assert min(model.env.get_attr("np_random_seed")) >= 2**32
    with pytest.raises(ValueError, match="use at least 800"):
        trainers.ppo(TINY, 799, 0)


def test_a_dropped_model_frees_its_replay_buffer_at_once():
    buffer = weakref.ref(trainers.slateq(TINY, 64, 0).replay_buffer)
    assert buffer() is None


def test_episodes_are_cut_short_unless_a_horizon_is_given():
    def length(steps, **keywords):
        return trainers.slateq.new_model(keywords, steps, 0).env.unwrapped._envs._length

    assert [length(steps) for steps in (100, 96_000, 10**7)] == [1_000, 2_000, 10_000]
    assert length(100, horizon=5_000) == 5_000


def test_the_default_discount_follows_the_kind_of_world():
    discounts = trainers.Discounts(0.1, 0.2, 0.3)
    tasks = "fatigue", "ecosystem", "trending", "confounded"
    assert [discounts.of(PopularityBiasEnv(task)) for task in tasks] == [0.1, 0.2, 0.3, 0]


@pytest.mark.parametrize("name", trainer_names())
def test_a_killed_training_resumes_from_its_checkpoint(name, tmp_path, monkeypatch):
    monkeypatch.setattr(training_folder, "CHECKPOINT_STEPS", 64)
    monkeypatch.setattr(training_folder, "_REFILL_STEPS", 32)
    monkeypatch.setattr("agents.sb3.planner._ROLLOUT", 160)
    quick = {"ppo": {"n_steps": 10, "batch_size": 80}, "slate-planner": {"gradient_steps": 1}}
    options = quick.get(name, {"learning_starts": 32, "batch_size": 8, "train_freq": 5})
    trainer, steps = load_trainer(name), []
    with pytest.raises(KilledError):
        trainer(TINY, 320, 0, out=tmp_path, callback=kill_after(200), **options)
    assert not (tmp_path / "model.zip").exists()
    saved = trainer.algorithm.load(tmp_path / "checkpoint.zip")

    def note(local, _):
        steps.append(local["self"].num_timesteps)
        if len(steps) == 1:
            assert (local["self"].policy.parameters_to_vector() == weights).all()
        return True

    weights = saved.policy.parameters_to_vector()
    model = trainer(TINY, 320, 0, out=tmp_path, callback=note, **options)
    assert steps == list(range(176, 321, 16))
    assert (model.policy.parameters_to_vector() != weights).any()
    assert not (tmp_path / "checkpoint.zip").exists()
    ranker = SB3Ranker(tmp_path / "model.zip")
    assert ranker.trained_on == PopularityBiasEnv(**TINY).world.fingerprint
    assert ranker.note.endswith("with reward=utility")


def test_a_finished_training_is_not_repeated_but_can_be_extended(train, tmp_path):
    first = train()
    tags = EventAccumulator(str(tmp_path)).Reload().Tags()["scalars"]
    assert {"popbias/welfare", "popbias/measurements/tired_topics", "train/value_loss"} < {*tags}
    again = train(callback=kill_after(0))
    assert (again.policy.parameters_to_vector() == first.policy.parameters_to_vector()).all()
    assert train(320).num_timesteps == 320
    with pytest.raises(ValueError, match="holds a training of 320 steps"):
        train(256)


def test_another_training_is_refused_and_the_folder_left_alone(train, tmp_path):
    train(128)
    stored = (tmp_path / "model.zip").read_bytes()
    for change, message in (
        ({"seed": 1}, "seed=0, not 1"),
        ({"gamma": 0.5}, "gamma=0.9, not 0.5"),
        ({"tau": 0.5}, "tau=None"),
        ({"keywords": {**TINY, "world_seed": 1}}, "world_seed=1"),
        ({"keywords": {**TINY, "horizon": 21}}, "horizon=20"),
        ({"keywords": {**TINY, "reward": "click"}}, "reward='utility'"),
    ):
        with pytest.raises(ValueError, match=message):
            train(**change)
    with pytest.raises(ValueError, match="agent='slateq', not 'reinforce'"):
        trainers.reinforce(TINY, 256, 0, out=tmp_path)
    assert (tmp_path / "model.zip").read_bytes() == stored


def test_files_of_others_are_kept_and_a_damaged_checkpoint_is_passed_over(
    train, tmp_path, fixtures
):
    shutil.copy(fixtures / "slate_policy_v1.zip", tmp_path / "model.zip")
    with pytest.raises(ValueError, match="from another program"):
        train()
    (tmp_path / "model.zip").write_text("notes")
    with pytest.raises(ValueError, match=r"damaged.*remove it"):
        train()
    (tmp_path / "model.zip").rename(tmp_path / "checkpoint.zip")
    with pytest.warns(UserWarning, match="does not resume from it"):
        assert train(128).num_timesteps == 128


def test_a_folder_holds_one_training_at_a_time(train, tmp_path):
    with (
        training_folder.TrainingFolder(tmp_path, {}, {}),
        pytest.raises(ValueError, match="another training is running"),
    ):
        train()


def test_a_stored_folder_trains_on(fixtures, tmp_path):
    shutil.copytree(fixtures / "trainings-v1" / "slateq", tmp_path, dirs_exist_ok=True)
    assert trainers.slateq(TINY, 1_344, 0, out=tmp_path).num_timesteps == 1_344
