import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from popbias_gym.fitting.half_life import HalfLife


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (None, (np.inf, None)),
        (200, (200, "rounds")),
        ("200", (200, "rounds")),
        ("1.5e2 rounds", (150, "rounds")),
        ("50 units", (50, "units")),
        ("6h", (21_600, "seconds")),
        ("2 Days", (172_800, "seconds")),
        ("1 week", (604_800, "seconds")),
        ("1h30min", (5_400, "seconds")),
        ("1 day 06:00:00", (108_000, "seconds")),
        ("P1DT6H", (108_000, "seconds")),
        (datetime.timedelta(minutes=2), (120, "seconds")),
        (np.timedelta64(1, "h"), (3_600, "seconds")),
        ("fit", (None, None)),
        ("fit-rounds", (None, "rounds")),
    ],
)
def test_spellings(value, expected):
    assert HalfLife.parse(value) == expected


@pytest.mark.parametrize(
    "value", [0, -3, np.nan, True, "", "soon", "-2h", "1,000", "3 months", [1]]
)
def test_what_is_no_length_of_time_is_refused(value):
    with pytest.raises(ValueError, match="popularity_half_life="):
        HalfLife.parse(value)


def test_the_half_life_s_interval_is_that_of_the_profile_likelihood(fading_log, fit_quietly):
    options = {"l2": 0.1, "position_bias": "log"}
    fitted = fit_quietly(fading_log, [], popularity_half_life="fit", **options)
    row = fitted.parameters.set_index("name").loc["half_life"]
    assert row.low < 25 < row.high
    assert fitted.popularity_half_life == row.estimate
    falls = [
        fitted.log_likelihood
        - fit_quietly(fading_log, [], popularity_half_life=length, **options).log_likelihood
        for length in (row.low, row.estimate, row.high)
    ]
    assert falls == pytest.approx(np.array([1, 0, 1]) * stats.chi2.ppf(0.95, 1) / 2, abs=0.25)


def test_popularity_that_never_fades_bounds_the_half_life_only_below(log, fit_quietly):
    fitted = fit_quietly(log, popularity_half_life="fit")
    row = fitted.parameters.set_index("name").loc["half_life"]
    assert 50 < row.low < row.high == np.inf
    assert "may not fade at all" in " ".join(fitted.caveats)


def test_a_half_life_in_the_log_s_own_time(fading_log, fading_fit, fit_quietly):
    minutes = fading_log["round"]
    dated = fading_log.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(minutes, "min"))
    fitted = fit_quietly(dated, [], popularity_half_life="fit")
    rounds = fading_fit.popularity_half_life
    assert fitted.popularity_half_life == pytest.approx(rounds, rel=0.1)
    assert fitted.half_life_duration.total_seconds() == pytest.approx(60 * rounds, rel=0.1)
    assert fading_fit.half_life_duration is None

    given = fit_quietly(dated, [], popularity_half_life="25 min")
    plain = fit_quietly(fading_log.assign(time=2 * minutes), [], popularity_half_life="50 units")
    assert "25 minutes, which is 25 rounds" in " ".join(given.notes)
    assert given.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
    with pytest.raises(ValueError, match="has no times"):
        given.loss(fading_log)
    with pytest.raises(ValueError, match="are plain numbers"):
        fit_quietly(fading_log.assign(time=minutes), [], popularity_half_life="1h")


def test_a_log_with_times_needs_no_half_life(log, fit_quietly):
    timed = log.assign(time=1_700_000_000 + 60 * log["round"])
    fitted = fit_quietly(timed, popularity_half_life="never")
    assert fitted.popularity_half_life is fitted.world.popularity_half_life is None
