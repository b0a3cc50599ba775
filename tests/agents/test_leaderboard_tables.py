"""The rankers' stored tables compare rankers on the same seeds."""

import pandas as pd

from docs.tables import _pages, unusual_worlds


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
