import copy

import numpy as np
import pytest
from scipy import stats

from popbias_gym import Increments, World, make_world
from popbias_gym.worlds.users import FactorUsers


def arrays(**changes):
    rng = np.random.default_rng(0)
    return {
        "quality_features": rng.normal(size=(4, 6, 3)),
        "popularity_features": rng.random((4, 6, 2)),
        "theta": [1, -1, 0.5],
        "phi": [0.5, 1],
        **changes,
    }


def test_users_from_arrays_are_drawn_uniformly_and_whole():
    users = World.from_arrays(**arrays()).users
    quality, popularity = users.sample(4000)
    drawn = np.argmax(quality[:, None, 0, 0] == users.quality_features[:, 0, 0], axis=1)
    assert stats.chisquare(np.bincount(drawn)).pvalue > 0.01
    np.testing.assert_array_equal(quality, users.quality_features[drawn])
    np.testing.assert_array_equal(popularity, users.popularity_features[drawn])


def test_factor_users_are_rotated_products():
    rng = np.random.default_rng(0)
    user, items, rotation = (
        rng.normal(size=(1, 3)),
        rng.normal(size=(5, 3)),
        stats.ortho_group(3, 0).rvs(),
    )
    users = FactorUsers(user, items, rotation, np.ones((5, 1)))
    quality = users.sample(1)[0][0]
    np.testing.assert_allclose(quality, user * items @ rotation, atol=1e-6)
    assert np.abs(quality).max() <= users.bounds[0]


def test_a_world_keeps_its_own_copies():
    given = arrays(theta=np.ones(3))
    world = World.from_arrays(**given)
    given["theta"][:] = given["quality_features"][:] = world.problem.rank_bias[:] = 9
    assert world.fingerprint == World.from_arrays(**arrays(theta=np.ones(3))).fingerprint


def test_the_arrays_of_a_world_and_of_its_copy_cannot_be_changed():
    world = World.from_arrays(**arrays())
    for each in (world, copy.deepcopy(world)):
        for array in (each.theta, each.users.quality_features, each.increments.own):
            with pytest.raises(ValueError, match="read-only"):
                array *= 2


def test_increments_can_be_given_whole():
    whole = make_world(popularity_increment=Increments(0.1, noise=0.5), spillover=0.2)
    parts = make_world(popularity_increment=0.1, increment_noise=0.5, spillover=0.2)
    assert whole.fingerprint == parts.fingerprint


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"theta": [1, 2]}, r"theta has shape \(2,\)"),
        ({"phi": np.ones((3, 2))}, r"phi has shape \(3, 2\)"),
        ({"theta": [1, 2, np.nan]}, "theta holds nan"),
        ({"quality_features": np.ones((6, 3))}, "quality_features has shape"),
        ({"popularity_features": np.ones((4, 5, 2))}, "the same items"),
        ({"rank_bias": np.zeros(7)}, "slate_size=7 exceeds n_items=6"),
        ({"rank_bias": []}, "at least one position"),
        ({"popularity_increment": -1}, "popularity_increment holds -1"),
        ({"popularity_increment": [1, 2]}, "popularity_increment has shape"),
        ({"spillover": 0.1}, "use make_world"),
        ({"item_titles": ["one"]}, "item_titles has shape"),
    ],
)
def test_bad_arrays_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        World.from_arrays(**arrays(**changes))


def test_keywords_change_a_given_world_and_leave_the_original():
    world = World.from_arrays(**arrays())
    changed = make_world(world=world, horizon=5, popularity_cap=0.5, rank_bias=[0, 1])
    assert (changed.horizon, changed.slate_size, changed.problem.popularity_cap) == (5, 2, 0.5)
    assert (world.horizon, world.slate_size) == (10_000, 3)


@pytest.mark.parametrize("name", ["n_items", "n_features", "slate_size", "world_seed", "titles"])
def test_keywords_that_cannot_change_a_given_world_are_refused(name):
    with pytest.raises(ValueError, match=f"{name} cannot take effect"):
        make_world(world=World.from_arrays(**arrays()), **{name: 2})
