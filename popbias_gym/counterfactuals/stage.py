"""The log's own rounds in one drawn world: the one place where `what_if` plays any ranker.

Each round keeps its user, its time, its positions and the items that were on offer. Only the slate
is the ranker's. Where that has an item which was not on offer, or is shorter than the round, the
logged slate supplies the rest.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popbias_gym._checks import FeatureArray, FlagArray, FloatArray, IntArray
from popbias_gym._limits import MAX_HORIZON
from popbias_gym._numba.kernel import kernel, lean_kernel, subroutine
from popbias_gym.data.slate_log import SlateLog
from popbias_gym.fitting.choice_models import Choice
from popbias_gym.fitting.fitted_world import FittedWorld
from popbias_gym.fitting.half_life import ROUNDS
from popbias_gym.fitting.offers import Offers, sold_in
from popbias_gym.fitting.prediction import popularity_of
from popbias_gym.fitting.tastes import TasteFactors
from popbias_gym.fitting.unshown_features import Lenders, fill_features
from popbias_gym.model.choice import ChoiceModel, choose
from popbias_gym.model.draws import random_bits, uniform
from popbias_gym.worlds.problem import Problem
from popbias_gym.worlds.world import World

# Kernels are called in every round, and take a few tables of records faster than many arrays.
# A round that is played: `index` is its place in the log, and `at` that of its first row in play.
_ROUND = [
    *((name, "i8") for name in ("index", "first", "size", "at", "user", "period", "turn")),
    *((name, "f8") for name in ("level", "now", "age_now")),
    *((name, "?") for name in ("is_new_moment", "is_repeat")),
]
# A logged row. `recent` is its faded count, and `offset` and `examination` are its position's.
_ROW = [
    ("id", "i8"),
    *((name, "f8") for name in ("count", "recent", "offset", "examination")),
    ("was_selected", "?"),
]
# A row in play. `earlier` is the one before it that its user was shown.
_SHOWN = [
    *((name, "i8") for name in ("id", "earlier")),
    *((name, "f8") for name in ("disposition", "quality", "recent")),
    *((name, "?") for name in ("selected", "is_stand_in")),
]
# An item in one market. Its counts are the logged ones, plus the excess of the selections in play
# over those in the log. That excess is `waiting` until the moment has passed. The present user has
# been shown it `familiar` times.
_ITEM = [
    *((name, "f8") for name in ("effect", "arrival", "count", "recent")),
    *((name, "f8") for name in ("logged_count", "logged_recent", "waiting", "logged_waiting")),
    *((name, "i8") for name in ("series", "shown_in", "familiar")),
    *((name, "?") for name in ("is_sold", "is_offered")),
]


def compared_rounds(log: SlateLog) -> FlagArray:
    """The rounds that rankers are compared on: a control group's are left out."""
    return log.shows_counts | ~log.shows_counts.any()


class Appeal(NamedTuple):
    """What makes up a disposition, beyond each item's effect and each round's level.

    Attributes:
        paths: The trends, shape (periods, series + 1). The last series is 0.
        familiarity: The coefficient of log(1 + the item's earlier showings to the user).
        lag: A selection counts in full after this time, and fades at `rate` from then on.
        responds: Whether counts follow selections. If not, they stay as logged.
    """

    tastes: TasteFactors
    paths: FloatArray
    age_knots: FloatArray
    age_effects: FloatArray
    theta: FloatArray
    phi: FloatArray
    increment: float
    logarithmic: bool
    cap: float
    rate: float
    lag: float
    familiarity: float
    responds: bool


class Market(NamedTuple):
    """The state of one episode.

    Attributes:
        rounds: Its rounds, in order.
        items: Shape (N,).
        features: The present round's, shape (N, d).
        counts: As a ranker is shown them, whole and faded; shape (2, N).
        available: Shape (N,).
        slate: The present round's items; it and `selected` are as long as the longest round.
        cursor: The present round, and the next change to what is on offer.
        latest: The last row in play that each known user was shown, or -1. Empty unless the log
            withholds selected items.
        withholds: Whether they are withheld in this episode.
    """

    rounds: np.ndarray
    items: np.ndarray
    features: FeatureArray
    counts: FeatureArray
    available: FlagArray
    slate: IntArray
    selected: FlagArray
    work: FloatArray
    cursor: IntArray
    latest: IntArray
    withholds: bool


class Stage:
    """One drawn world, ready to be played. It can be sent to another process.

    Attributes:
        rounds: All that are played, market by market. A round of a log that keeps only those with a
            selection is repeated, once for each round that it stands for.
        starts: Round r has the rows `starts[r]:starts[r + 1]` in play.
        logged_rows: The logged row behind each of those.
        reweightings: Of the rounds, had another rate of selection been assumed; shape (K, rounds).
        world: The part of the truth that does not change, as an oracle is told it.
        item_features: The average user's, shape (N, d_q).
        covered_count: The largest count that the log covers well.
    """

    world: World
    choice: Choice

    def __init__(self, drawn: FittedWorld, offers: Offers, seed: int) -> None:
        timeline, model, log = drawn.timeline, drawn.model, drawn.timeline.log
        self.seed, self.choice, self.lenders = seed, model.design.choice, drawn.lenders
        self.traits, self.least_count, self._offers = drawn.traits, drawn.least_count, offers[:3]
        self.rounds = _schedule(drawn, np.random.default_rng(seed))
        sizes = self.rounds["size"]
        self.starts = np.append(0, np.cumsum(sizes))
        shifts = np.repeat(self.rounds["first"] - self.starts[:-1], sizes)
        self.logged_rows = np.arange(self.starts[-1]) + shifts
        self.bias = None if drawn.bias is None else drawn.bias[self.logged_rows]

        self.reweightings = (drawn.other_round_weights() / drawn.round_weights)[
            :, self.rounds["index"]
        ]

        self.rows = np.zeros(len(log.items), _ROW)
        self.rows["id"], self.rows["was_selected"] = log.items, log.is_selected
        self.rows["count"], self.rows["recent"] = log.counts, timeline.counts(model.half_life)
        bias = np.zeros(len(log.items)) if drawn.bias is None else drawn.bias
        self.rows["offset"], self.rows["examination"] = self.choice.position_effects(bias)
        self.covered_count = float(np.quantile(self.rows["recent"], 0.995))
        self.appeal = _appeal(drawn)

        markets = log.markets[self.rounds["index"]]
        bounds = np.flatnonzero(np.diff(markets, prepend=-1, append=-1))
        self.markets = list(map(slice, bounds[:-1], bounds[1:]))
        self._effects = drawn.effects
        self._catalogues = [_catalogue(drawn, self.rounds[each]) for each in self.markets]
        self.world = drawn.world_without_tastes
        self.item_features = self.world.users.mean_quality_features()
        self._longest = max(sizes.max(), drawn.slate_size)
        self._n_users = len(log.user_ids) + bool((log.users < 0).any())
        self._n_remembered = len(log.user_ids) * timeline.withholds_selected
        is_limited = (
            self._n_remembered
            or len(offers.turns)
            or not all(each[1].all() for each in self._catalogues)
        )
        self._is_limited = bool(is_limited or sizes.min() < drawn.slate_size)

    def problem(self, market: int) -> Problem:
        """What a ranker is told. It is shown both features and ids."""
        horizon, world = len(self.rounds[self.markets[market]]), self.world
        return replace(
            world.problem,
            horizon=min(horizon, MAX_HORIZON),
            observe="both",
            n_users=self._n_users,
            candidates=world.n_items if self._is_limited else None,
        )

    def open(
        self, market: int, shown: np.ndarray, seed: int, is_logged: bool = False
    ) -> tuple[Market, tuple]:
        """A market before its first round, and the arguments of `advance` but for the slate.

        Args:
            shown: From `new_rows`, to be filled in.
            is_logged: The slates are the log's, which has already withheld what it should.
        """
        n_items, (own, is_sold) = len(self._effects), self._catalogues[market]
        items = np.zeros(n_items, _ITEM)
        items["effect"], items["is_sold"], items["is_offered"] = self._effects, is_sold, True
        items["shown_in"] = items["series"] = -1
        for name in ("arrival", "series"):
            items[name][own["id"]] = own[name]
        for name in ("count", "recent", "logged_count", "logged_recent"):
            items[name][own["id"]] = own["count"]
        longest = self._longest
        state = Market(
            self.rounds[self.markets[market]],
            items,
            np.zeros((n_items, self.lenders.features.shape[1]), np.float32),
            np.zeros((2, n_items), np.float32),
            np.zeros(n_items, bool),
            np.zeros(longest, np.int64),
            np.zeros(longest, bool),
            np.zeros((2, longest)),
            np.array([-1, 0]),
            np.full(self._n_remembered, -1),
            not is_logged,
        )
        # Positions act through the rows, as rounds need not hold the same ones.
        chooser = self.choice.kind.from_rules(np.zeros(longest), np.ones(longest), 0.0, False)
        fixed = self.rows, self.appeal, self.lenders, self._offers, self.least_count, chooser
        return state, (state, *fixed, shown, np.uint64(seed))

    def new_rows(self) -> np.ndarray:
        """A record for each row in play."""
        return np.zeros(self.starts[-1], _SHOWN)

    def logged_slates(self, market: int) -> IntArray:
        """The slate of each of a market's rounds, cut or repeated to size; shape (rounds, M)."""
        rounds, places = self.rounds[self.markets[market]], np.arange(self.world.slate_size)
        return self.rows["id"][rounds["first"][:, None] + places % rounds["size"][:, None]]

    def contrary(self) -> "Stage":
        """The same rounds, with users who select other items, and more of them."""
        other = object.__new__(Stage)
        vars(other).update(vars(self), rounds=self.rounds.copy(), _effects=-self._effects)
        other.rounds["level"] += 2
        other.appeal = self.appeal._replace(responds=True)
        return other


def _schedule(drawn: FittedWorld, rng: np.random.Generator) -> np.ndarray:
    timeline, log = drawn.timeline, drawn.timeline.log
    totals = np.cumsum(drawn.round_weights * compared_rounds(log)) + rng.uniform(0.01, 0.99)
    index = np.repeat(np.arange(log.n_rounds), np.diff(totals // 1, prepend=0).astype(int))
    rounds = np.zeros(len(index), _ROUND)
    for name, values in {
        "first": log.starts,
        "size": log.sizes,
        "user": np.where(log.users < 0, len(log.user_ids), log.users),
        "period": np.zeros(log.n_rounds) if drawn.paths is None else drawn.paths.periods,
        "turn": timeline.turns,
        "level": drawn.levels,
        "now": timeline.elapsed(timeline.clock),
        "age_now": timeline.elapsed(timeline.age_clock),
    }.items():
        rounds[name] = values[index]
    rounds["index"], rounds["at"] = index, np.cumsum(rounds["size"]) - rounds["size"]
    rounds["is_new_moment"] = np.diff(log.moments[index], prepend=-1) != 0
    rounds["is_repeat"] = np.diff(index, prepend=-1) == 0
    return rounds


def _appeal(drawn: FittedWorld) -> Appeal:
    model, design, timeline = drawn.model, drawn.model.design, drawn.timeline
    paths = np.zeros((1, 0)) if drawn.paths is None else drawn.paths.values
    n_knots = len(design.age_knots) * (len(design.age_knots) > 1)
    return Appeal(
        TasteFactors(*map(np.ascontiguousarray, drawn.tastes)),
        np.ascontiguousarray(np.pad(paths, ((0, 0), (0, 1)))),
        design.age_knots[:n_knots].copy(),
        model.weights[design.ages][:n_knots].copy(),
        drawn.theta.copy(),
        drawn.phi.copy(),
        float(model.increment),
        model.growth == "log",
        float(drawn.cap),
        math.log(2) / model.half_life,
        float(timeline.clock == ROUNDS),
        float(model.weights[design.familiarity].sum()),
        timeline.counts_follow_selections and bool(timeline.log.shows_counts.any()),
    )


def _catalogue(drawn: FittedWorld, rounds: np.ndarray) -> tuple[np.ndarray, FlagArray]:
    """A record for each item that a market shows, as it first was; and which items it sells."""
    log, first, last = drawn.timeline.log, rounds[0], rounds[-1]
    rows = slice(first["first"], last["first"] + last["size"])
    ids, firsts = np.unique(log.items[rows], return_index=True)
    firsts += rows.start
    own = np.zeros(len(ids), [("id", "i8"), ("series", "i8"), ("arrival", "f8"), ("count", "f8")])
    own["id"], own["count"] = ids, log.counts[firsts]
    own["arrival"] = rounds["age_now"][np.searchsorted(rounds["first"], firsts, "right") - 1]
    own["series"] = -1 if drawn.paths is None else drawn.paths.series[firsts]
    return own, sold_in(drawn.timeline, rows)


@lean_kernel
def advance(
    market: Market,
    rows: np.ndarray,
    appeal: Appeal,
    lenders: Lenders,
    offers: tuple[IntArray, IntArray, FlagArray],
    least_count: float,
    chooser: ChoiceModel,
    shown: np.ndarray,
    key: np.uint64,
    asked: IntArray,
) -> None:
    """Play the present round, if one has begun, with the slate `asked` for. Then begin the next."""
    present = market.cursor[0]
    if present >= 0:
        _fill_slate(market, rows, shown, asked)
        _select(market, rows, appeal, chooser, shown, key)
    if present + 1 < len(market.rounds):
        market.cursor[0] = present + 1
        _update_counts(market, rows, appeal, least_count)
        _update_offers(market, rows, offers)
        if len(market.latest):
            _recall_visits(market, shown)
        if market.features.shape[1]:
            index = market.rounds[present + 1]["index"]
            fill_features(lenders, index, random_bits(key, -1), market.features)


@subroutine
def _fill_slate(market: Market, rows: np.ndarray, shown: np.ndarray, asked: IntArray) -> None:
    present, place = market.cursor[0], 0
    now = market.rounds[present]
    for turn in range(len(asked) + now["size"]):
        item = asked[turn] if turn < len(asked) else rows[now["first"] + turn - len(asked)]["id"]
        own = market.items[item]
        is_allowed = market.available[item] or turn >= len(asked)
        if place < now["size"] and is_allowed and own["shown_in"] != present:
            shown[now["at"] + place]["is_stand_in"] = turn >= len(asked) > place
            own["shown_in"], market.slate[place] = present, item
            place += 1


@subroutine
def _select(
    market: Market,
    rows: np.ndarray,
    appeal: Appeal,
    chooser: ChoiceModel,
    shown: np.ndarray,
    key: np.uint64,
) -> None:
    now = market.rounds[market.cursor[0]]
    size, stream = now["size"], random_bits(key, now["at"])
    utility, dispositions = market.work[0, :size], market.work[1, :size]
    for place in range(size):
        item, row = market.slate[place], shown[now["at"] + place]
        row["id"], row["recent"] = item, market.items[item]["recent"]
        row["quality"] = _quality(market, appeal, item)
        age = now["age_now"] - market.items[item]["arrival"]
        others = now["level"] + _age_effect(appeal, age) + _popularity(market, appeal, item)
        row["disposition"] = row["quality"] + others
        dispositions[place] = row["disposition"] + rows[now["first"] + place]["offset"]
    choose(chooser, utility, dispositions, stream, market.selected[:size])
    for place in range(size):
        logged = rows[now["first"] + place]
        market.selected[place] &= uniform(stream, size + place) < logged["examination"]
        shown[now["at"] + place]["selected"] = market.selected[place]
        if now["user"] < len(market.latest):
            shown[now["at"] + place]["earlier"] = market.latest[now["user"]]
            market.latest[now["user"]] = now["at"] + place
        if appeal.responds:
            market.items[market.slate[place]]["waiting"] += market.selected[place]
            if not now["is_repeat"]:
                market.items[logged["id"]]["logged_waiting"] += logged["was_selected"]


@subroutine
def _update_counts(market: Market, rows: np.ndarray, appeal: Appeal, least_count: float) -> None:
    present = market.cursor[0]
    now = market.rounds[present]
    waited = now["now"] - market.rounds[max(present - 1, 0)]["now"]
    kept, fresh = (
        math.exp(-appeal.rate * waited),
        math.exp(-appeal.rate * max(waited - appeal.lag, 0)),
    )
    for own in market.items:
        own["recent"] *= kept
        own["logged_recent"] *= kept
        if now["is_new_moment"]:
            own["count"] += own["waiting"]
            own["recent"] += fresh * own["waiting"]
            own["logged_count"] += own["logged_waiting"]
            own["logged_recent"] += fresh * own["logged_waiting"]
            own["waiting"] = own["logged_waiting"] = 0.0
    # A logged count may hold more than the log's own selections.
    for logged in rows[now["first"] : now["first"] + now["size"]]:
        own = market.items[logged["id"]]
        own["count"] += logged["count"] - own["logged_count"]
        own["recent"] += logged["recent"] - own["logged_recent"]
        own["logged_count"], own["logged_recent"] = logged["count"], logged["recent"]
    for item in range(len(market.items)):
        market.counts[0, item] = max(market.items[item]["count"] - least_count, 0.0)
        market.counts[1, item] = max(market.items[item]["recent"] - least_count, 0.0)


@subroutine
def _update_offers(
    market: Market, rows: np.ndarray, offers: tuple[IntArray, IntArray, FlagArray]
) -> None:
    now, (turns, items, is_offered) = market.rounds[market.cursor[0]], offers
    while market.cursor[1] < len(turns) and turns[market.cursor[1]] <= now["turn"]:
        market.items[items[market.cursor[1]]]["is_offered"] = is_offered[market.cursor[1]]
        market.cursor[1] += 1
    for item in range(len(market.items)):
        market.available[item] = market.items[item]["is_offered"] & market.items[item]["is_sold"]
    for logged in rows[now["first"] : now["first"] + now["size"]]:
        market.available[logged["id"]] = True


@subroutine
def _recall_visits(market: Market, shown: np.ndarray) -> None:
    """Count what the present user has been shown, and withhold what they selected."""
    for own in market.items:
        own["familiar"] = 0
    user = market.rounds[market.cursor[0]]["user"]
    row = market.latest[user] if user < len(market.latest) else -1
    while row >= 0:
        market.items[shown[row]["id"]]["familiar"] += 1
        if market.withholds and shown[row]["selected"]:
            market.available[shown[row]["id"]] = False
        row = shown[row]["earlier"]


@subroutine
def _quality(market: Market, appeal: Appeal, item: int) -> float:
    now, own = market.rounds[market.cursor[0]], market.items[item]
    quality = own["effect"] + appeal.paths[now["period"], own["series"]]
    quality += appeal.familiarity * math.log1p(own["familiar"])
    for column in range(len(appeal.theta)):
        quality += appeal.theta[column] * market.features[item, column]
    for factor in range(appeal.tastes.items.shape[1]):
        quality += appeal.tastes.users[now["user"], factor] * appeal.tastes.items[item, factor]
    return quality


@subroutine
def _popularity(market: Market, appeal: Appeal, item: int) -> float:
    cap, count = appeal.cap, max(market.items[item]["recent"], 0.0)
    for column in range(len(appeal.phi)):
        cap += appeal.phi[column] * market.features[item, len(appeal.theta) + column]
    return popularity_of(count, appeal.increment, appeal.logarithmic, cap)


@subroutine
def _age_effect(appeal: Appeal, age: float) -> float:
    knots, effects = appeal.age_knots, appeal.age_effects
    total = effects[0] if len(knots) else 0.0
    for upper in range(1, len(knots)):
        passed = (age - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
        total += min(max(passed, 0.0), 1.0) * (effects[upper] - effects[upper - 1])
    return total


@kernel
def true_scores(market: Market, appeal: Appeal) -> FloatArray:
    """Each item's quality and popularity in the present round, shape (2, N)."""
    scores = np.empty((2, len(market.items)))
    for item in range(len(market.items)):
        scores[0, item] = _quality(market, appeal, item)
        scores[1, item] = _popularity(market, appeal, item)
    return scores
