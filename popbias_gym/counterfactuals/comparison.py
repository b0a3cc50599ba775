"""The draws and episodes behind one answer."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.benchmarking.compatibility import assign_rankers
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.counterfactuals import support
from popbias_gym.counterfactuals.answer import Answer, summary_columns
from popbias_gym.counterfactuals.answer_notes import answer_notes
from popbias_gym.counterfactuals.playing import (
    EPISODES,
    MAX_EPISODES,
    METRICS,
    Maker,
    Performance,
    learns,
    mean_gini,
    perform,
    perform_all,
)
from popbias_gym.counterfactuals.posterior_intervals import (
    posterior_interval,
    rebased,
    spanning,
    widened,
)
from popbias_gym.counterfactuals.propensity_scoring import (
    UNKNOWN,
    PropensityWeights,
    chances_of_rows,
)
from popbias_gym.counterfactuals.self_check import SelfCheck, check_caveats, placement_caveats
from popbias_gym.counterfactuals.stage import Stage, compared_rounds
from popbias_gym.counterfactuals.verdict import LOGGED, verdict
from popbias_gym.fitting.profile_likelihood import Z
from popbias_gym.fitting.result import Fit, model_of
from popbias_gym.parallel.job_map import map_jobs, usable_cores
from popbias_gym.parallel.pickling import packed
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.factories import RankerFactory, fresh_ranker
from popbias_gym.reporting.intervals import Interval

# By default, as many worlds as make up this many rounds, within these bounds.
_ROUNDS, _FEWEST_WORLDS, _MOST_WORLDS = 800_000, 8, 40
# From this many rounds a learner plays each world once, and its luck widens its intervals.
_LONG_LOG = 50_000
# Starting a ranker in a further market takes about as long as this many rounds.
_ROUNDS_PER_START = 100
MIN_WORLDS, MAX_WORLDS = 4, 10_000
# The self-check needs about this many episodes of the logged ranker, or fewer of a long log.
_REPLAYS = 16
# An estimate rests on at least this share of an explanation's worlds.
_LEAST_KEPT = 0.4
# Fewer rounds than this take about as long as starting a worker does.
_ROUNDS_PER_WORKER = 200_000
# The model is wrong if propensities move a click rate by this many standard errors, and this share.
_WRONG_EVIDENCE, _LEAST_WRONG = 3.0, 0.1
_QUANTITIES = (*METRICS, "gain", "welfare_gain", "ips", "dr")
_MISFIT = "the fitted model fails to reproduce it"

_Row = dict[str, Interval]


class Comparison:
    """Refuses, when made, a ranker that cannot run in the fit's worlds. `run` it once."""

    def __init__(
        self, fit: Fit, factories: list[RankerFactory], worlds: int | None, seed: int
    ) -> None:
        self._fit, self._fitted = fit, model_of(fit)
        self._log = self._fitted.timeline.log
        self._makers = {each.label: partial(fresh_ranker, each.make) for each in factories}
        self._sample = Stage(self._fitted.centre, self._fitted.offers, seed)
        self._length = len(self._sample.rounds) + _ROUNDS_PER_START * (
            len(self._sample.markets) - 1
        )
        n_worlds = worlds or min(max(_ROUNDS // self._length, _FEWEST_WORLDS), _MOST_WORLDS)
        self._episodes = EPISODES if self._length < _LONG_LOG else 1
        n_explanations = len(self._fitted.shares)
        # The explanation behind each world. Each needs enough worlds for an interval of its own.
        self._explanations = np.arange(max(n_worlds, MIN_WORLDS * n_explanations)) % n_explanations
        self._first_seed = seed * MAX_WORLDS
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*all users are alike")  # A caveat says so.
            world = replace(self._sample.world, observe="both")
            assign_rankers(factories, conditions({"world": world}, {}))
        self._extrapolations: list[float] = []
        self._logged_rows: list[IntArray] = []
        self._learns: dict[str, bool] = {}
        self._failures: dict[str, str] = {}

    def run(self, processes: int | None, progress: bool) -> Answer:
        for label, make in self._makers.items():
            try:
                self._learns[label] = learns(make, self._sample)
            except RankerError as error:
                self._failures[label] = str(error)
        outcomes = self._play(*self._workers(processes), progress)
        self._logged = outcomes.pop(LOGGED)
        check = self._check()
        misplaced = placement_caveats(self._log, self._chances)
        own = {x: support.ranker_caveats(x, each, self._fitted) for x, each in outcomes.items()}
        rows = {label: self._row(label, each) for label, each in outcomes.items()}

        is_wrong = bool(misplaced)
        for label in (x for x, row in rows.items() if row and not self._learns[x]):
            is_wrong |= self._add_propensities(
                label, rows[label], outcomes[label], own[label], bool(misplaced)
            )
        rows = {LOGGED: self._logged_row()} | {name: rows.get(name, {}) for name in self._makers}
        summary = pd.DataFrame(
            [[x for name in _QUANTITIES for x in row.get(name, UNKNOWN)] for row in rows.values()],
            columns=[column for name in _QUANTITIES for column in summary_columns(name)],
        )
        summary.insert(0, "ranker", list(rows))

        faults = support.log_faults(self._fitted)
        common = [*check_caveats(check), *misplaced, *(caveat for _, caveat in faults)]
        common += support.log_caveats(self._fitted)
        clauses = [clause for clause, _ in faults] + [_MISFIT] * (
            is_wrong or bool(check.differs.any())
        )
        winner, sentence = verdict(
            summary,
            oracles=[label for label, each in outcomes.items() if each[0].needs_world],
            with_caveats=[label for label in own if common or own[label]],
            fault=clauses[0] if clauses else "",
            is_assumed=not self._fitted.centre.model.design.has_level,
        )
        caveats = [
            *common,
            *(f"Ranker {label!r} failed in {cause}" for label, cause in self._failures.items()),
            *(caveat for each in own.values() for caveat in each),
        ]
        notes = answer_notes(self._fitted, self._sample, len(self._explanations), self._episodes)
        return Answer(sentence, summary, caveats, check, notes, self._failures, self._fit, winner)

    def _workers(self, asked: int | None) -> tuple[int, dict[str, Maker]]:
        """How many processes to use, and the rankers' makers in the form that they need."""
        n_worlds = len(self._explanations)
        rounds = n_worlds * self._episodes * self._length * len(self._makers)
        processes = min(asked or min(usable_cores(), rounds // _ROUNDS_PER_WORKER), n_worlds)
        if processes > 1:
            try:
                return processes, {x: packed(f"ranker {x!r}", m) for x, m in self._makers.items()}
            except ValueError:
                # Unless workers were asked for, what cannot be sent to them runs here.
                if asked is not None:
                    raise
        return 1, dict(self._makers)

    def _play(
        self, processes: int, makers: dict[str, Maker], progress: bool
    ) -> dict[str, list[Performance]]:
        """The performance in each world, in order, of each ranker that never failed."""
        n_worlds = len(self._explanations)
        replays = math.ceil(min(_REPLAYS, _ROUNDS / self._length) / n_worlds)
        players: dict[str, tuple[Maker | None, int]] = {LOGGED: (None, replays)}
        players |= {
            x: (makers[x], self._episodes if does else 1) for x, does in self._learns.items()
        }
        play, title = partial(perform_all, players), "Worlds" if progress else None
        by_world = map_jobs(play, self._stages(), jobs=processes, description=title, total=n_worlds)
        outcomes: dict[str, list[Performance]] = {label: [] for label in players}
        for results in by_world:
            for label, result in results.items():
                if isinstance(result, str):
                    self._failures.setdefault(label, result)
                else:
                    outcomes[label].append(result)
        return {label: own for label, own in outcomes.items() if label not in self._failures}

    def _stages(self) -> Iterator[Stage]:
        """Draw each world as a worker becomes free."""
        for seed, explanation in enumerate(self._explanations.tolist(), self._first_seed):
            drawn = self._fitted.draw(seed, explanation)
            stage = Stage(drawn, self._fitted.offers, seed * MAX_EPISODES)
            self._extrapolations.append(drawn.extrapolation)
            self._logged_rows.append(stage.logged_rows.astype(np.int32))
            yield stage

    def _check(self) -> pd.DataFrame:
        check, both = SelfCheck(self._fitted.timeline), (self._logged_rows, self._logged)
        return check.table(
            [
                check.statistics(rows[selected])
                for rows, imitation in zip(*both, strict=True)
                for selected in imitation.selected
            ]
        )

    @cached_property
    def _chances(self) -> FloatArray:
        """The likeliest world's, that each logged row is selected."""
        centre = self._fitted.centre
        return special.expit(
            centre.model.design.log_odds(self._log, centre.disposition, centre.bias)
        )

    def _logged_row(self) -> _Row:
        """The log's own click rate and Gini are known. The interval is for the rate to expect."""
        log, stage = self._log, self._sample
        row = self._intervals(np.array([each.values for each in self._logged]))
        if not self._fitted.centre.model.design.conditional:
            rate = log.has_selection[compared_rounds(log)].mean()
        else:
            rate = self._fitted.centre.logged_rate()
        row["click_rate"] = widened(row["click_rate"], rate)
        is_first = ~np.repeat(stage.rounds["is_repeat"], stage.rounds["size"])
        rows = stage.logged_rows
        gini = mean_gini(stage, log.items[rows], log.is_selected[rows] & is_first)
        return {**{name: row[name] for name in METRICS}, "gini": Interval(gini, gini, gini)}

    def _row(self, label: str, outcomes: Sequence[Performance]) -> _Row:
        values = np.array([each.values for each in outcomes])
        if outcomes[0].needs_world or self._learns[label]:
            return self._intervals(values)
        try:
            showings = np.sum([each.showings for each in outcomes], axis=0)
            return self._intervals(values, self._confounding_shift(self._makers[label], showings))
        except RankerError as error:
            self._failures[label] = str(error)
            return {}

    def _add_propensities(
        self,
        label: str,
        row: _Row,
        outcomes: Sequence[Performance],
        caveats: list[str],
        is_wrong: bool,
    ) -> bool:
        """Add "ips" and "dr" to a ranker's row, and say whether they show the model to be wrong.

        Where it is, the doubly robust estimate takes the place of the model's.
        """
        log, design = self._log, self._fitted.centre.model.design
        is_own = np.mean([each.share_replaced for each in outcomes]) <= support.MANY_REPLACED
        if log.propensities is None or design.conditional or outcomes[0].needs_world or not is_own:
            return False
        chances = chances_of_rows(log, self._sample.logged_rows, [each.items for each in outcomes])
        size, independent = self._sample.world.slate_size, design.choice.kind.selects_several
        weights = PropensityWeights(log, chances, size, independent)
        if weights.fault:
            caveats.append(f"Ranker {label!r} has no estimate from propensities: {weights.fault}.")
            return False
        (shift, error), modelled = weights.correction(self._chances), row["click_rate"]
        mean, low, high = np.clip(modelled.mean + shift + Z * error * np.array([0, -1, 1]), 0, 1)
        row["ips"], row["dr"] = weights.inverse_propensity(), Interval(mean, low, high)
        differs = abs(shift) > max(_WRONG_EVIDENCE * error, _LEAST_WRONG * modelled.mean)
        if differs or is_wrong:
            moves = np.array(row["dr"]) - modelled.mean
            row["click_rate"], row["gain"] = row["dr"], Interval(*(row["gain"].mean + moves))
            caveats.append(
                f"Ranker {label!r} has a click rate of {modelled.mean:.1%} in the model, which "
                f"does not fit the log. The doubly robust estimate, {mean:.1%}, is given instead."
            )
        return bool(differs)

    def _confounding_shift(self, make: Maker, showings: IntArray) -> FloatArray:
        """How a ranker's `METRICS` would move if its favourites were known to be good items.

        Whoever chose the slates of a ranker that does not learn may have known more than the log
        does. The posterior takes them for any items, and would then sell the ranker short.
        """
        shares = showings.sum(1) / showings.sum(0).max()
        favour = (shares - shares.mean()).clip(0) / max(1 - shares.mean(), 1e-9)
        better = Stage(self._fitted.with_good_items(favour), self._fitted.offers, self._sample.seed)
        usual, other = (perform(make, 1, stage).values[0] for stage in (self._sample, better))
        return other - usual

    def _intervals(self, values: FloatArray, shifts: Iterable[float] = (0, 0, 0)) -> _Row:
        """The first five `_QUANTITIES`, from `METRICS` of shape (worlds, episodes, 3)."""
        rate, welfare, gini = np.moveaxis(values, -1, 0)
        # Episodes are paired with the imitation's, whose users had the same luck. One of
        # those will do for both of a learner's.
        logged = np.dstack([each.values[: values.shape[1]] for each in self._logged]).transpose(
            1, 2, 0
        )
        errors = np.mean([each.errors for each in self._logged], axis=0)
        by_rate, by_welfare, by_gini = shifts
        row = {}
        for name, own, error, shift, bounds in (
            ("click_rate", rate, 0.0, by_rate, (0, 1)),
            ("welfare", welfare, 0.0, by_welfare, (-np.inf, np.inf)),
            ("gini", gini, 0.0, by_gini, (0, 1)),
            ("gain", rebased(rate, logged[0]), errors[0], by_rate, (0, 1)),
            ("welfare_gain", welfare - logged[1], errors[1], by_welfare, (-np.inf, np.inf)),
        ):
            parts = [
                self._explained(own, index, error, shift, is_share=name in ("click_rate", "gain"))
                for index in range(len(self._fitted.shares))
            ]
            row[name] = Interval(*np.clip(spanning(parts, self._fitted.shares), *bounds))
        # A gain is skewed as the rate behind it is, so its interval was made for that rate.
        row["gain"] = Interval(*(np.array(row["gain"]) - logged[0].mean()))
        return row

    def _explained(
        self, values: FloatArray, explanation: int, error: float, shift: float, *, is_share: bool
    ) -> Interval:
        """One quantity under one explanation.

        The interval holds all its worlds. The estimate promises no popularity that the log has not
        shown, so it is a mean over the worlds that do not extrapolate it, or else do so least.
        """
        worlds = self._explanations == explanation
        values, extrapolations = values[worlds], np.array(self._extrapolations)[worlds]
        is_kept = extrapolations <= np.quantile(extrapolations, _LEAST_KEPT)
        interval = posterior_interval(values, error, is_share=is_share)
        return widened(interval, values[is_kept].mean(), shift)
