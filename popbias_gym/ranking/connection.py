"""Showing a ranker the rounds of a running episode, and telling it what was selected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from popbias_gym._checks import IntArray
from popbias_gym.envs.simulator import Simulator
from popbias_gym.model.dynamics import RANKER, SELECTION
from popbias_gym.parallel.pickling import OWN_PACKAGES
from popbias_gym.ranking.context import Context
from popbias_gym.ranking.ranker import Ranker

Reader = Callable[[], Context]
Teacher = Callable[[Context, IntArray], None]


class Connection(NamedTuple):
    """How a ranker meets the rounds of an episode.

    Attributes:
        read: Gives the present round's context.
        learn: Tells the ranker how the slate just played has fared.
        is_trusted: Whether the ranker is built in, and so needs no copies and no checks.
    """

    read: Reader
    learn: Teacher
    is_trusted: bool


def connect(ranker: Ranker, simulator: Simulator) -> Connection:
    """Join a ranker that has been reset to the simulator's first episode."""
    seen = {key: rows[0] for key, rows in simulator.observed.items()}
    if not _is_trusted(ranker) or simulator.world.limits_availability:
        return Connection(_fresh_reader(seen, simulator), _teacher(ranker, simulator), False)
    read = _refilling_reader(seen, simulator)
    ranker._trusted_context = read()
    learn, flags = ranker._take_round, simulator.selected[0, RANKER].view(np.int8)
    return Connection(read, lambda context, slate: learn(context, slate, flags), True)


def _is_trusted(ranker: Ranker) -> bool:
    """A user's subclass, or a method that was patched, may keep what it is given."""
    methods = ranker.rank, ranker.update, ranker.update_round
    modules = [getattr(method, "__globals__", {}).get("__name__", "") for method in methods]
    modules.append(type(ranker).__module__)
    return ranker._trustworthy and all(name.partition(".")[0] in OWN_PACKAGES for name in modules)


def _context_of(seen: dict[str, Any], simulator: Simulator) -> Context:
    return Context.from_observation(seen | {"user": 0} if simulator.world.shows_ids else seen)


def _fresh_reader(seen: dict[str, Any], simulator: Simulator) -> Reader:
    shows_ids, who = simulator.world.shows_ids, simulator.batch.ids[0].data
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
    shows_ids, who = simulator.world.shows_ids, simulator.batch.ids[0].data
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
    return single if usual and not world.choice_model.selects_several else whole
