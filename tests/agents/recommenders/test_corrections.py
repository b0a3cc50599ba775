"""Each correction against a case worked by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agents import FPC, MF, DScale, FairCo, XQuad
from agents.recommenders.corrections import head_items
from popbias_gym import Context, Recommender, benchmark

SCORES = np.array([0.9, 0.8, 0.6, 0.1])


class Fixed(Recommender):
    scores = SCORES

    def fit(self, log):
        pass

    def score(self, user):
        return self.scores


def context_of(user, counts, available=None):
    empty = np.empty((4, 0), np.float32)
    return Context(empty, empty, np.full(4, counts, np.float32), user=user, available=available)


@pytest.fixture(scope="module")
def played(small_problem):
    """After 5 of 10 rounds, in which the items were selected 4, 0, 0 and 1 times."""
    problem = small_problem(3, 4, examination=[0.8, 0.5], horizon=10)

    def play(wrap, scores=SCORES):
        base = Fixed(problem)
        base.scores = scores
        ranker = wrap(base)
        rounds = [(0, [0, 1], 0), (0, [1, 0], 0), (1, [0, 2], 0), (1, [0, 2], 0), (1, [3, 2], 3)]
        for index, (user, slate, selection) in enumerate(rounds):
            ranker.update(context_of(user, index), np.array(slate), selection)
        ranker.fit(ranker.current_log())
        return ranker

    return play


def test_dscale_is_halfway_to_its_exponent(played):
    np.testing.assert_allclose(played(DScale).score(0), SCORES / [5**0.1, 1, 1, 2**0.1], 1e-6)


def test_fpc_counts_this_users_unselected_showings(played):
    ranker = played(FPC)
    np.testing.assert_allclose(ranker.score(0), [0.9, 1 - 0.2 / (0.5 * 0.2), 0.6, 0.1], 1e-5)
    np.testing.assert_allclose(ranker.score(1), [0.9, 0.8, 1 - 0.4 / 0.5**3, 0.1], 1e-5)
    np.testing.assert_allclose(ranker.score(2), SCORES)


@pytest.mark.parametrize("wrap", [lambda base: DScale(FPC(base)), lambda base: FPC(DScale(base))])
def test_together_they_scale_first(played, wrap):
    expected = SCORES / [5**0.125, 1, 1, 2**0.125]
    expected = (expected - expected.min()) / np.ptp(expected)
    expected[2] = 1 - (1 - expected[2]) / 0.5**3
    np.testing.assert_allclose(played(wrap).score(1), expected, atol=1e-5)


def test_scores_that_are_no_probabilities_are_scaled(played):
    scores = np.array([30, 10, -10, -np.inf])
    np.testing.assert_allclose(played(FPC, scores).score(2), [1, 0.5, 0, -np.inf])


def test_fairco_lifts_the_group_that_is_behind(played):
    head, tail = (3 * 0.8 + 0.5) / 0.9, (1.3 + 1.5 + 0.8) / (0.8 + 0.6 + 0.1)
    lift = 0.01 * (head - tail) * np.array([0, 1, 1, 1])
    np.testing.assert_allclose(played(FairCo).score(0), SCORES + lift, 1e-6)


def test_fpc_drops_an_item_that_was_surely_seen_even_at_a_score_of_1(small_problem):
    ranker = FPC(Fixed(small_problem(3, 4)))
    ranker.recommender.scores = np.array([30, 20, 10, 0])
    ranker.update(context_of(0, 0), np.array([0, 3]), 3)
    assert ranker.score(0).argmin() == 0


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.floats(0, 0.95))
def test_xquad_is_equation_4(small_problem, log_of, seed, diversity):
    rng, ranker = np.random.default_rng(seed), XQuad(Fixed(small_problem(3, 20, 6)))
    user, item = rng.integers(3, size=40), (20 * rng.random(40) ** 3).astype(int)
    ranker.diversity, scores, available = diversity, rng.random(20), rng.random(20) < 0.9
    ranker.fit(log_of((3, 20), user, item, np.ones(40)))
    head, slate = ranker._head, []

    def worth(candidate):
        group = head == head[candidate]
        product = np.prod([1 - group[slate].mean() for _ in slate])
        liking = group[item[user == 0]].mean()
        return (1 - diversity) * scores[candidate] + diversity * liking * product

    for _ in range(6):
        slate.append(max(set(np.flatnonzero(available)) - set(slate), key=worth))
    assert ranker.choose_slate(scores, context_of(0, 0, available)).tolist() == slate


@given(st.lists(st.integers(0, 3), min_size=1).filter(any), st.randoms())
def test_the_head_is_the_fewest_items_that_hold_four_fifths(counts, random):
    counts, order = np.array(counts), np.array(random.sample(range(len(counts)), len(counts)))
    head = head_items(counts, order)
    held = counts[head]
    assert 5 * held.sum() >= 4 * counts.sum() > 5 * (held.sum() - held.min())
    assert held.min() >= counts[~head].max(initial=0)


def test_low_ids_gain_nothing_from_tied_counts(small_problem, log_of):
    ranker = XQuad(Fixed(small_problem(1, 100)))
    ranker.fit(log_of((1, 100), np.zeros(100), np.arange(100), np.ones(100)))
    assert ranker._head.sum() == 80
    assert not ranker._head[:80].all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FPC(MF), "give an instance"),
        (lambda: FPC(DScale(FPC(MF()))), "twice"),
        (lambda: XQuad(MF(), diversity=2), "diversity=2"),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_recommender_that_is_told_the_truth_still_is():
    class Told(Fixed):
        needs_world = True

        def score(self, user):
            return self.world.user_scores(user)[0]

    keywords = {"scenario": "returning", "n_users": 12, "n_items": 30, "intercept": 0, "horizon": 5}
    runs = benchmark(DScale(FPC(Told())), seeds=1, progress=False, **keywords).runs
    assert runs["true_parameters"].all()
    assert runs["regret"].notna().all()


def test_a_rank_method_is_not_bypassed():
    with pytest.raises(ValueError, match="choose_slate"):
        FPC(type("Own", (Fixed,), {"rank": lambda self, context: [0, 1]})())
