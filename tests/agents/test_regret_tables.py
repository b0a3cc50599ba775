"""The rankers' stored tables compare rankers on the same seeds."""

import numpy as np
import pandas as pd
import pytest

from docs.tables import _pages, unusual_worlds
from docs.tables._shared import paired_ratio


def test_a_share_of_randoms_regret_leaves_out_seeds_that_the_ranker_did_not_play():
    runs = pd.DataFrame(
        [("qp", 0, 5.0), ("qp", 1, 25.0), ("random", 0, 10.0), ("random", 1, 50.0)],
        columns=["ranker", "seed", "regret"],
    )
    runs.loc[4] = "random", 2, 900.0
    cells = unusual_worlds.worst(runs.assign(family="plain"))
    assert cells.loc["`qp`", "Its regret there"] == "50%"


def test_random_has_played_every_seed_of_every_family():
    runs = _pages.stored_rows("unusual_worlds")
    runs = runs[runs["family"].isin(unusual_worlds.FAMILIES)]
    assert runs.groupby(["family", "seed"])["ranker"].agg(lambda own: "random" in set(own)).all()


def test_a_paired_ratio_has_the_margin_that_the_bootstrap_gives():
    rng = np.random.default_rng(0)
    baseline = rng.uniform(1, 5, 200)
    samples = 2 * baseline + rng.normal(0, 2, 200)
    ratio, margin = map(float, paired_ratio(pd.Series(samples), pd.Series(baseline), 4).split("±"))
    draws = rng.integers(200, size=(2_000, 200))
    assert ratio == pytest.approx(samples.sum() / baseline.sum(), abs=1e-4)
    assert margin == pytest.approx(
        1.96 * np.std(samples[draws].sum(1) / baseline[draws].sum(1)), 0.1
    )
