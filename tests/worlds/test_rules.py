"""Returning users, histories, fading and turnover, as a user of the env meets them."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from agents import MyopicRanker, RandomRanker
from popbias_gym import Context, PopularityBiasEnv, World, make_world
from popbias_gym.ranking.episode import run_episode

CLICKS = {"choice": "position", "repeats": False}


def observations(env, rounds, shift=0, seed=0):
    world = env.world
    found = [env.reset(seed=seed)[0]]
    for t in range(rounds):
        found.append(env.step((t + shift + np.arange(world.slate_size)) % world.n_items)[0])
    return found


def column(found, key):
    return np.array([observation[key] for observation in found])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"observe": "ids"}, "set n_users too"),
        ({"repeats": False}, "set n_users too"),
        ({"history": "random"}, "set n_users too"),
        ({"n_users": 5, "history": "ratings"}, "together with ratings="),
        ({"n_users": 0}, "n_users=0 is outside"),
        ({"scenario": "unidentifiable", "n_users": 3}, "has its own 1 user"),
        ({"observe": "id"}, "did you mean 'ids'"),
        ({"repeats": "no"}, "neither True nor False"),
        ({"candidates": 2}, "below slate_size=3"),
        ({"candidates": 51}, "exceeds n_items=50"),
        ({"examination": [1, 0.5]}, 'set choice="position"'),
        ({"choice": "position", "examination": [1, 2]}, "not a chance from 0 to 1"),
        ({"choice": "position", "examination": [1], "slate_size": 2}, "has 1 values"),
        ({"choice": "cascade", "rank_bias": [0, -1]}, "rank_bias cannot take effect"),
        ({"link": "linear"}, 'needs choice="position"'),
        ({"choice": "cascade", "parameters": "per_position"}, "one score for each item"),
        ({"candidates": 5, "popularity_increment": [[1], [2], [3]]}, "increments by position"),
        ({"popularity_half_life": 0}, "outside its limits"),
        ({"popularity_half_life": 5, "popularity_cap": 0}, "while popularity_cap is 0"),
        ({"item_lifetime": 5, "n_users": 5}, "draw new items"),
        (
            {"scenario": "misspecified", "popularity_half_life": 5, "increment_noise": 1},
            "logarithm",
        ),
        ({"world": World.from_scores(np.eye(3)), "observe": "both"}, "has no features"),
    ],
)
def test_rules_that_cannot_hold_are_refused_with_the_reason(keywords, message):
    with pytest.raises(ValueError, match=message):
        make_world(**keywords)


def test_rules_at_their_defaults_leave_the_fingerprint_alone():
    usual = {"observe": "features", "choice": "softmax", "intercept": 0, "repeats": True}
    off = {"history": "none", "popularity_half_life": np.inf, "candidates": np.inf}
    assert make_world(**usual, **off).fingerprint == make_world().fingerprint
    others = [{"n_users": 2}, {"intercept": 1}, {"candidates": 5}, {"comparator": "myopic"}, {}]
    assert len({make_world(**keywords).fingerprint for keywords in others}) == len(others)


def test_what_depends_on_a_rule_follows_when_a_finished_world_changes():
    plain = make_world(n_users=3)
    clicks = make_world(world=plain, slate_size=4, **CLICKS)
    assert (clicks.comparator, plain.comparator) == ("myopic", "quality")
    assert clicks.examination == pytest.approx([1, 1 / np.log2(3), 0.5, 1 / np.log2(5)])
    assert len(make_world(world=clicks, slate_size=2).examination) == 2
    back = make_world(world=clicks, choice="cascade", repeats=True)
    assert (back.examination, back.comparator) == (None, "quality")


def test_a_user_keeps_their_features_and_ids_only_hide_them():
    keywords = {"scenario": "confounded", "n_users": 4, "n_items": 8}
    both, ids = (
        observations(PopularityBiasEnv(observe=o, **keywords), 60) for o in ("both", "ids")
    )
    assert sorted(ids[0]) == ["selection", "selection_counts", "slate", "user"]
    for key in ids[0]:
        np.testing.assert_array_equal(column(ids, key), column(both, key))
    seen = {(each["user"], each["quality_features"].tobytes()) for each in both}
    assert len(seen) == len({features for _, features in seen}) == 4


@pytest.mark.parametrize(
    "keywords",
    [
        {"scenario": "returning", "n_users": 5, "n_items": 133, "n_features": 6},
        {"scenario": "misspecified", "n_users": 5, "n_popularity_features": 3},
    ],
    ids=["factors", "synthetic"],
)
def test_scores_by_id_by_features_and_by_pair_agree(keywords):
    ids, both = (make_world(observe=observe, **keywords) for observe in ("ids", "both"))
    features = both.users.features_of(np.arange(5))
    for user in range(5):
        expected = both.scores(features[0][user], features[1][user])
        pairs = np.column_stack([np.full(ids.n_items, user), np.arange(ids.n_items)])
        np.testing.assert_allclose(ids.user_scores(user), expected, atol=1e-5)
        np.testing.assert_allclose(
            ids._scores(*ids.users.pair_features(pairs)), expected, atol=1e-5
        )
    with pytest.raises(ValueError, match="user=5 is outside"):
        ids.user_scores(5)


def test_users_candidates_and_new_items_depend_on_the_seed_alone():
    for keywords, keys in (
        ({"scenario": "trending", "item_lifetime": 5}, ["item_age", "quality_features"]),
        ({"scenario": "returning", "repeats": True, "candidates": 20}, ["user", "available"]),
    ):
        env = PopularityBiasEnv(**keywords)
        first, other_actions, other_seed = (
            observations(env, 20, *settings) for settings in ((0, 0), (7, 0), (0, 1))
        )
        for key in keys:
            assert np.array_equal(column(first, key), column(other_actions, key))
            assert not np.array_equal(column(first, key), column(other_seed, key))


def test_candidates_are_uniform():
    env = PopularityBiasEnv("returning", n_items=12, slate_size=2, repeats=True, candidates=3)
    assert stats.chisquare(column(observations(env, 2_000), "available").sum(0)).pvalue > 0.01


def test_items_last_their_mean_lifetime_and_newcomers_are_like_the_first():
    found = observations(PopularityBiasEnv("trending", item_lifetime=20, user_diversity=0), 1_000)
    ages, features = column(found, "item_age"), column(found, "item_features")
    new = ages[1:] == 0
    assert stats.binomtest(int(new.sum()), new.size, 1 / 20).pvalue > 0.01
    assert (np.diff(ages, axis=0)[~new] == 1).all()
    changed = np.diff(features.reshape(1_001, 50, -1), axis=0).any(2)
    assert np.array_equal(changed, new)
    # With no diversity, every user is the average one.
    np.testing.assert_allclose(features, column(found, "quality_features"), atol=1e-6)
    drawn = features.reshape(1_001, 50, -1)[1:][new].ravel()
    assert stats.kstest(drawn, stats.uniform(-1, 2).cdf).pvalue > 0.01


def test_faded_counts_end_at_zero_and_never_become_subnormal():
    env = PopularityBiasEnv("trending", popularity_half_life=0.5, intercept=-100)
    env.reset(seed=0, options={"selection_counts": np.ones(50)})
    recent = np.array([env.step([0, 1, 2])[0]["recent_selections"].max() for _ in range(100)])
    assert recent[0] == 0.25
    assert recent[recent > 0].min() > np.finfo(np.float32).tiny
    assert not env._simulator.accumulated.any()


def test_a_random_history_shows_each_user_a_slate_and_follows_the_choice_model():
    likes = np.random.default_rng(0).random((3_000, 8)) < 0.5
    world = World.from_scores(likes, link="linear", history="random", **CLICKS)
    env = PopularityBiasEnv(world=world)
    observation, _ = env.reset(seed=0)
    user, item, position, selected = env.history
    assert len(set(zip(user, item, strict=True))) == 9_000
    assert stats.chisquare(np.bincount(item + 8 * position)).pvalue > 0.01
    liked = likes[user, item]
    assert not selected[~liked].any()
    rates = [selected[liked & (position == k)].mean() for k in range(3)]
    assert rates == pytest.approx(world.examination, abs=0.04)
    assert observation["selection_counts"].tolist() == np.bincount(item[selected]).tolist()
    env.reset(seed=1)
    assert not np.array_equal(env.history.item, item)


def test_a_files_rows_are_a_history_that_survives_saving(tmp_path):
    rng = np.random.default_rng(0)
    user, item = np.nonzero(rng.random((12, 9)) < 0.6)
    table = pd.DataFrame({"user": user, "item": item, "rating": rng.integers(1, 6, len(user))})
    assert make_world(ratings=table).rated_pairs is None
    keywords = {"observe": "ids", "tastes": "ratings", "history": "ratings", **CLICKS}
    world = make_world(ratings=table, n_items=6, **keywords)
    world.save(tmp_path / "world.npz")
    env = PopularityBiasEnv(world=tmp_path / "world.npz")
    for seed in range(5):
        context = Context.from_observation(env.reset(seed=seed)[0])
        rated = table[table.user == int(world.user_ids[context.user])].item
        assert context.available.tolist() == [int(i) not in set(rated) for i in world.item_ids]
    assert context.selection_counts.tolist() == [(item == int(i)).sum() for i in world.item_ids]
    assert (env.history.position == -1).all()


@pytest.mark.parametrize("form", [np.array, sparse.coo_array, sparse.csc_matrix, np.ndarray.tolist])
@pytest.mark.parametrize("ceiling", [0.5, [1, 0, 2], [[1, 0, 2], [0, 3, 0]]], ids=str)
def test_a_world_from_scores_has_those_scores(form, ceiling):
    quality = np.array([[0.1, 0, -2], [0, 1 / 3, 0]])
    world = World.from_scores(form(quality), ceiling)
    for user in range(2):
        expected = quality[user], np.broadcast_to(ceiling, (2, 3))[user]
        np.testing.assert_array_equal(world.user_scores(user), expected)
    assert world.item_quality == pytest.approx(quality.mean(0))
    assert (world.problem.n_quality_features, world.popularity_cap) == (0, np.max(ceiling))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, np.nan, 0]],), "quality holds nan"),
        ((sparse.csr_array([[1, np.inf, 0]]),), "quality holds inf"),
        (([1, 2, 3],), "needs 2 dimensions"),
        ((np.zeros((0, 4)),), "not empty"),
        ((np.eye(3), [1, 2]), "ceiling has shape"),
        ((np.eye(2),), "exceeds n_items=2"),
    ],
)
def test_bad_scores_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        World.from_scores(*arguments)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [({"theta": [2]}, "scores have none"), ({"user_ids": ["a"]}, "one for each user")],
)
def test_attributes_that_do_not_fit_scores_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        World.from_scores(np.eye(3), **keywords)


def test_ids_alone_need_no_table_of_users_by_items():
    make_world("returning").user_scores(0)
    tracemalloc.start()
    make_world("returning", n_users=20_000, n_items=5_000).user_scores(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5_000 / 10


def test_myopic_has_no_regret_even_where_popularity_is_hidden_or_tied():
    likes = np.random.default_rng(0).random((30, 20)) < 0.4
    tied = World.from_scores(likes * 0.2, 0.3, link="linear", history="random", **CLICKS)
    for world in (tied, make_world("misspecified", popularity_half_life=9, spillover=0.01)):
        episode = run_episode(MyopicRanker(), make_world(world=world, horizon=300), 0)
        assert episode.selected.any()
        assert not episode.regret.any()


def test_an_episode_counts_an_item_and_not_its_slot():
    world = make_world("trending", n_items=5, item_lifetime=10, intercept=0, horizon=200)
    episode = run_episode(RandomRanker(), world, 0)
    env = PopularityBiasEnv(world=world)
    observation, qualities = env.reset(seed=0)[0], {}
    for t, numbers in enumerate(episode.slate):
        slots = episode.item_slot[numbers]
        assert (t - episode.item_arrival[numbers] == observation["item_age"][slots]).all()
        average = observation["item_features"].reshape(5, -1) @ world.theta
        qualities.update(zip(numbers, average[slots], strict=True))
        observation = env.step(slots)[0]
        assert observation["selection"] == episode.selection[t]
    assert len(qualities) > 50
    assert episode.item_quality[list(qualities)] == pytest.approx(list(qualities.values()))


@pytest.mark.parametrize("kind", ["synthetic", "listed", "turnover"])
def test_worlds_of_format_2_open_and_run(kind, fixtures):
    path = fixtures / "worlds-v2" / f"{kind}.npz"
    expected = json.loads((path.parent / "expected.json").read_text())[kind]
    env = PopularityBiasEnv(world=path)
    assert env.world.fingerprint == expected["fingerprint"]
    env.reset(seed=0)
    regrets = [env.step((t + np.arange(2)) % 4)[4]["regret"] for t in range(10)]
    assert regrets == pytest.approx(expected["regret"], abs=1e-12)
