import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import popbias_gym
from popbias_gym import World, selection_probabilities
from popbias_gym.envs.recording import RecordSlates
from popbias_gym.fitting.result import model_of


def replayed(world, rounds, markets=1):
    env, rng = RecordSlates(gym.make("PopularityBias-v0", world=world)), np.random.default_rng(0)
    for seed in range(markets):
        env.reset(seed=seed)
        for _ in range(rounds):
            env.step(rng.permutation(8)[:3])
    return env.log


def test_the_world_gives_the_log_the_fit_s_likelihood(log, fit_quietly):
    log = log.assign(price=log.item % 3, fame=log.item % 2)
    fitted = fit_quietly(log, cap_features=["fame"], l2=1.0)
    world = fitted.world
    quality, ceiling = world.scores(*(features[0] for features in world.users.sample(1)))
    items, seen, selected = (
        log[name].to_numpy().reshape(-1, 3) for name in ("item", "seen", "selected")
    )
    popularity = np.minimum(world.increments.own * seen, ceiling[items])
    chances = np.array(
        [selection_probabilities(d) for d in quality[items] + popularity + world.rank_bias]
    )
    outcomes = np.column_stack([selected, ~selected.any(1)])
    shrunk = -model_of(fitted).posterior.centre.losses(model_of(fitted).timeline).sum()
    assert np.log(chances[outcomes]).sum() == pytest.approx(shrunk, abs=1e-2)
    assert shrunk == pytest.approx(fitted.log_likelihood, abs=1)


def test_a_saved_world_runs_and_gives_back_the_estimates(log, fitted, tmp_path):
    fitted.world.save(tmp_path / "world.npz")
    assert World.load(tmp_path / "world.npz").notes == fitted.world.notes
    replay = replayed(str(tmp_path / "world.npz"), 500, markets=8)
    assert replay.selected.mean() == pytest.approx(log.selected.mean(), abs=0.01)
    again = popbias_gym.fit(replay, ["quality_8"])
    assert again.popularity_cap == pytest.approx(fitted.popularity_cap, abs=0.25)
    assert again.item_effects.to_numpy() == pytest.approx(fitted.item_effects, abs=0.2)
    assert again.coefficients.item() == pytest.approx(fitted.coefficients.item(), abs=0.07)


def test_what_a_conditional_log_cannot_tell_is_assumed_and_said(conditional_log, fit_quietly):
    world = fit_quietly(conditional_log, popularity=False).world
    summary = " ".join(world.notes["summary"])
    assert "level of utility" in summary
    assert "half of the logged slates" in summary
    assert world.item_quality.mean() == pytest.approx(0, abs=1e-6)
    assert 3 * replayed(world, 2000).selected.mean() == pytest.approx(0.5, abs=0.04)


def test_features_are_few_and_do_not_give_quality_away(simulate, fit_quietly):
    world = fit_quietly(simulate(n_items=300, markets=3), [], l2=1.0).world
    [traits], _ = world.users.sample(1)
    assert traits.shape == (300, 8)
    assert np.cov(traits.T) == pytest.approx(np.eye(8), abs=0.25)
    guesses = np.column_stack([traits, traits.sum(1), world.item_quality])
    assert np.abs(np.corrcoef(guesses.T)[-1, :-1]).max() < 0.8


@pytest.mark.parametrize("off", ["popularity", "popularity_cap", "item_effects", "position_bias"])
def test_the_benchmark_runs_on_any_fit(log, fit_quietly, off):
    world = fit_quietly(log, **{off: False}).world
    runs = popbias_gym.benchmark(
        ["quality", "random"], world=world, seeds=1, horizon=200, progress=False
    ).runs
    regret = runs.set_index("ranker").regret
    assert regret["quality"] == 0 < regret["random"]


def test_a_world_in_which_ranking_changes_nothing_says_so(simulate, fit_quietly):
    log = simulate(n_items=3, markets=1)
    flat, sloped = (
        fit_quietly(log, popularity=False, position_bias=b).world for b in (False, True)
    )
    assert "only by luck" in " ".join(flat.notes["summary"])
    assert "only by luck" not in " ".join(sloped.notes["summary"])
    options = {"world": flat, "seeds": 1, "horizon": 50, "progress": False}
    assert popbias_gym.benchmark("random", **options).runs.regret[0] == pytest.approx(0, abs=1e-9)
    assert popbias_gym.benchmark("random", rank_bias=[0, 0], **options).runs.regret[0] > 0.1


def test_a_world_starts_at_the_least_count_that_the_log_shows(simulate, fit_quietly):
    log = simulate(markets=6, rounds=300, increment=0.05, cap=2)
    from_zero, from_200 = (
        fit_quietly(log.assign(prior_selections=log.seen + start)) for start in (0, 200)
    )
    assert from_200.popularity_cap > 8
    assert "no count below 200" in " ".join(from_200.world.notes["summary"])
    assert from_200.world.rank_bias == pytest.approx(from_zero.world.rank_bias, abs=0.05)
    assert from_200.world.phi == pytest.approx(from_zero.world.phi, abs=0.15)


def test_the_world_keeps_the_choice_model_and_the_fading(fading_log, fading_fit, tmp_path):
    fading_fit.world.save(tmp_path / "world.npz")
    world = World.load(tmp_path / "world.npz")
    assert (world.choice, world.popularity_half_life) == (
        "position",
        fading_fit.popularity_half_life,
    )
    assert world.examination == pytest.approx([1, 0.7, 0.4], abs=0.05)
    assert set(fading_fit.reading) < set(world.notes["summary"])
    replay = replayed(world, 700, markets=6)
    for column in ("position", "item"):
        rates = [
            each.groupby(each[column].astype(int)).selected.mean() for each in (replay, fading_log)
        ]
        assert rates[0].to_numpy() == pytest.approx(rates[1].to_numpy(), abs=0.06)


def test_a_cascade_s_world_has_its_attractions(simulate_clicks, fit_quietly):
    log = simulate_clicks(choice="cascade", increment=0, rounds=1_500)
    world = fit_quietly(log, [], choice="cascade", popularity=False).world
    reached = log[log.groupby(["market", "round"]).selected.cumsum() == log.selected]
    attraction = 1 / (1 + np.exp(-world.item_quality - world.intercept))
    assert world.choice == "cascade"
    assert attraction == pytest.approx(
        reached.groupby("item").selected.mean().to_numpy(), abs=0.005
    )


def test_slates_have_the_median_size(fit_quietly):
    sizes = [2, 2, 2, 5, 6, 7, 8]
    rows = [
        (index, item, item == index % 3) for index, size in enumerate(sizes) for item in range(size)
    ]
    log = pd.DataFrame(rows, columns=["round", "item", "selected"])
    assert fit_quietly(log, []).world.slate_size == 5


def test_slates_of_one_size_keep_the_rate_of_a_log_with_many(fit_quietly):
    rng, rows = np.random.default_rng(0), []
    for index, size in enumerate(rng.choice([1, 2, 8], 1_500)):
        chosen = rng.choice(size + 1, p=np.append(np.full(size, 0.1), 1) / (1 + 0.1 * size))
        slate = rng.permutation(8)[:size]
        rows += [(index, item, place == chosen) for place, item in enumerate(slate)]
    log = pd.DataFrame(rows, columns=["round", "item", "selected"])
    world = fit_quietly(log, [], popularity=False).world
    assert 1 - selection_probabilities(world.rank_bias)[-1] == pytest.approx(
        log.selected.sum() / 1_500, abs=0.005
    )


def test_a_world_fades_over_as_many_selections_as_its_log(fading_log, fit_quietly):
    thinned = fading_log[fading_log["round"] % 5 != 3]
    fitted = fit_quietly(thinned, [], popularity_half_life=25)
    assert fitted.popularity_half_life == 25
    assert fitted.world.popularity_half_life == pytest.approx(20, rel=0.01)


def test_a_pause_in_the_log_does_not_shorten_the_half_life(fading_log, fit_quietly):
    log = fading_log.query("market == 0")
    minutes = log["round"] + 100_000 * (log["round"] >= 350)
    timed = log.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(minutes, "min"))
    world = fit_quietly(timed, [], popularity_half_life="25min").world
    assert world.popularity_half_life == pytest.approx(25)
