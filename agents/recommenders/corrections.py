"""Corrections for popularity bias, each of which wraps any recommender."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from agents.recommenders.unselected import PassedOver
from popbias_gym import Context, Log, Problem, Recommender, _checks
from popbias_gym._checks import FlagArray, FloatArray, IntArray
from popbias_gym.ranking.log import COLUMNS, LogWriter
from popbias_gym.ranking.recommender import checked_scores, top_with_random_ties
from popbias_gym.ranking.streams import child_rng
from popbias_gym.worlds.history import History

# Keeps a ratio finite where its denominator may be 0.
_TINY = 1e-9


def _delegated(name: str) -> Any:
    """An attribute that is the wrapped recommender's, whenever that sets it."""
    return property(
        lambda self: getattr(self.recommender, name),
        lambda self, value: setattr(self.recommender, name, value),
    )


class Correction(Recommender):
    """A recommender whose scores are adjusted before it shows them.

    The formulas take probabilities, so a user's finite scores are first scaled to [0, 1] if any
    lies outside. Infinite scores stay as they are. Several corrections act in the order `DScale`,
    `FPC`, `FairCo`, `XQuad`, however they are nested: `FPC`'s scores have no lower bound, so they
    could not be scaled after it.

    Args:
        recommender: An instance, which may itself be corrected. It decides when to refit, and
            its `choose_slate` is given the corrected scores.
    """

    _stage: ClassVar[int]
    _chain: list["Correction"]

    refit_every, note, trained_on = map(_delegated, ("refit_every", "note", "trained_on"))

    def __init__(self, recommender: Recommender) -> None:
        name = type(self).__name__
        if not isinstance(recommender, Recommender):
            raise ValueError(
                f"{name} corrects the scores of a Recommender, and was given {recommender!r}; give "
                "an instance with fit and score, such as agents.MF()"
            )
        if type(recommender).rank is not Recommender.rank:
            raise ValueError(
                f"{name} would bypass the rank method of {type(recommender).__name__}; move that "
                "code to score or choose_slate"
            )
        self.recommender: Recommender = recommender
        self._base: Recommender = recommender
        earlier: list[Correction] = []
        if isinstance(recommender, Correction):
            self._base, earlier = recommender._base, recommender._chain
        if any(type(other) is type(self) for other in earlier):
            raise ValueError(f"{name} is applied twice; drop one")
        self._chain = sorted([*earlier, self], key=lambda correction: correction._stage)
        for shared in ("rng", "problem", "world", "needs_world", "_predictor"):
            if hasattr(recommender, shared):
                setattr(self, shared, getattr(recommender, shared))
        self._clear()

    def check_problem(self, problem: Problem) -> None:
        self.recommender.check_problem(problem)

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        super().reset(problem, rng)
        self.recommender.problem, self.recommender.rng = problem, rng
        if self.needs_world:
            self.recommender.world = self.world
        self.recommender.reset(problem, rng)
        self._clear()

    def warm_start(self, history: History) -> None:
        self.recommender.warm_start(history)

    def update(self, context: Context, slate: IntArray, selection: int | None) -> None:
        self.recommender.update(context, slate, selection)

    def update_round(self, context: Context, slate: IntArray, selected: FlagArray) -> None:
        self.recommender.update_round(context, slate, selected)

    def fit(self, log: Log) -> None:
        # The recommender gets a copy, so that nothing that it does to it can reach a correction.
        self.recommender.fit(_copied(log) if self.recommender is self._base else log)
        self._refit(log)

    def score(self, user: int) -> FloatArray:
        scores = checked_scores(self._base, user)
        low, high = _finite_range(scores)
        if low < 0 or high > 1:
            scores = _unit_scaled(scores)
        new_rows = self.current_log(self._n_read)
        self._n_read += len(new_rows)
        for correction in self._chain:
            correction._read(new_rows)
            scores = correction._correct(scores, user, self._chain)
        return scores

    def choose_slate(self, scores: FloatArray, context: Context) -> IntArray:
        return self.recommender.choose_slate(scores, context)

    def _leave_to_recommender(self, *arguments: Any, **keywords: Any) -> None:
        """The log is the wrapped recommender's, whose own hooks keep it."""

    _before_warm_start = _before_update = _before_update_round = _leave_to_recommender

    def _writer(self) -> LogWriter:
        return self.recommender._writer()

    def _clear(self) -> None:
        self._n_read = 0

    def _refit(self, log: Log) -> None:
        """Take in the whole log, when the recommender has been fitted to it."""

    def _read(self, new_rows: Log) -> None:
        """Take in the rows added since the last call."""

    def _correct(self, scores: FloatArray, user: int, chain: list["Correction"]) -> FloatArray:
        return scores


class DScale(Correction):
    """Dynamic scaling: score / (selections + 1)^a (Zhu, He, Zhao and Caverlee, KDD 2021).

    Args:
        recommender: The one to correct.
        exponent: What a rises to, evenly from 0, by the horizon. By default 0.2, or 0.25 together
            with `FPC`, which then gets the result scaled to [0, 1].
    """

    _stage = 0

    def __init__(self, recommender: Recommender, *, exponent: float | None = None) -> None:
        super().__init__(recommender)
        self.exponent = None if exponent is None else _checks.number("exponent", exponent, 0, 10)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {"exponent": trial.suggest_float("exponent", 0, 1)}

    @staticmethod
    def _default_settings() -> dict[str, Any]:
        return {"exponent": 0.2}

    def _clear(self) -> None:
        super()._clear()
        self._counts = np.empty(0)

    def _read(self, new_rows: Log) -> None:
        if not len(self._counts):
            self._counts = np.zeros(new_rows.n_items, np.float32)
        np.add.at(self._counts, new_rows.item[new_rows.selected], 1)

    def _correct(self, scores: FloatArray, user: int, chain: list[Correction]) -> FloatArray:
        with_fpc = any(isinstance(other, FPC) for other in chain)
        final = (0.25 if with_fpc else 0.2) if self.exponent is None else self.exponent
        exponent = final * min(self._writer().n_rounds / self.problem.horizon, 1)
        scores = scores * np.exp(-exponent * np.log(self._counts + 1))
        return _unit_scaled(scores) if with_fpc else scores


class FPC(Correction):
    """False positive correction: 1 − (1 − score) / Π(1 − examination) (Zhu and others, 2021).

    The product is over the times that this user was shown the item since last selecting it.

    Args:
        recommender: The one to correct.
        strength: Scales each examination. The published 1 assumes that a user who has seen an
            item and passed it over will never select it.
    """

    _stage = 1

    def __init__(self, recommender: Recommender, *, strength: float = 1.0) -> None:
        self.strength = _checks.number("strength", strength, 0, 1)
        super().__init__(recommender)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {"strength": trial.suggest_float("strength", 0.01, 1, log=True)}

    def _clear(self) -> None:
        super()._clear()
        self._passed_over = PassedOver(self.strength)

    def _read(self, new_rows: Log) -> None:
        self._passed_over.add(new_rows)

    def _correct(self, scores: FloatArray, user: int, chain: list[Correction]) -> FloatArray:
        items, unexamined = self._passed_over.of_user(user)
        corrected = 1 - (1 - scores[items]) / np.maximum(unexamined, _TINY)
        # An item that was surely seen goes to the back, even at a score of 1, which gives 0 / 0.
        scores[items] = np.where(unexamined > 0, corrected, scores[items] - 1 / _TINY)
        return scores


class _GroupCorrection(Correction):
    """A correction that divides the items into head and tail at each fit."""

    def _clear(self) -> None:
        super()._clear()
        self._tie_order = np.empty(0, np.int64)

    def _refit(self, log: Log) -> None:
        if len(self._tie_order) != log.n_items:
            self._tie_order = child_rng(self.rng).permutation(log.n_items)
        self._head = head_items(log.selection_counts, self._tie_order)


class FairCo(_GroupCorrection):
    """Lifts head or tail, whichever has had less exposure for its merit (Morik and others, 2020).

    A group's exposure is its items' mean summed examination, and its merit is their mean score so
    far. The groups are drawn anew at each fit.

    Args:
        recommender: The one to correct.
        gain: λ, the score added for each unit of exposure per merit that a group is behind.
    """

    _stage = 2

    def __init__(self, recommender: Recommender, *, gain: float = 0.01) -> None:
        super().__init__(recommender)
        self.gain = _checks.number("gain", gain, 0)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {"gain": trial.suggest_float("gain", 1e-6, 0.1, log=True)}

    def _refit(self, log: Log) -> None:
        super()._refit(log)
        self._members = np.array([self._head, ~self._head], np.float64)

    def _clear(self) -> None:
        super()._clear()
        self._exposure, self._summed_scores, self._n_scored = np.empty(0), np.empty(0), 0

    def _read(self, new_rows: Log) -> None:
        if not len(self._exposure):
            self._exposure, self._summed_scores = np.zeros((2, new_rows.n_items))
        np.add.at(self._exposure, new_rows.item, new_rows.examination.astype(np.float64))

    def _correct(self, scores: FloatArray, user: int, chain: list[Correction]) -> FloatArray:
        self._summed_scores += scores.clip(0, 1)
        self._n_scored += 1
        merit = self._members @ self._summed_scores / self._n_scored
        if not merit.all():  # A group is empty, or all of it is excluded.
            return scores
        per_merit = self._members @ self._exposure / np.maximum(merit, _TINY)
        return scores + self.gain * (per_merit.max() - per_merit) @ self._members


class XQuad(_GroupCorrection):
    """Fills the slate greedily, balancing head and tail (Abdollahpouri and others, 2019).

    This is Smooth xQuAD, their equation 4. After k items, the next is worth (1 − λ) × score + λ ×
    its group's share of the user's selections × (1 − that group's share of the k items)^k. A user
    with no selections has everyone's shares. The slate's items are then lifted above all others,
    in its order, and the recommender's own `choose_slate` is given those scores.

    Args:
        recommender: The one to correct.
        diversity: λ.
    """

    _stage = 3

    def __init__(self, recommender: Recommender, *, diversity: float = 0.5) -> None:
        super().__init__(recommender)
        self.diversity = _checks.number("diversity", diversity, 0, 1)

    @classmethod
    def suggest(cls, trial: Any) -> dict[str, Any]:
        """The search space for tuning."""
        return {"diversity": trial.suggest_float("diversity", 0, 1)}

    def _refit(self, log: Log) -> None:
        super()._refit(log)
        in_head, in_all = log.selections @ self._head, log.selections @ np.ones(log.n_items)
        everyone = np.full(log.n_users, in_head.sum() / in_all.sum())
        self._head_share = np.divide(in_head, in_all, out=everyone, where=in_all > 0)

    def choose_slate(self, scores: FloatArray, context: Context) -> IntArray:
        slate, lifted = self._greedy_slate(scores, context), scores.copy()
        lifted[slate] = _finite_range(scores)[1] + np.linspace(1, 0, len(slate), endpoint=False)
        return super().choose_slate(lifted, context)

    def _greedy_slate(self, scores: FloatArray, context: Context) -> list[int]:
        """Of the available items of finite score."""
        size, eligible = self.problem.slate_size, np.isfinite(scores)
        if context.available is not None:
            eligible &= context.available
        groups = [self._head & eligible, ~self._head & eligible]
        # Within a group only the score differs, so each group's best wait in a queue.
        queues = [
            top_with_random_ties(scores, size, group, self.rng)[: np.count_nonzero(group)].tolist()
            for group in groups
        ]
        head_share = float(self._head_share[context.user])
        shares, taken = (head_share, 1 - head_share), [0, 0]
        slate: list[int] = []

        def worth(group: int) -> float:
            novelty = shares[group] * (1 - taken[group] / max(len(slate), 1)) ** len(slate)
            return (1 - self.diversity) * scores[queues[group][0]] + self.diversity * novelty

        while len(slate) < size and any(queues):
            best = max((group for group in (0, 1) if queues[group]), key=worth)
            slate.append(queues[best].pop(0))
            taken[best] += 1
        return slate


def head_items(counts: IntArray, tie_order: IntArray) -> FlagArray:
    """Flags the fewest items that hold 80% of the selections.

    Args:
        tie_order: All items, in the order in which those of equal counts join the head.
    """
    order = tie_order[np.argsort(-counts[tie_order], kind="stable")]
    head = np.empty(len(counts), np.bool_)
    head[order] = 5 * (counts[order].cumsum() - counts[order]) < 4 * counts.sum()
    return head


def _copied(log: Log) -> Log:
    arrays: dict[str, Any] = {name: np.array(getattr(log, name)) for name in COLUMNS}
    for array in arrays.values():
        array.setflags(write=False)
    return replace(log, **arrays)


def _finite_range(scores: FloatArray) -> tuple[float, float]:
    low, high = scores.min(), scores.max()
    if -np.inf < low and high < np.inf:
        return low, high
    finite = scores[np.isfinite(scores)]
    return (finite.min(), finite.max()) if len(finite) else (0, 1)


def _unit_scaled(scores: FloatArray) -> FloatArray:
    low, high = _finite_range(scores)
    return (scores - low) / (high - low or 1)
