import json
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from popbias_gym import DataWarning, World, make_world
from popbias_gym.data.messages import DataError
from popbias_gym.worlds import correspondence, from_ratings, tastes
from popbias_gym.worlds.factorisation import Factors, Split, factorise
from popbias_gym.worlds.held_out_ratings import HeldOutRatings

N_USERS, N_ITEMS = 300, 60
RNG = np.random.default_rng(0)
IN_GENRE = np.arange(N_USERS)[:, None] % 3 == np.arange(N_ITEMS) % 3
MERIT, FAME = RNG.normal(size=N_ITEMS), RNG.permutation(np.geomspace(0.1, 1, N_ITEMS))


def table(chance, stars=3 + MERIT):
    rng = np.random.default_rng(1)
    rated = rng.random((N_USERS, N_ITEMS)) < chance
    users, items = np.nonzero(rated)
    ratings = (stars + 0.5 * rng.normal(size=rated.shape))[rated].round(1)
    return pd.DataFrame({"user": users, "item": items, "rating": ratings})


# Genre shows only in who rated what, and fame has nothing to do with merit.
GENRES = table(FAME * np.where(IN_GENRE, 0.9, 0.05))
RELEASED = "a4fa6ef5c3208ef0"


def scores(world):
    quality, ceiling = np.stack([world.user_scores(user) for user in range(world.n_users)], axis=1)
    return quality, ceiling[0]


def genre_auc(world):
    quality, _ = scores(world)
    in_genre = IN_GENRE[[int(user) for user in world.user_ids]]
    inside, outside = quality[in_genre], quality[~in_genre]
    return stats.mannwhitneyu(inside, outside).statistic / (inside.size * outside.size)


def test_behaviour_adds_the_taste_that_ratings_miss_and_not_popularity():
    plain, world = (make_world(ratings=GENRES, tastes=kind) for kind in ("ratings", "behaviour"))
    assert genre_auc(plain) < 0.6 < 0.7 < genre_auc(world)
    assert np.corrcoef(world.item_quality, MERIT)[0, 1] > 0.9
    left_over = np.corrcoef(world.item_quality, FAME)[0, 1] - np.corrcoef(MERIT, FAME)[0, 1]
    assert abs(left_over) < 0.1
    quality, ceiling = scores(world)
    np.testing.assert_allclose(quality.mean(1), 0, atol=1e-6)
    assert 0.998 < np.mean(np.abs(quality) <= 1) < 1
    np.testing.assert_array_equal(ceiling, scores(plain)[1])


def test_choices_give_taste_apart_from_the_ceiling():
    choices = GENRES[["user", "item"]]
    plain, world = (make_world(ratings=choices, tastes=kind) for kind in ("ratings", "behaviour"))
    assert np.corrcoef(plain.item_quality, scores(plain)[1])[0, 1] > 0.9
    assert np.corrcoef(world.item_quality, scores(world)[1])[0, 1] == pytest.approx(0.3, abs=0.02)
    assert genre_auc(world) > 0.9
    assert "assumed to correlate by 0.3" in " ".join(world.notes["summary"])


def test_validation_turns_behaviour_down_where_items_were_shown_at_random():
    rng = np.random.default_rng(2)
    stars = 3 + rng.normal(size=(N_USERS, 3)) @ rng.normal(size=(3, N_ITEMS))
    weights = [
        make_world(ratings=ratings, tastes="behaviour").notes["behaviour_weight"]
        for ratings in (table(0.4, stars), GENRES)
    ]
    assert weights[0] < 0.4 <= weights[1]


def test_the_default_world_is_the_released_one():
    assert make_world(ratings=GENRES, tastes="ratings").fingerprint == RELEASED
    assert make_world(ratings=GENRES).fingerprint == RELEASED


@pytest.mark.parametrize("kind", ["ratings", "behaviour"])
def test_the_summary_judges_quality(kind):
    world = make_world(ratings=GENRES, tastes=kind)
    notes, summary = world.notes, " ".join(world.notes["summary"])
    quality, _ = scores(world)
    share = (quality - quality.mean(0)).var(1).mean() / quality.var(1).mean()
    assert notes["personal_share"] == pytest.approx(share, abs=1e-6)
    for text in (f"{share:.0%}", f"{notes['held_out_recall']:.1%}", "most popular list"):
        assert text in summary
    assert ("Warning" in summary) == (notes["held_out_recall"] < notes["most_popular_recall"])


def test_a_world_that_predicts_worse_than_the_most_popular_list_warns():
    famous = table(FAME**2, stars=3)
    with pytest.warns(DataWarning, match="worse than the most popular list"):
        world = make_world(ratings=famous, tastes="behaviour")
    assert "Warning: quality predicts" in " ".join(world.notes["summary"])
    assert "try tastes='behaviour'" in " ".join(make_world(ratings=famous).notes["summary"])


def test_the_quality_that_is_judged_never_saw_the_held_out_ratings():
    matrix = sparse.csr_array((GENRES["rating"], (GENRES["user"], GENRES["item"])))
    items = np.arange(N_ITEMS)
    catalogue = tastes.Catalogue(items, items, from_ratings._relative_ceilings)

    def fitted(ratings):
        fit = factorise(ratings, 8, False, items)
        return fit.test.held_out, tastes.blended_tastes(ratings, fit, catalogue, 32, False)

    held_out, before = fitted(matrix)
    matrix[held_out.coords] = 20 - held_out.data
    _, after = fitted(matrix)
    np.testing.assert_array_equal(before.for_test.users, after.for_test.users)
    assert not np.allclose(before.quality.users[:, 0], after.quality.users[:, 0])


def test_held_out_ranks_by_hand():
    train = sparse.csr_array([[4.0, 0, 0, 0, 0], [2, 3, 0, 0, 0]])
    held_out = sparse.coo_array(([5.0, 1.0], ([0, 1], [2, 4])), train.shape)
    quality = Factors(np.ones((2, 1)), np.array([[9.0], [7], [5], [5], [1]]))
    ratings = HeldOutRatings(Split(train, held_out, quality), np.arange(5))
    assert ratings.is_liked.tolist() == [True, False]
    assert [ratings.hits(quality, n).tolist() for n in (1, 2, 3)] == [[0, 0], [0.5, 0], [1, 1]]
    np.testing.assert_allclose(ratings.discounts(quality), 1 / np.log2([3.5, 4]))
    np.testing.assert_allclose(ratings.hits(ratings.most_popular, 2), [1 / 3, 2 / 3])


def test_correspondence_analysis_matches_a_dense_decomposition(monkeypatch):
    monkeypatch.setattr(correspondence, "_SMOOTHING", 0)
    counts = 1.0 + np.random.default_rng(0).poisson(2, size=(25, 12))
    expected = stats.contingency.expected_freq(counts)
    left, values, right = np.linalg.svd((counts - expected) / np.sqrt(expected))
    shrunk = np.sqrt(values[:3] ** 2 - values[3] ** 2)
    users, items, _ = correspondence.Correspondence(sparse.csr_array(counts), 3).residuals(3)
    smoothed = (left[:, :3] * shrunk) @ right[:3] * np.sqrt(expected)
    np.testing.assert_allclose(users @ items.T, smoothed, atol=1e-9)


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(2, 30), st.integers(3, 30)),
    density=st.sampled_from([0.1, 0.5, 1.0]),
    n_stars=st.sampled_from([1, 2, 5]),
    n_features=st.sampled_from([None, 1, 40]),
)
def test_any_small_table_gives_a_sound_world_or_a_clear_error(shape, density, n_stars, n_features):
    rng = np.random.default_rng(shape)
    users, items = np.nonzero(rng.random(shape) < density)
    stars = 1 + rng.integers(n_stars, size=len(users))
    ratings = pd.DataFrame({"user": users, "item": items, "rating": stars})
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", DataWarning)
        if len(ratings) < 20 or (density, n_stars) == (1, 1):
            with pytest.raises(DataError, match=r"too few|no rows|no difference in taste"):
                make_world(ratings=ratings, tastes="behaviour", n_features=n_features)
            return
        world = make_world(ratings=ratings, tastes="behaviour", n_features=n_features)
    assert 0.99 < np.abs(scores(world)[0]).max() < 2
    assert len(world.theta) == n_features or (n_features is None and len(world.theta) <= 32)
    assert json.loads(json.dumps(world.notes, allow_nan=False)) == world.notes


@pytest.mark.parametrize("observe", ["features", "ids", "both"])
def test_a_saved_world_plays_as_the_built_one(observe, tmp_path):
    keywords = {"ratings": GENRES, "tastes": "behaviour", "observe": observe}
    make_world(**keywords).save(tmp_path / "world.npz")
    assert World.load(tmp_path / "world.npz").notes == make_world(**keywords).notes
    utilities = []
    for source in (keywords, {"world": tmp_path / "world.npz"}):
        env = gym.make("PopularityBias-v0", **source).unwrapped
        env.reset(seed=0)
        utilities.append([env.step([0, 1, 2])[-1]["expected_utility"] for _ in range(20)])
    assert utilities[0] == utilities[1]
    assert np.std(utilities[0]) > 0


@pytest.mark.parametrize("observe", ["ids", "both"])
def test_ids_without_tastes_warn_once_at_the_caller(observe):
    with pytest.warns(DataWarning, match="tastes='behaviour'") as caught:
        gym.make("PopularityBias-v0", ratings=GENRES, observe=observe)
    assert [each.filename for each in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        make_world(ratings=GENRES, observe=observe, tastes="ratings")
        make_world(ratings=GENRES)


def test_tastes_that_cannot_be_had():
    with pytest.raises(ValueError, match="behaviour"):
        make_world(ratings=GENRES, tastes="behavior")
    with pytest.raises(ValueError, match="tastes cannot take effect with scenario"):
        make_world("returning", tastes="behaviour")


def test_behaviour_beats_the_most_popular_list_on_real_ratings(real_data):
    path = real_data / "movielens-small/ratings.csv"
    notes = make_world(ratings=path, tastes="behaviour").notes
    assert notes["held_out_recall"] > 1.3 * notes["most_popular_recall"]
