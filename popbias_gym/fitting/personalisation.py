"""Whether a log's slates look personalised, judged without users' ids.

A personalised ranker shows items in groups: what one half of a slate holds predicts the other half.
Each round is set against the next, so that a ranker which changes over time shows no such sign.
"""

import numpy as np
from scipy import sparse

from popbias_gym._checks import IntArray
from popbias_gym.fitting.timeline import Timeline

# The correlation between the halves must pass this, and this many standard errors.
_LEAST_CORRELATION, _EVIDENCE = 0.12, 4.5
# Items' frequencies are taken over this many rounds.
_WINDOW = 200
_FEWEST_PAIRS, _STEPS = 100, 50


def looks_personalised(timeline: Timeline, among: IntArray | None = None) -> bool:
    """Judged on the rounds `among`, in rising order, or else on all."""
    log, rng = timeline.log, np.random.default_rng(0)
    rounds, n_items = log.round_of_row, len(log.item_ids)
    # A ranker that sometimes explores has groups too: its favourites, and the rest. So a round is
    # compared only with one whose items are about as often shown.
    _, cells, sizes = np.unique(
        rounds // _WINDOW * n_items + log.items, return_inverse=True, return_counts=True
    )
    usualness = np.bincount(rounds, np.log(sizes[cells])) / log.sizes
    among = np.arange(log.n_rounds) if among is None else among
    pairs = among[: len(among) // 2 * 2].reshape(-1, 2)
    is_alike = np.ptp(usualness[pairs], axis=1) < np.log(2)
    firsts, seconds = pairs[is_alike & (log.sizes[pairs].min(1) > 1)].T
    if len(firsts) < _FEWEST_PAIRS:
        return False

    # Halves are drawn at random, as a slate's order alone makes its positions correlate.
    sides = np.empty(len(rounds), np.int64)
    sides[np.lexsort((rng.random(len(rounds)), rounds))] = log.slots % 2
    values = (timeline.showings[log.items] * log.sizes[rounds]) ** -0.5
    halves = [
        sparse.csr_array((values * (sides == side), (rounds, log.items)), (log.n_rounds, n_items))
        for side in (0, 1)
    ]
    one, other = (half[firsts] - half[seconds] for half in halves)

    # The grouping is found in half of the pairs, by power iteration, and tested in the others.
    both, loadings = one[::2] + other[::2], rng.standard_normal(n_items)
    for _ in range(_STEPS):
        loadings = both.T @ (both @ loadings)
        loadings /= np.linalg.norm(loadings) or 1.0
    first, second = one[1::2] @ loadings, other[1::2] @ loadings
    products = first * second
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    bound = max(_LEAST_CORRELATION * scale, _EVIDENCE * np.linalg.norm(products), 1e-12)
    return bool(products.sum() > bound)
