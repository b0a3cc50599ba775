import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from popbias_gym import World
from popbias_gym.fitting.result import model_of


def one_item_a_round(chances, showings, seed=0):
    rng = np.random.default_rng(seed)
    items = rng.permutation(np.repeat(np.arange(len(chances)), showings))
    selected = rng.random(len(items)) < np.asarray(chances)[items]
    return pd.DataFrame({"round": range(len(items)), "item": items, "selected": selected})


def appeal(world):
    return special.expit(world.item_quality + world.rank_bias[0])


def test_the_posterior_is_that_of_quadrature(fit_quietly):
    log = one_item_a_round(special.expit(np.random.default_rng(1).normal(-2, 0.8, 25)), 40)
    clicks = log.groupby("item").selected.sum().to_numpy()
    deviations, levels = np.linspace(0.01, 3, 100), np.linspace(-4, 0, 60)
    nodes, weights = special.roots_hermitenorm(40)
    chances = special.expit(levels[:, None] + deviations[:, None, None] * nodes)[..., None]
    by_node = stats.binom.pmf(clicks, 40, chances) * weights[:, None]
    density = by_node.sum(2).prod(-1) * np.exp(-deviations)[:, None]
    density /= density.sum()
    first, second = (
        np.einsum("tl,tli->i", density, (by_node * chances**power).sum(2) / by_node.sum(2))
        for power in (1, 2)
    )

    fitted = fit_quietly(log, [], popularity=False)
    assert model_of(fitted).posterior.deviation == pytest.approx(
        deviations[density.sum(1).argmax()], rel=0.15
    )
    assert appeal(fitted.world) == pytest.approx(first, rel=0.1)
    draws = np.array([appeal(fitted.draw_world(seed)) for seed in range(60)])
    assert draws.mean() == pytest.approx(first.mean(), rel=0.05)
    assert draws.std(0).mean() == pytest.approx(np.sqrt(second - first**2).mean(), rel=0.15)


def test_equal_items_promise_no_gain_and_are_said_to(fit_quietly):
    fitted = fit_quietly(one_item_a_round([0.02] * 30, 80), [])
    world = fitted.world
    assert fitted.items.quality.max() > 0.5
    assert appeal(world).max() * np.exp(world.popularity_cap) < 1.1 * appeal(world).mean()
    assert "Item effects predict worse than none" in fitted.caveats[-1]
    assert "no tastes to learn" in " ".join(world.notes["summary"])


def test_draws_of_rarely_shown_items_keep_the_log_s_rate(fit_quietly):
    chances = special.expit(np.random.default_rng(0).normal(-3.5, 1.2, 300))
    log = one_item_a_round(chances, 20)
    fitted = fit_quietly(log, [], popularity=False)
    rates = [appeal(fitted.draw_world(seed)).mean() for seed in range(15)]
    assert np.mean(rates) == pytest.approx(log.selected.mean(), rel=0.1)


def test_draws_differ_in_all_that_is_uncertain_and_repeat_by_seed(fitted, tmp_path):
    worlds = [fitted.draw_world(seed) for seed in range(25)]
    table = fitted.parameters.set_index("name")
    for name, values in (
        ("increment", [float(each.increments.own) for each in worlds]),
        ("cap", [each.popularity_cap for each in worlds]),
    ):
        assert table.low[name] < np.median(values) < table.high[name]
        assert 0.5 < np.std(values) / table.std_error[name] < 2
    assert abs(np.corrcoef([each.theta[:8] for each in worlds])[0, 1:]).mean() < 0.5
    worlds[3].save(tmp_path / "world.npz")
    assert World.load(tmp_path / "world.npz").fingerprint == fitted.draw_world(3).fingerprint
    with pytest.raises(ValueError, match="seed"):
        fitted.draw_world(-1)


def test_renaming_items_only_reorders_the_world(log, fitted, fit_quietly):
    renamed = fit_quietly(log.assign(item=7 - log.item)).world
    features = fitted.world.users.quality_features
    assert renamed.users.quality_features[:, ::-1] == pytest.approx(features, abs=1e-3)


@pytest.mark.parametrize("kind", ["log", "conditional_log"])
def test_one_double_selection_does_not_decide_the_world(kind, request, fit_quietly):
    log = request.getfixturevalue(kind).query("market == 0").reset_index(drop=True)
    doubled = log.copy()
    doubled.loc[log.query("selected and position == 0").index[-1] + 1, "selected"] = True
    plain, other = (fit_quietly(each, popularity=False) for each in (log, doubled))
    assert (other.choice, other.world.choice) == ("position", "softmax")
    assert other.world.rank_bias == pytest.approx(plain.world.rank_bias, abs=0.05)
    assert fit_quietly(doubled, choice="position", popularity=False).world.choice == "position"


def test_counts_from_before_the_log_do_not_pass_for_popularity(fit_quietly):
    effects = np.linspace(-3, -1, 30)
    log = one_item_a_round(special.expit(effects), 100)
    earlier = np.round(400 * special.expit(effects))[log.item]
    own = log.groupby("item").selected.cumsum() - log.selected
    world = fit_quietly(log.assign(prior_selections=earlier + own), []).world
    assert world.popularity_cap == 0
    assert np.ptp(world.item_quality) > 1.5
