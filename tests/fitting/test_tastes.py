import numpy as np
import pytest

import popbias_gym
from popbias_gym import World
from popbias_gym.fitting.result import model_of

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


@pytest.fixture(scope="module")
def learned(platform, fit_quietly):
    """The log of a ranker that learns from its selections, and the fit."""
    simulated = platform(tastes="segments", logger="learning", n_rounds=4_000)
    return simulated, fit_quietly(simulated.log, [], popularity=False)


def test_a_ranker_that_learns_from_the_log_is_not_credited_with_foresight(learned):
    simulated, fitted = learned
    answer = popbias_gym.what_if(fitted, "random", worlds=8, progress=False)
    assert answer.summary.click_rate[1] == pytest.approx(simulated.random_click_rate(), rel=0.2)
    assert not answer.check.differs.any()
    assert any("shaped their later slates" in note for note in fitted.notes)
    assert np.isfinite(fitted.held_out.loss)


def test_its_worlds_select_the_logged_slates_as_often_as_the_log(learned):
    simulated, fitted = learned
    world, log = model_of(fitted).centre, model_of(fitted).timeline.log
    steady = np.repeat(world.levels, log.sizes) + world.effects[log.items]
    odds = np.exp(steady + world.tastes.of_rows(log) + world.bias).reshape(-1, 3).sum(1)
    assert np.mean(odds / (1 + odds)) == pytest.approx(3 * simulated.log.selected.mean(), rel=0.02)


@pytest.mark.parametrize(("logger", "error"), [("personalised", 0.15), ("learning", 0.3)])
def test_the_strength_of_tastes_varies_between_worlds(platform, fit_quietly, logger, error):
    log = platform(tastes="segments", logger=logger, n_rounds=4_000).log
    fitted = fit_quietly(log, [], popularity=False)
    assert any("shaped their later slates" in note for note in fitted.notes) == (
        logger == "learning"
    )
    posterior, rng = model_of(fitted).posterior, np.random.default_rng(0)
    strengths = [posterior.draw(rng).weights[posterior.design.taste][0] for _ in range(100)]
    assert 0.9 * error < np.std(strengths) / np.mean(strengths) < error + 0.12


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


@pytest.mark.parametrize("seed", range(3))
def test_random_slates_are_not_called_personalised(platform, fit_quietly, seed):
    log = platform(seed, tastes="segments", n_items=80, n_users=300, n_rounds=5_000).log
    assert not any("personalised" in note for note in fit_quietly(log, [], popularity=False).notes)
