"""The two calls that join a ranker to an episode: one shows it a round, and one teaches it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from popbias_gym._checks import IntArray
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.dynamics import RANKER, SELECTION
from popbias_gym.parallel.pickling import OWN_PACKAGES
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.ranker import Ranker

Reader = Callable[[], Context]
Teacher = Callable[[Context, IntArray], None]


def connect(ranker: Ranker, simulator: Simulator) -> tuple[Reader, Teacher]:
    """A call that gives the present round's context, and one that tells of the slate played."""
    seen = {key: rows[0] for key, rows in simulator.observed.items()}
    if not _can_borrow(ranker) or simulator.world.limits_availability:
        return _fresh_reader(seen, simulator), _teacher(ranker, simulator)
    read = _refilling_reader(seen, simulator)
    learn, flags = ranker._borrow(read()), simulator.selected[0, RANKER].view(np.int8)
    return read, lambda context, slate: learn(context, slate, flags)


def _can_borrow(ranker: Ranker) -> bool:
    """A method that a subclass or a patch has replaced may keep what it is given."""
    methods = ranker.rank, ranker.update, ranker.update_round
    modules = (getattr(method, "__globals__", {}).get("__name__", "") for method in methods)
    return ranker._borrows_context and all(m.partition(".")[0] in OWN_PACKAGES for m in modules)


def _context_of(seen: dict[str, Any], simulator: Simulator) -> Context:
    return Context.from_observation(seen | {"user": 0} if simulator.world.shows_ids else seen)


def _fresh_reader(seen: dict[str, Any], simulator: Simulator) -> Reader:
    shows_ids, who = simulator.world.shows_ids, simulator.visitors.who[0].data
    views = _context_of(seen, simulator)
    if views.available is not None:
        views.available = simulator.available(0)
    extras = [(name, view) for name, view in vars(views).items() if name != "user"]
    quality, popularity, counts = views

    def read() -> Context:
        context = tuple.__new__(Context, (quality.copy(), popularity.copy(), counts.copy()))
        for name, view in extras:
            setattr(context, name, view.copy())
        if shows_ids:
            context.user = who[1]
        return context

    return read


def _refilling_reader(seen: dict[str, Any], simulator: Simulator) -> Reader:
    shows_ids, who = simulator.world.shows_ids, simulator.visitors.who[0].data
    held = {key: row.copy() for key, row in seen.items() if key not in ("slate", "selected")}
    context, pairs = _context_of(held, simulator), [(held[k].data, seen[k].data) for k in held]

    def read() -> Context:
        for own, live in pairs:
            own[:] = live
        if shows_ids:
            context.user = who[1]
        return context

    return read


def _teacher(ranker: Ranker, simulator: Simulator) -> Teacher:
    """`ranker.update_round`, or `update` where that is all that it would call."""
    world, outcome = simulator.world, simulator.outcomes[0].data
    n_items, selected = world.n_items, simulator.selected[0, RANKER]

    def whole(context: Context, slate: IntArray) -> None:
        ranker.update_round(context, slate, selected[: len(slate)].copy())

    def single(context: Context, slate: IntArray) -> None:
        selection = int(outcome[SELECTION])
        ranker.update(context, slate, selection if selection < n_items else None)

    usual = getattr(ranker.update_round, "__func__", None) is Ranker.update_round
    return single if usual and world.choice != "position" else whole
