import numpy as np
import pandas as pd
import pytest

from docs.tables import what_if_accuracy as accuracy
from popbias_gym.fitting.result import curve_of

SIZES = {"n_items": 20, "n_rounds": 6_000}


@pytest.mark.parametrize(
    "kind",
    [
        {"season": "ramp"},
        {"season": "ramp", "control": 0.5},
        {"trends": "reverting"},
        {"trends": "waves", "logger": "personalised"},
    ],
    ids=["season", "season with a control", "trends", "a ranker that sees trends"],
)
def test_a_change_over_time_does_not_pass_for_popularity(platform, fit_quietly, kind):
    log = platform(**kind, **SIZES).log
    options = {"markets_without_popularity": ["control"] * ("control" in kind)}
    fitted = fit_quietly(log, [], **options)
    assert fitted.verdict != "found"
    assert not any("cap" in caveat for caveat in fitted.caveats)
    assert ("To find out" in fitted.sentence) == (fitted.verdict == "unclear")
    if "control" not in kind:
        assert fit_quietly(log, [], time_effects=False, item_trends=False).verdict == "found"


def test_a_ranker_that_learns_tastes_does_not_pass_for_popularity(platform, fit_quietly):
    log = platform(tastes="segments", logger="improving", n_items=16, n_rounds=3_000).log
    assert fit_quietly(log, []).verdict == "not found"


@pytest.mark.parametrize(
    ("kind", "ground"),
    [({"logger": "campaigns"}, "were shown more"), ({"control": 0.5}, "showed no counts")],
)
def test_popularity_is_found_beside_a_season_and_trends(platform, fit_quietly, kind, ground):
    log = platform(popularity="fades", season="wave", trends="waves", **kind).log
    fitted = fit_quietly(log, [], markets_without_popularity=["control"] * ("control" in kind))
    assert fitted.verdict == "found"
    assert ground in fitted.sentence
    assert "popularity_half_life='fit'" in fitted.sentence
    assert all(words in " ".join(fitted.notes) for words in ("effect of time", "trends of their"))


def test_a_log_that_locks_in_is_unclear_if_its_world_has_popularity(fit_quietly):
    rng = np.random.default_rng(11)
    appeal = rng.normal(-2, 0.5, (accuracy.N_ITEMS, 1)) + accuracy.RANK_BIAS
    setting = accuracy.Setting("Popularity lasts", accuracy.NOISY)
    fitted = fit_quietly(accuracy.record(setting, appeal, 11), [])
    assert fitted.world.phi[0] > 0.5
    assert fitted.verdict == "unclear"
    assert "almost from the start" in fitted.sentence
    assert fitted.sentence in fitted.world.notes["summary"]


def test_a_plain_log_keeps_its_numbers(log, fitted, fit_quietly):
    plain = fit_quietly(log, time_effects=False, item_trends=False, tastes=False)
    pd.testing.assert_frame_equal(fitted.parameters, plain.parameters, rtol=1e-4)


def test_the_effect_is_given_in_plain_terms(fit_quietly):
    """Counts of 0 or 100 are assigned at random, and raise the chance from 10% to 15%."""
    rng = np.random.default_rng(0)
    counts = 100 * rng.integers(2, size=8_000)
    selected = rng.random(8_000) < 0.1 + 0.0005 * counts
    table = {"item": rng.integers(4, size=8_000), "selected": selected, "prior_selections": counts}
    fitted = fit_quietly(pd.DataFrame(table).assign(round=range(8_000)), [])
    gain = selected[counts > 0].mean() / selected[counts == 0].mean() - 1
    assert fitted.verdict == "found"
    assert f"count of 100 is selected {gain:.0%} more often" in fitted.sentence
    assert str(fitted).startswith("Popularity sways users")
    curve = curve_of(fitted)
    assert curve.bins[:, 1] == pytest.approx(curve.band[[0, -1], 0], abs=1e-3)


def test_a_log_sorted_by_count_is_unclear(simulate, fit_quietly):
    fitted = fit_quietly(simulate(n_items=3, markets=1, order=lambda counts: np.argsort(-counts)))
    assert fitted.verdict == "unclear"
    assert "shuffled order" in fitted.sentence


def test_music_lab_s_independent_world_shows_popularity(real_data, fit_quietly):
    rows = pd.read_csv(real_data / "musiclab" / "downloads.csv").query("experiment == 1")
    rows = rows[rows.world.isin([1, 2, 9])]
    rounds, songs = np.indices((len(rows), 48))
    table = {"round": rounds, "item": songs, "market": rows.world.to_numpy()[rounds]}
    table["selected"] = songs == rows.song_index.to_numpy()[rounds]
    log = pd.DataFrame({name: values.ravel() for name, values in table.items()})
    assert fit_quietly(log, [], markets_without_popularity=[9]).verdict == "found"
