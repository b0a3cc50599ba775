"""Playing rankers on a stage, and measuring each episode."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from popbias_gym import _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym._numba.kernel import prefill
from popbias_gym.benchmarking.runs import new_ranker
from popbias_gym.counterfactuals.stage import Market, Stage, advance, true_scores
from popbias_gym.dynamics.factory import Overrides
from popbias_gym.envs.simulator import Truth
from popbias_gym.fitting.profile_likelihood import Z
from popbias_gym.model.inequality import gini
from popbias_gym.parallel.seeding import global_seeds
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.ranker import Ranker
from popbias_gym.ranking.streams import ranker_rng
from popbias_gym.worlds.problem import Problem

METRICS = ("click_rate", "welfare", "gini")
# A learner's episodes vary widely. Two in each world tell that noise from the log's uncertainty.
EPISODES = 2
MAX_EPISODES = 4
# Most rankers that learn show it within this many rounds, which spares a whole episode.
_PROBE_ROUNDS = 200
# An oracle reads the present quality, which tastes and trends take beyond the world's own.
_OVERRIDES = Overrides("the fitted model", frozenset({"quality"}))

Maker = Callable[[], Any]


class Imitation(Ranker):
    """Shows the logged slates again."""

    def __init__(self, slates: IntArray) -> None:
        self._slates = iter(slates)

    def rank(self, context: Context) -> IntArray:
        return next(self._slates)

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        pass


class Performance(NamedTuple):
    """What one ranker did on one stage.

    Attributes:
        values: Of `METRICS`, shape (episodes, 3).
        errors: Their standard errors, as the rounds are a sample whose weights may be
            assumed; shape (3,).
        showings: How often it put each item in each of its positions, shape (N, M).
        share_beyond: The share of its showings whose count the log hardly covers.
        share_replaced: The share of its positions that held a logged item, as its own was absent.
        items: Of each row in play, in the first episode.
        selected: Whether each was, shape (episodes, rows).
        needs_world: Whether it was given the truth; `needs_ids` and `needs_features` likewise.
    """

    values: FloatArray
    errors: FloatArray
    showings: IntArray
    share_beyond: float
    share_replaced: float
    items: np.ndarray
    selected: FlagArray
    needs_world: bool
    needs_ids: bool
    needs_features: bool


def perform_all(
    players: dict[str, tuple[Maker | None, int]], stage: Stage
) -> dict[str, Performance | str]:
    """Each ranker's performance, or else what it did wrong.

    Args:
        players: By label, the first two arguments of `perform`.
    """
    results: dict[str, Performance | str] = {}
    for label, (make, n_episodes) in players.items():
        try:
            results[label] = perform(make, n_episodes, stage)
        except RankerError as error:
            results[label] = str(error)
    return results


def perform(make: Maker | None, n_episodes: int, stage: Stage) -> Performance:
    """Without `make`, the logged ranker is imitated. Raises a `RankerError` if a ranker fails."""
    n_items, size, starts = stage.world.n_items, stage.world.slate_size, stage.starts
    episodes = [play(make, stage, stage.seed + index) for index in range(n_episodes)]
    rows, ranker = np.array([shown for shown, _ in episodes]), episodes[0][1]
    values = []
    for shown in rows:
        chances = stage.choice.chances(shown["disposition"].copy(), stage.bias, starts)
        welfare = np.add.reduceat(chances * shown["quality"], starts[:-1])
        # A round's chance of a selection is far less noisy than whether it had one.
        by_round = np.array([stage.choice.chance_of_any(chances, starts), welfare])
        values.append([*by_round.mean(1), mean_gini(stage, shown["id"], shown["selected"])])
    slots = np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts))
    cells = (rows["id"] * size + slots)[:, slots < size]
    errors = by_round.std(1) / np.sqrt(len(np.unique(stage.rounds["index"])))
    moves = by_round @ stage.reweightings.T / stage.reweightings.sum(1) - by_round.mean(1)[:, None]
    return Performance(
        np.array(values),
        np.append(np.hypot(errors, np.abs(moves).max(1, initial=0) / Z), 0.0),
        np.bincount(cells.ravel(), minlength=n_items * size).reshape(n_items, size),
        float((rows["recent"] > stage.covered_count + 1e-6).mean()),
        float(rows["is_stand_in"][:, slots < size].mean()),
        rows["id"][0].astype(np.int32),
        rows["selected"].copy(),
        ranker.needs_world,
        ranker.needs_ids,
        ranker.needs_features,
    )


def mean_gini(stage: Stage, items: IntArray, selected: FlagArray) -> float:
    """The Gini of each market's selections among rows in play, as a mean weighted by its rounds."""
    ginis, lengths = [], [each.stop - each.start for each in stage.markets]
    for market in stage.markets:
        rows = slice(stage.starts[market.start], stage.starts[market.stop])
        ginis.append(gini(np.bincount(items[rows][selected[rows]], minlength=stage.world.n_items)))
    return float(np.average(ginis, weights=lengths))


def learns(make: Maker, stage: Stage) -> bool:
    """Whether a ranker's slates change when its users see other counts and select otherwise."""
    for limit in (_PROBE_ROUNDS, None):
        one, other = (play(make, each, stage.seed, limit)[0] for each in (stage, stage.contrary()))
        if not np.array_equal(one["id"], other["id"]):
            return True
    return False


def play(
    make: Maker | None, stage: Stage, seed: int, limit: int | None = None
) -> tuple[np.ndarray, Ranker]:
    """The rows of one episode, and its last ranker. Each market gets a new one.

    Args:
        limit: Play only this many rounds, of the first market.
    """
    shown, rng = stage.new_rows(), ranker_rng(seed)
    market, arguments = stage.open(0, shown, seed)
    compiled = prefill(advance, later=[*arguments, market.slate])
    with global_seeds(seed):
        for index in range(1 if limit else len(stage.markets)):
            ranker = Imitation(stage.logged_slates(index)) if make is None else new_ranker(make)
            market, arguments = stage.open(index, shown, seed, is_logged=make is None)
            step = partial(compiled, *arguments)
            _play_market(ranker, stage, stage.problem(index), market, step, rng, limit)
    return shown, ranker


def _play_market(
    ranker: Ranker,
    stage: Stage,
    problem: Problem,
    market: Market,
    step: Callable[[IntArray], None],
    rng: np.random.Generator,
    limit: int | None,
) -> None:
    shape, n_items, index = (problem.slate_size,), problem.n_items, -1
    read_context, rounds = _context_reader(stage, problem, market), market.rounds[:limit]
    sizes = np.minimum(rounds["size"], problem.slate_size).tolist()
    step(market.slate)
    try:
        ranker.check_problem(problem)
        ranker.problem, ranker.rng = problem, rng
        if ranker.needs_world:
            ranker.world, ranker._read_truth = stage.world, partial(_truth, stage, market)
        ranker.reset(problem, rng)
        for index, (user, size) in enumerate(zip(rounds["user"].tolist(), sizes, strict=True)):
            context = read_context(user)
            action = ranker.rank(context)
            try:
                slate = _checks.item_ids("slate", action, shape, n_items)
            except ValueError as error:
                fault = str(error).removeprefix("slate ")
                raise RankerError(index + 1, f"bad slate: {fault}") from None
            if len(set(items := slate.tolist()[:size])) < size:
                raise RankerError(index + 1, f"bad slate: {items} repeats an item")
            step(slate)
            ranker.update_round(context, market.slate[:size].copy(), market.selected[:size].copy())
    except RankerError:
        raise
    except (Exception, SystemExit) as error:
        raise RankerError.from_exception(index + 1, error) from error


def _context_reader(stage: Stage, problem: Problem, market: Market) -> Callable[[int], Context]:
    """A quick function from the present user to their context, in fresh arrays."""
    n_logged, (counts, recent) = len(stage.appeal.theta), market.counts
    logged = market.features[:, :n_logged], market.features[:, n_logged:]
    quality = np.hstack([stage.traits, logged[0]])
    ceiling = np.hstack([np.ones((problem.n_items, 1), np.float32), logged[1]])
    slots = quality[:, stage.traits.shape[1] :], ceiling[:, 1:]
    copies = [(slot, source) for slot, source in zip(slots, logged, strict=True) if source.size]
    optional: dict[str, np.ndarray] = {}
    if problem.limits_availability:
        optional["available"] = market.available
    if problem.popularity_half_life:
        optional["recent_selections"] = recent
        optional["item_features"] = stage.item_features

    def read(user: int) -> Context:
        for slot, source in copies:
            slot[...] = source
        context = tuple.__new__(Context, (quality.copy(), ceiling.copy(), counts.copy()))
        context.user = user
        for name, values in optional.items():
            setattr(context, name, values.copy())
        return context

    return read


def _truth(stage: Stage, market: Market) -> Truth:
    quality, popularity = true_scores(market, stage.appeal)
    earned = stage.world.increments.earned(market.counts[1].astype(float))[0]
    # The world's level holds the popularity that every item has from the start.
    head_start = min(stage.appeal.increment * stage.least_count, stage.appeal.cap)
    return Truth(market.counts[0], earned, (quality, popularity - head_start), _OVERRIDES)
