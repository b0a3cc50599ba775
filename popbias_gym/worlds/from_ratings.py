"""Worlds whose users, items, tastes and popularity come from a table of ratings."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

from popbias_gym import _checks
from popbias_gym._checks import FeatureArray, IntArray
from popbias_gym._limits import MAX_ITEMS
from popbias_gym.data.columns import ColumnMapping
from popbias_gym.data.messages import DataError, counted, warn
from popbias_gym.data.ratings import Ratings, read_ratings
from popbias_gym.data.table import Source, identity
from popbias_gym.data.titles import accompanying_titles, read_titles
from popbias_gym.worlds import ratings_notes as notes
from popbias_gym.worlds.factorisation import Factors, factorise
from popbias_gym.worlds.held_out_ratings import HeldOutRatings
from popbias_gym.worlds.increments import Increments
from popbias_gym.worlds.scenarios import RECIPES
from popbias_gym.worlds.tastes import Catalogue, blended_tastes, predicted_tastes
from popbias_gym.worlds.users import FactorUsers
from popbias_gym.worlds.world import World, default_rank_bias

DEFAULT_ITEMS = 100
MAX_FACTORS = 64
TASTES = ("ratings", "behaviour")

# The ranks of predicted ratings and of a blend. A round's time grows with the world's rank.
_RATINGS_RANK = 8
_BLEND_RANK = 32

# Behaviour is read from at least this many of the most rated items, however few the world keeps.
_INFORMATIVE_ITEMS = 1_000

# Ratings do not show how fast popularity grows, or how strong it gets; this scenario supplies that.
_RECIPE = RECIPES["confounded"]

# This share of user-item pairs has a quality within [-1, 1], measured on about so many pairs.
_WITHIN_UNIT = 0.999
_SCALING_PAIRS = 2_000_000


class _Built(NamedTuple):
    """A world before its rotation, and the (user, item) of each rating of its items."""

    world: World
    rated_pairs: IntArray


_CACHE_SIZE = 4
_cache: dict[Hashable, _Built] = {}


def ratings_world(
    ratings: Source,
    *,
    titles: Source | None = None,
    n_items: int | None = None,
    n_features: int | None = None,
    tastes: str = "ratings",
    world_seed: int = 0,
    columns: ColumnMapping | None = None,
    feedback: str | None = None,
    layout: str | None = None,
    keep_pairs: bool = False,
) -> World:
    """The world of a table of user, item and, unless the feedback is implicit, rating.

    Quality is centred and scaled, and an item's ceiling grows with its number of ratings. Reading
    and fitting happen once in a process for each table and set of options.

    Args:
        ratings: A path, a pandas, Polars or Arrow table, or a matrix of users × items.
        titles: A table of item and title; by default those in the same zip, or RecBole's .item.
        n_items: How many of the most rated items to keep; by default 100, or all if fewer.
        n_features: The rank of the factors; by default 8, or up to 32 with "behaviour".
        tastes: What quality is: "ratings", the predicted rating, or "behaviour", which adds the
            taste shown by who rated what.
        world_seed: Rotates the features and θ together, which leaves every quality as it is.
        columns: The name, or position from 0, of the "user", "item", "rating" or "title" column.
        feedback: What the numbers mean: "ratings", "nonzero_ratings" (0 is not rated) or "choices"
            (any number above 0 is one). By default the column's name and values decide.
        layout: "rows" of user and item, a "matrix" of users × items, or "lists" with a line for
            each user. By default the first lines decide.
        keep_pairs: Whether the world holds who rated what, as `history="ratings"` needs.
    """
    if n_items is not None:
        n_items = _checks.whole_number("n_items", n_items, 1, MAX_ITEMS)
    if n_features is not None:
        n_features = _checks.whole_number("n_features with ratings=", n_features, 1, MAX_FACTORS)
    tastes = _checks.one_of("tastes", tastes, TASTES)
    if not isinstance(columns, Mapping | None):
        raise ValueError(f"columns={columns!r} is not a mapping; write {{'user': 'its name'}}")
    is_title_optional = titles is None and "title" not in (columns or {})
    if titles is None:
        titles = accompanying_titles(ratings)
    if titles is None and not is_title_optional:
        raise ValueError("columns names a title column, but titles= is not given; add it")

    sources = identity(ratings), None if titles is None else identity(titles), is_title_optional
    key = (*sources, n_items, n_features, tastes, repr((columns, feedback, layout)))
    if (built := _cache.pop(key, None)) is None:
        roles = {role: name for role, name in (columns or {}).items() if role != "title"}
        read = read_ratings(ratings, roles, feedback=feedback, layout=layout)
        find_titles = partial(_titles, titles, columns or {}, is_title_optional)
        built = _build(read, find_titles, n_items, n_features, tastes)
    _cache[key] = built
    if len(_cache) > _CACHE_SIZE:
        del _cache[next(iter(_cache))]
    world = _rotated(built.world, world_seed)
    return replace(world, rated_pairs=built.rated_pairs) if keep_pairs else world


def _titles(
    source: Source, columns: ColumnMapping, is_optional: bool, item_ids: list[str]
) -> list[str] | None:
    """Titles that the user did not ask for must not stop the build."""
    try:
        return None if source is None else read_titles(source, item_ids, columns)
    except DataError as error:
        if not is_optional:
            raise
        warn(str(source), f"items are shown by id, as the titles could not be read: {error}")
        return None


def _rotated(world: World, seed: int) -> World:
    assert isinstance(world.users, FactorUsers)
    rng, rank = np.random.default_rng(seed), len(world.theta)
    rotation = (
        ortho_group.rvs(rank, random_state=rng) if rank > 1 else rng.choice([-1.0, 1], (1, 1))
    )
    users = replace(world.users, rotation=rotation)
    own_notes = copy.deepcopy(world.notes)
    return replace(world, users=users, theta=world.theta @ rotation, notes=own_notes)


def _build(
    ratings: Ratings,
    find_titles: Callable[[list[str]], list[str] | None],
    n_items: int | None,
    n_features: int | None,
    kind: str,
) -> _Built:
    counts = np.bincount(ratings.matrix.indices)
    by_count = np.argsort(-counts, kind="stable")
    # In id order, so that an item's number does not give away its popularity.
    kept = np.sort(by_count[: _number_to_keep(ratings, n_items)])
    item_ids = [ratings.item_ids[item] for item in kept]
    item_titles = find_titles(item_ids)

    rank, widest = _RATINGS_RANK, MAX_FACTORS
    if kind == "ratings":
        rank = widest = n_features or _RATINGS_RANK
    _checks.fits_in_memory("users × n_features", len(ratings.user_ids) * widest)
    _checks.fits_in_memory("rated items × n_features² / 2", len(counts) * rank**2 // 2)
    judged, informative = (
        np.sort(by_count[: max(len(kept), least)]) for least in (DEFAULT_ITEMS, _INFORMATIVE_ITEMS)
    )
    fit = factorise(ratings.matrix, rank, ratings.implicit, judged)
    if kind == "ratings":
        tastes = predicted_tastes(fit, kept)
        quality = _centred(tastes.quality, ratings.implicit)
    else:
        catalogue = Catalogue(kept, informative, _relative_ceilings)
        rank = n_features or _BLEND_RANK
        tastes = blended_tastes(ratings.matrix, fit, catalogue, rank, ratings.implicit)
        quality = _widened(tastes.quality, n_features or 1)
    users, items, _ = quality = _scaled(quality, ratings.name)
    findings = (
        notes.on_tastes(tastes._replace(quality=quality), ratings.implicit),
        notes.on_likes(HeldOutRatings(fit.test, kept), tastes, ratings.name),
        notes.on_factors(fit.scores, len(judged), ratings.implicit),
    )

    rank = users.shape[1]
    weight = _RECIPE.quality_scale / np.sqrt(rank)
    world = World(
        name="ratings",
        users=FactorUsers(users, items / weight, np.eye(rank), _relative_ceilings(counts[kept])),
        theta=np.full(rank, weight),
        phi=np.array([_RECIPE.popularity_cap]),
        rank_bias=default_rank_bias(min(_RECIPE.slate_size, len(kept))),
        increments=Increments(_RECIPE.popularity_increment),
        item_ids=item_ids,
        item_titles=item_titles,
        user_ids=ratings.user_ids,
        notes=notes.ratings_notes(ratings, counts[kept], *findings),
    )
    return _Built(world, np.column_stack(ratings.matrix[:, kept].tocoo().coords))


def _number_to_keep(ratings: Ratings, n_items: int | None) -> int:
    available = len(ratings.item_ids)
    if n_items is None:
        return min(DEFAULT_ITEMS, available)
    if n_items > available:
        raise DataError(
            f"n_items={n_items} exceeds the {available:,} items of {ratings.name}; lower n_items"
        )
    return n_items


def _centred(predicted: Factors, implicit: bool) -> Factors:
    """Factors whose products average 0."""
    users, items = predicted.users, predicted.items.copy()
    if implicit:
        # Scores of choices grow with a user's activity, so only their order and gaps mean anything.
        # The added tenth keeps a user of whom next to nothing is known close to indifferent.
        items = (items - items.mean(0)) / (np.abs(items).max() or 1.0)
        spread = np.sqrt(np.abs((users @ (items.T @ items) * users).sum(1, keepdims=True)))
        users = users / (spread + (0.1 * spread.mean() or 1.0))
    else:
        # Every user has the same first factor, so it can carry the shift.
        items[:, 0] -= users.mean(0) @ items.mean(0) / users[0, 0]
    return Factors(users, items)


def _widened(quality: Factors, width: int) -> Factors:
    """The factors, with columns of 0 if a small table cannot fill `width`."""
    padding = (0, 0), (0, max(0, width - quality.users.shape[1]))
    return Factors(np.pad(quality.users, padding), np.pad(quality.items, padding))


def _scaled(quality: Factors, name: str) -> Factors:
    """Factors whose products seldom leave [−1, 1]."""
    users, items, _ = quality
    sample = users[:: 1 + len(users) * len(items) // _SCALING_PAIRS]
    scale = np.quantile(np.abs(sample @ items.T), _WITHIN_UNIT)
    if scale <= 1e-9 * np.abs(users[:, 0]).max():
        raise DataError(
            f"{name} shows no difference in taste among {counted(len(items), 'item')}, so "
            "there is nothing to rank by; add ratings, or raise n_items or n_features"
        )
    return Factors(users / scale, items)


def _relative_ceilings(counts: np.ndarray) -> FeatureArray:
    """Ceilings as shares of the largest, shape (N, 1).

    At its ceiling an item's odds of selection are multiplied by exp(ceiling), and the gain in odds
    is proportional to its real count.
    """
    cap = _RECIPE.popularity_cap
    return (np.log1p(np.expm1(cap) * counts / counts.max()) / cap).astype(np.float32)[:, None]
