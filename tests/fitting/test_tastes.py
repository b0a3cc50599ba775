import numpy as np
import pytest

import popbias_gym
from popbias_gym import World

SIZES = {"n_items": 12, "n_rounds": 6_000, "n_users": 20}


@pytest.mark.parametrize("logger", ["personalised", "random"])
def test_the_world_has_the_log_s_users_and_their_tastes(platform, fit_quietly, logger, tmp_path):
    """Under a random ranker, only selections show them."""
    simulated = platform(tastes="segments", logger=logger, **SIZES)
    fit_quietly(simulated.log, [], popularity=False).world.save(tmp_path / "world.npz")
    world, users = World.load(tmp_path / "world.npz"), simulated.log.user.to_numpy()[::3]
    true = simulated.appeal[[np.argmax(users == int(each)) for each in world.user_ids]]
    fitted = np.array([world.user_scores(user)[0] for user in range(20)])
    assert np.corrcoef((true - true.mean(0)).ravel(), (fitted - fitted.mean(0)).ravel())[0, 1] > 0.8
    assert popbias_gym.benchmark("random", world=world, seeds=1, horizon=20, progress=False)


def test_ids_alone_add_no_tastes(platform, fit_quietly):
    log = platform(logger="popular", **SIZES).log
    assert fit_quietly(log.assign(user=log["round"] % 20), [], popularity=False).world.n_users == 1


def test_slates_of_every_item_show_no_targeting_even_if_forced(platform, fit_quietly):
    log = platform(tastes="factors", n_items=3, n_rounds=300, n_users=60).log
    fitted = fit_quietly(log.drop(columns="position"), [], tastes=True)
    assert not any("personalised" in note for note in fitted.notes)
    assert np.abs(fitted.world.user_scores(0)[0]).max() < 10


def test_tastes_need_ids(log):
    with pytest.raises(ValueError, match="no users' ids, which tastes=True needs"):
        popbias_gym.fit(log, tastes=True)
