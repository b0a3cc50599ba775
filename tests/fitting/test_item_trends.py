import numpy as np
import pandas as pd
import pytest
from scipy import special

from popbias_gym.data.slate_log import read_slate_log
from popbias_gym.fitting.item_trends import likeliest_trends
from popbias_gym.fitting.result import model_of
from popbias_gym.fitting.timeline import Timeline


def test_the_filter_recovers_the_process_and_its_marginal_likelihood():
    rng, kept, paths = np.random.default_rng(0), np.exp(-1 / 100), np.zeros((600, 40))
    for step in range(600):
        paths[step] = kept * paths[step - 1] + 0.7 * rng.normal(size=40) * np.sqrt(
            1 - kept**2 * (step > 0)
        )
    selected = rng.logistic(size=paths.shape) < paths
    rounds, items = np.indices(paths.shape)
    table = {"round": rounds.ravel(), "item": items.ravel(), "selected": selected.ravel()}
    timeline = Timeline(read_slate_log(pd.DataFrame(table)), "rounds")
    trends, _, likelihood = likeliest_trends(timeline, np.zeros(paths.size))
    assert (trends.deviation, 600 * trends.timescale) == pytest.approx((0.7, 100), rel=0.25)

    # The forward algorithm on a grid of values is exact.
    grid, kept = np.linspace(-4, 4, 161), np.exp(-1 / (600 * trends.timescale))
    moves = special.softmax(
        -((grid - kept * grid[:, None]) ** 2) / (2 * trends.deviation**2 * (1 - kept**2)), 1
    )
    belief, exact = special.softmax(-(grid**2) / (2 * trends.deviation**2)), 0.0
    for flags in selected:
        belief = belief * special.expit(np.where(flags, 1, -1)[:, None] * grid)
        exact += np.log(belief.sum(1)).sum()
        belief = belief / belief.sum(1, keepdims=True) @ moves
    assert likelihood == pytest.approx(exact, abs=5)


def test_a_world_s_season_and_paths_follow_the_true_ones(platform, fit_quietly):
    simulated = platform(season="wave", trends="waves", n_items=8, n_rounds=6_000)
    drawn = model_of(fit_quietly(simulated.log, [], popularity=False)).centre
    fitted = drawn.levels[:, None] + drawn.paths.values[drawn.paths.periods]
    true = simulated.appeal - simulated.appeal.mean(0)
    assert np.corrcoef(fitted.ravel(), true.ravel())[0, 1] > 0.7
