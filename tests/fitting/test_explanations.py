import numpy as np
import pandas as pd
import pytest


def news(season, n_rounds=4_000, n_items=300):
    """Each item is on offer for a fifth of the log. α is 0.03, and the cap 1."""
    rng, rows = np.random.default_rng(0), []
    effects, counts = rng.normal(-3.5, 0.7, n_items), np.zeros(n_items)
    for index, progress in enumerate(np.linspace(0, 1, n_rounds)):
        slate = int(0.8 * n_items * progress) + rng.permutation(n_items // 5)[:20]
        appeal = effects[slate] + np.minimum(0.03 * counts[slate], 1)
        clicked = rng.logistic(size=20) < appeal + season * np.sin(20 * progress)
        counts[slate] += clicked
        rows += zip([index] * 20, slate, clicked, strict=True)
    return pd.DataFrame(rows, columns=["round", "item", "selected"])


@pytest.mark.parametrize("season", [0.0, 0.3])
def test_where_items_come_and_go_only_a_real_season_enters(fit_quietly, season):
    fitted = fit_quietly(news(season), [], item_trends=False)
    assert any("effect of time" in note for note in fitted.notes) == bool(season)
