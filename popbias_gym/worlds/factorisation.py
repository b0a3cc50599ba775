"""Low-rank factors of a ratings matrix, by alternating least squares.

Explicit ratings follow the biased model of Koren, Bell and Volinsky (2009), and implicit feedback
the weighted one of Hu, Koren and Volinsky (2008).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

_SWEEPS = 12
_REFIT_SWEEPS = 3
_HELD_OUT_SHARE = 0.1

# The ridge penalty on the factors is the best of these on a validation split.
_EXPLICIT_PENALTIES = (12.0, 4.0, 1.0)
_IMPLICIT_PENALTIES = (50.0, 10.0, 1.0)
_TUNING_RATINGS = 500_000

# A bias is shrunk as if by this many further average ratings.
_BIAS_PENALTY = 3.0

# A choice weighs this much more than the absence of one.
_CHOICE_WEIGHT = 4.0

# Numbers in a working array.
_BLOCK = 2**21


class Factors(NamedTuple):
    """User u's predicted rating of item i is `offset + users[u] @ items[i]`."""

    users: np.ndarray
    items: np.ndarray
    offset: float = 0.0


class HeldOutScores(NamedTuple):
    """How well held-out ratings were predicted: RMSE, or AUC for implicit feedback."""

    factors: float
    baseline: float
    n_held_out: int


class Split(NamedTuple):
    """Factors that were fitted to `train` alone, and the ratings that were kept from them."""

    train: sparse.csr_array
    held_out: sparse.coo_array
    factors: Factors


class Factorisation(NamedTuple):
    """The fit to all the ratings, and the two fits that led to it.

    Attributes:
        scores: Measured on `test`.
        validation: For choosing settings. It lies within `test.train`, and in a large table it
            holds a sample of the users.
        test: For judging. Its held-out ratings take no part in any choice.
    """

    factors: Factors
    scores: HeldOutScores
    validation: Split
    test: Split


def factorise(
    ratings: sparse.csr_array, rank: int, implicit: bool, judged: np.ndarray
) -> Factorisation:
    """Fit factors to all the ratings, after scoring a fit that did not see some of them.

    Args:
        ratings: Users × items, with sorted indices.
        rank: Columns of the factors. For explicit ratings the first two hold the biases.
        implicit: Whether the entries are choices rather than ratings.
        judged: The items whose ratings may be held out.
    """
    rng = np.random.default_rng(0)
    fit, score = (_fit_implicit, _auc) if implicit else (_fit_explicit, _rmse)
    start = 0.1 * rng.standard_normal((ratings.shape[1], rank))
    train, held_out = _hold_out(ratings, judged, rng)

    # Each fit starts from the one before, so most sweeps are over a bounded sample of the users.
    seen, unseen = _hold_out(train[:: 1 + train.nnz // _TUNING_RATINGS], judged, rng)
    penalties = _IMPLICIT_PENALTIES if implicit else _EXPLICIT_PENALTIES
    trials = {penalty: fit(seen, start, penalty, _SWEEPS) for penalty in penalties}
    best = max if implicit else min
    penalty = best(trials, key=lambda penalty: score(trials[penalty], seen, unseen, judged))

    factors = fit(train, trials[penalty].items, penalty, _REFIT_SWEEPS)
    scores = HeldOutScores(
        score(factors, train, held_out, judged),
        score(_baseline(train, implicit), train, held_out, judged),
        held_out.nnz,
    )
    return Factorisation(
        fit(ratings, factors.items, penalty, _REFIT_SWEEPS),
        scores,
        validation=Split(seen, unseen, trials[penalty]),
        test=Split(train, held_out, factors),
    )


def _hold_out(
    ratings: sparse.csr_array, judged: np.ndarray, rng: np.random.Generator
) -> tuple[sparse.csr_array, sparse.coo_array]:
    """Split off a random share of the ratings of the judged items."""
    entries = ratings.tocoo()
    candidates = np.flatnonzero(np.isin(entries.col, judged))
    size = int(np.ceil(_HELD_OUT_SHARE * len(candidates)))
    held = np.zeros(entries.nnz, bool)
    held[rng.choice(candidates, size, replace=False)] = True
    train, held_out = (
        sparse.coo_array(
            (entries.data[part], (entries.row[part], entries.col[part])), ratings.shape
        )
        for part in (~held, held)
    )
    return train.tocsr(), held_out


def _baseline(train: sparse.csr_array, implicit: bool) -> Factors:
    """Each item's mean rating or, for implicit feedback, its number of choices."""
    totals = train.sum(axis=0)
    if not implicit:
        counts = np.bincount(train.indices, minlength=len(totals))
        totals = np.where(counts > 0, totals / np.maximum(counts, 1), train.data.mean())
    return Factors(np.ones((train.shape[0], 1)), totals[:, None])


def _rmse(
    factors: Factors, train: sparse.csr_array, held_out: sparse.coo_array, judged: np.ndarray
) -> float:
    products = factors.users[held_out.row] * factors.items[held_out.col]
    return float(np.sqrt(np.mean((factors.offset + products.sum(axis=1) - held_out.data) ** 2)))


def _auc(
    factors: Factors, train: sparse.csr_array, held_out: sparse.coo_array, judged: np.ndarray
) -> float:
    """The chance that a held-out choice outscores a judged item that its user never chose.

    A user with no choice left has no factors, and is given the average user's.
    """
    step = 1 + held_out.nnz * len(judged) // (4 * _BLOCK)
    users, items = held_out.row[::step], held_out.col[::step]
    unchosen = (train + held_out.tocsr())[users][:, judged].toarray() == 0
    is_known = np.diff(train.indptr)[users, None] > 0
    tastes = np.where(is_known, factors.users[users], factors.users.mean(0))
    scores = tastes @ factors.items[judged].T
    chosen = scores[np.arange(len(users)), np.searchsorted(judged, items)]
    signs = np.sign(chosen[:, None] - scores)[unchosen]
    return float(0.5 + 0.5 * signs.sum() / max(len(signs), 1))


def _fit_explicit(
    ratings: sparse.csr_array, start: np.ndarray, penalty: float, sweeps: int
) -> Factors:
    """Minimise the squared error of standardised ratings, plus ridge penalties.

    Users are `[1, bias, tastes...]` and items `[bias, 1, traits...]`, cut to the rank.
    """
    mean, spread = float(ratings.data.mean()), float(ratings.data.std()) or 1.0
    by_user = _with_values(ratings, (ratings.data - mean) / spread)
    by_item = by_user.T.tocsr()
    rank = start.shape[1]
    penalties = np.where(np.arange(rank) < 2, _BIAS_PENALTY, penalty)

    def solve(matrix: sparse.csr_array, other: np.ndarray, ones: int) -> np.ndarray:
        free = np.arange(rank) != ones
        residuals = matrix.data - other[:, ~free].sum(axis=1)[matrix.indices]
        solved = np.ones((matrix.shape[0], rank))
        solved[:, free] = _ridge(matrix, residuals, other[:, free], np.diag(penalties[free]))
        return solved

    items = start.copy()
    items[:, 1:2] = 1.0
    for _ in range(sweeps):
        users = solve(by_user, items, ones=0)
        items = solve(by_item, users, ones=1)
    return Factors(spread * users, items, mean)


def _fit_implicit(
    choices: sparse.csr_array, start: np.ndarray, penalty: float, sweeps: int
) -> Factors:
    """Minimise the weighted squared error of the whole 0/1 matrix, plus ridge penalties."""

    def solve(matrix: sparse.csr_array, other: np.ndarray) -> np.ndarray:
        shared = other.T @ other + penalty * np.eye(other.shape[1])
        return _ridge(
            matrix, matrix.data * (1 + 1 / _CHOICE_WEIGHT), other, shared / _CHOICE_WEIGHT
        )

    by_item, items = choices.T.tocsr(), start
    for _ in range(sweeps):
        users = solve(choices, items)
        items = solve(by_item, users)
    return Factors(users, items)


def _ridge(
    pattern: sparse.csr_array, targets: np.ndarray, other: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """Solve `(shared + Σ x xᵀ) w = Σ target · x` for each row, with x its entries' `other`."""
    n_rows, rank = pattern.shape[0], other.shape[1]
    solved = _with_values(pattern, targets) @ other
    if rank == 0:
        return solved
    upper = np.triu_indices(rank)
    place = np.empty((rank, rank), int)
    place[upper] = place.T[upper] = np.arange(len(upper[0]))
    squares = np.take(other, upper[0], axis=1)
    squares *= np.take(other, upper[1], axis=1)
    ones = _with_values(pattern, np.ones(pattern.nnz))
    step = _BLOCK // rank**2
    for first in range(0, n_rows, step):
        rows = slice(first, first + step)
        grams = np.take(ones[rows] @ squares + shared[upper], place, axis=1)
        solved[rows] = np.linalg.solve(grams, solved[rows, :, None])[..., 0]
    return solved


def _with_values(pattern: sparse.csr_array, values: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
