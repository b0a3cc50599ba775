"""What a benchmark chooses where the user does not. The env itself has none of these defaults."""

from collections.abc import Mapping
from typing import Any

from popbias_gym.data.messages import DataError
from popbias_gym.worlds.build import make_world
from popbias_gym.worlds.tasks import TASKS
from popbias_gym.worlds.world import DEFAULT_HORIZON, World

LEARNERS = ("dynamic-qp", "qp", "greedy", "oblivious")
RECOMMENDERS = ("mf-qp", "mf", "mf-ips", "ease", "pd", "item-thompson")
BASELINES = ("popularity", "random")

# The loop that studies of recommenders use. The intercept makes selections about as rare as there.
RATINGS_WITH_IDS: dict[str, Any] = {
    "n_items": 1_000,
    "slate_size": 10,
    "choice": "position",
    "intercept": -3.0,
    "repeats": False,
    "history": "random",
}
# A slate that holds much of the catalogue leaves a ranker little to choose.
_ITEMS_PER_POSITION = 4


def default_scenarios(keywords: Mapping[str, Any]) -> tuple[str, ...]:
    """The paper's setting and its hard variant, unless ids are asked for: their users have none."""
    needs_ids = _is(keywords.get("observe"), "ids", "both") and "n_users" not in keywords
    return ("returning",) if needs_ids else ("paper", "confounded")


def default_rankers(world: World) -> list[str]:
    """The built-in rankers that are made for what `world` shows and does."""
    names = [*LEARNERS * world.shows_features, *RECOMMENDERS * world.shows_ids, *BASELINES]
    names += ["quality"] * world.shows_features + [str(world.comparator)]
    if world.popularity_half_life:
        names = [*["planning-qp"] * world.shows_features, *names, "myopic", "planner"]
    if "dynamics" in world.notes and (task := TASKS.get(world.name)):
        names += filter(None, (task.has_it, task.lacks_it))
    return list(dict.fromkeys(names))


def ratings_defaults(keywords: Mapping[str, Any], observed: list[Any]) -> dict[str, Any]:
    """The keywords to add for a world from ratings whose users' ids are shown.

    Args:
        observed: Every value of `observe` in the benchmark. A sweep must compare like with like.
    """
    if "ratings" not in keywords or not any(_is(one, "ids", "both") for one in observed):
        return {}
    tastes = {} if "tastes" in keywords else {"tastes": "behaviour"}
    if len(observed) > 1 or not _is(observed[0], "ids"):
        return tastes
    return _recommender_defaults({**keywords, **tastes}) | tastes


def _recommender_defaults(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of `RATINGS_WITH_IDS` that `keywords` leave open, scaled down for a small table."""
    chosen = {name: value for name, value in RATINGS_WITH_IDS.items() if name not in keywords}
    implied = {
        "slate_size": "rank_bias" in keywords or "examination" in keywords,
        "choice": "rank_bias" in keywords,
        "intercept": _is(keywords.get("link"), "linear") or "base_click_rate" in keywords,
    }
    chosen = {name: value for name, value in chosen.items() if not implied.get(name)}
    world = _probe_world({**keywords, **chosen}, chosen)
    if "n_items" in chosen:
        chosen["n_items"] = world.n_items
    if "slate_size" in chosen:
        available = world.candidates or world.n_items
        chosen["slate_size"] = min(chosen["slate_size"], max(1, available // _ITEMS_PER_POSITION))
    # Once every user has used every item up, all rankers do the same.
    pairs = (world.n_users or 0) * world.n_items
    if "horizon" not in keywords and not world.repeats and pairs < 2 * DEFAULT_HORIZON:
        chosen["horizon"] = max(1, pairs // 2)
    return chosen


def _probe_world(keywords: dict[str, Any], chosen: Mapping[str, Any]) -> World:
    """The world with no more items than the table has, and a slate that is sure to fit."""
    keywords |= {"base_click_rate": None}  # A shorter slate may be unable to reach it.
    keywords |= {"slate_size": 1} if "slate_size" in chosen else {}
    try:
        return make_world(**keywords)
    except DataError:
        if "n_items" not in chosen:
            raise
    # Any other fault of the table's is raised again here.
    n_rated = make_world(**{**keywords, "n_items": None, "candidates": None}).notes["n_rated_items"]
    return make_world(**{**keywords, "n_items": min(n_rated, chosen["n_items"])})


def _is(value: Any, *words: str) -> bool:
    """Keywords are not checked yet, and may be arrays."""
    return isinstance(value, str) and value in words
