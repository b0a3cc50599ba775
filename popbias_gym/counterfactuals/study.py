"""The draws, replays and episodes behind one answer."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from popbias_gym._checks import FloatArray, IntArray
from popbias_gym.benchmarking.compatibility import assign_rankers
from popbias_gym.benchmarking.conditions import conditions
from popbias_gym.counterfactuals import replay, support
from popbias_gym.counterfactuals.answer import Answer, summary_columns
from popbias_gym.counterfactuals.posterior_intervals import posterior_interval, widened
from popbias_gym.counterfactuals.propensity_scoring import UNKNOWN, propensity_estimate
from popbias_gym.counterfactuals.self_check import SelfCheck, check_caveats
from popbias_gym.counterfactuals.trials import (
    EPISODES,
    METRICS,
    Maker,
    Outcome,
    Trial,
    learns,
    play_ranker,
    play_trial,
)
from popbias_gym.counterfactuals.verdict import LOGGED, verdict
from popbias_gym.data.messages import counted
from popbias_gym.fitting.fitted_world import NO_POPULARITY
from popbias_gym.fitting.result import Fit
from popbias_gym.parallel.job_map import map_jobs, usable_cores
from popbias_gym.parallel.pickling import packed
from popbias_gym.ranking.episode import RankerError
from popbias_gym.ranking.factories import RankerFactory, fresh_ranker
from popbias_gym.reporting.intervals import Interval

# By default, as many worlds as make up this many rounds, within these bounds.
_ROUNDS, _FEWEST_WORLDS, _MOST_WORLDS = 1_000_000, 10, 40
MAX_WORLDS, _MAX_HORIZON = 10_000, 1_000_000
_REPLAYS_PER_WORLD = 3
# An estimate rests on at least this share of the worlds.
_LEAST_KEPT = 0.4
# Fewer rounds than this take about as long as starting a worker does.
_ROUNDS_PER_WORKER = 200_000
_QUANTITIES = (*METRICS, "gain", "welfare_gain", "ips")

_Row = dict[str, Interval]


class Study:
    """Refuses, when made, a ranker that cannot run in the fit's worlds. `run` it once."""

    def __init__(
        self, fitted: Fit, factories: list[RankerFactory], worlds: int | None, seed: int
    ) -> None:
        self._fitted, self._log = fitted, fitted._timeline.log
        self._makers = {each.label: partial(fresh_ranker, each.make) for each in factories}
        self._centre = fitted._centre
        lengths = np.bincount(self._log.markets[replay.compared_rounds(self._log)])
        self._length = round(lengths @ lengths / lengths.sum() * self._centre.pace)
        self._horizon = min(self._length, _MAX_HORIZON)
        self._n_worlds = worlds or min(max(_ROUNDS // self._horizon, _FEWEST_WORLDS), _MOST_WORLDS)
        self._seeds = range(seed * MAX_WORLDS, seed * MAX_WORLDS + self._n_worlds)
        self._sample = Trial.of(self._centre, self._horizon, seed)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*all users are alike")  # A caveat says so.
            assign_rankers(factories, conditions({"world": self._sample.world}, {}))
        self._check = SelfCheck(fitted._timeline)
        self._counts_follow = replay.counts_follow_selections(fitted._timeline)
        self._logged: list[FloatArray] = []
        self._extrapolations: list[float] = []
        self._replays: list[FloatArray] = []
        self._learns: dict[str, bool] = {}
        self._failures: dict[str, str] = {}

    def run(self, processes: int | None, progress: bool) -> Answer:
        for label, make in self._makers.items():
            try:
                self._learns[label] = learns(make, self._sample)
            except RankerError as error:
                self._failures[label] = str(error)
        outcomes = self._play(*self._workers(processes), progress)
        rows = {label: self._row(label, own) for label, own in outcomes.items()}
        rows = {LOGGED: self._logged_row()} | {name: rows.get(name, {}) for name in self._makers}
        summary = pd.DataFrame(
            [[x for name in _QUANTITIES for x in row.get(name, UNKNOWN)] for row in rows.values()],
            columns=[column for name in _QUANTITIES for column in summary_columns(name)],
        )
        summary.insert(0, "ranker", list(rows))
        check = self._check.table(self._replays)
        common = [*check_caveats(check), *support.log_caveats(self._centre, self._counts_follow)]
        own = {x: support.ranker_caveats(x, each, self._centre) for x, each in outcomes.items()}
        sentence = verdict(
            summary,
            oracles=[label for label, each in outcomes.items() if each[0].needs_world],
            with_caveats=[label for label in own if common or own[label]],
            fault=self._fault(check),
            is_assumed=not self._centre.model.design.has_level,
        )
        caveats = [
            *common,
            *(f"Ranker {label!r} failed in {cause}" for label, cause in self._failures.items()),
            *(caveat for each in own.values() for caveat in each),
        ]
        return Answer(
            sentence, summary, caveats, check, self._notes(), self._failures, self._fitted
        )

    def _fault(self, check: pd.DataFrame) -> str:
        """Why no lead can be trusted, if that is so."""
        if check.differs.any():
            return "the fitted model fails to reproduce it"
        if self._centre.model.increment and not self._counts_follow:
            return "its counts do not follow its own selections"
        return ""

    def _workers(self, asked: int | None) -> tuple[int, dict[str, Maker]]:
        """How many processes to use, and the rankers' makers in the form that they need."""
        rounds = self._n_worlds * EPISODES * self._horizon * len(self._makers)
        processes = min(asked or min(usable_cores(), rounds // _ROUNDS_PER_WORKER), self._n_worlds)
        if processes > 1:
            try:
                return processes, {x: packed(f"ranker {x!r}", m) for x, m in self._makers.items()}
            except ValueError:
                # Unless workers were asked for, what cannot be sent to them runs here.
                if asked is not None:
                    raise
        return 1, self._makers

    def _play(
        self, processes: int, makers: dict[str, Maker], progress: bool
    ) -> dict[str, list[Outcome]]:
        """The outcome in each world, in order, of each ranker that never failed."""
        players = {x: (makers[x], EPISODES if does else 1) for x, does in self._learns.items()}
        play, title = partial(play_trial, players), "Worlds" if progress else None
        by_world = map_jobs(
            play, self._trials(), jobs=processes, description=title, total=self._n_worlds
        )
        outcomes: dict[str, list[Outcome]] = {label: [] for label in self._makers}
        for results in by_world:
            for label, result in results.items():
                if isinstance(result, str):
                    self._failures.setdefault(label, result)
                else:
                    outcomes[label].append(result)
        return {label: own for label, own in outcomes.items() if label not in self._failures}

    def _trials(self) -> Iterator[Trial]:
        """Draw each world as a worker becomes free, and replay the log in it."""
        gini = replay.logged_gini(self._log)
        for seed in self._seeds:
            drawn = self._fitted._draw(seed)
            self._logged.append(replay.logged_values(drawn, gini))
            self._extrapolations.append(drawn.extrapolation)
            seeds = range(seed * _REPLAYS_PER_WORLD, (seed + 1) * _REPLAYS_PER_WORLD)
            replays = replay.replay(drawn, self._counts_follow, seeds)
            self._replays += map(self._check.statistics, replays)
            yield Trial.of(drawn, self._horizon, seed * EPISODES)

    def _logged_row(self) -> _Row:
        row = self._intervals(np.array(self._logged)[:, :1])
        if not self._centre.model.design.conditional:
            # The log's own rate is known; the interval is for the rate to be expected.
            rate = self._log.has_selection[replay.compared_rounds(self._log)].mean()
            row["click_rate"] = widened(row["click_rate"], rate)
        return {name: row[name] for name in METRICS}

    def _row(self, label: str, outcomes: Sequence[Outcome]) -> _Row:
        values, make = np.array([each.values for each in outcomes]), self._makers[label]
        if outcomes[0].needs_world or self._learns[label]:
            return self._intervals(values)
        try:
            showings = np.sum([each.showings for each in outcomes], axis=0)
            row = self._intervals(values, self._confounding_shift(make, showings))
            if self._scores_propensities:
                row["ips"] = propensity_estimate(make, showings, self._sample, self._centre)
        except RankerError as error:
            self._failures[label] = str(error)
            return {}
        return row

    def _confounding_shift(self, make: Maker, showings: IntArray) -> FloatArray:
        """How a ranker's `METRICS` would move if its favourites were known to be good items.

        Whoever chose the slates of a ranker that does not learn may have known more than the log
        does. The posterior takes them for any items, and would then sell the ranker short.
        """
        shares = showings.sum(1) / showings.sum(0).mean()
        favour = (shares - shares.mean()).clip(0) / max(1 - shares.mean(), 1e-9)
        better = self._fitted._world_of(self._fitted._posterior.given_good_items(favour))
        trials = self._sample, Trial.of(better, self._horizon, self._sample.seed)
        usual, other = (play_ranker(trial, make, 1).values[0] for trial in trials)
        return other - usual

    def _intervals(self, values: FloatArray, shifts: Iterable[float] = (0, 0, 0)) -> _Row:
        """All but "ips", from `METRICS` of shape (worlds, episodes, 3).

        Intervals hold all worlds. Estimates promise no popularity that the log has not shown, so
        they are means over the worlds that do not extrapolate it, or else those that do so least.
        """
        rate, welfare, gini = np.moveaxis(values, -1, 0)
        logged, errors = np.moveaxis(np.array(self._logged), 0, -1)[..., None]
        by_rate, by_welfare, by_gini = shifts
        is_kept = self._extrapolations <= np.quantile(self._extrapolations, _LEAST_KEPT)
        row = {}
        for name, own, error, shift, bounds in (
            ("click_rate", rate, 0.0, by_rate, (0, 1)),
            ("welfare", welfare, 0.0, by_welfare, (-np.inf, np.inf)),
            ("gini", gini, 0.0, by_gini, (0, 1)),
            ("gain", rate - logged[0], errors[0].mean(), by_rate, (-1, 1)),
            ("welfare_gain", welfare - logged[1], errors[1].mean(), by_welfare, (-np.inf, np.inf)),
        ):
            interval = posterior_interval(own, error, is_share=name == "click_rate")
            row[name] = Interval(*np.clip(widened(interval, own[is_kept].mean(), shift), *bounds))
        return row

    @property
    def _scores_propensities(self) -> bool:
        return self._log.propensities is not None and not self._fitted.conditional

    def _notes(self) -> list[str]:
        log = self._log
        notes = [
            (
                True,
                f"Each ranker played {counted(self._horizon, 'round')} in each of {self._n_worlds} "
                "worlds drawn from the posterior, and did so twice if it learns. It was told "
                "nothing of the log.",
            ),
            (
                self._horizon < self._length,
                f"The episodes are shorter than the log, which stands for {self._length:,} rounds.",
            ),
            (log.n_markets > 1, "An episode is one market, as long as the average round's."),
            (
                not replay.compared_rounds(log).all(),
                "The logged ranker's row leaves out the markets without popularity.",
            ),
            (
                self._sample.start.any(),
                "Items start with the counts that they had when first shown.",
            ),
            (
                self._fitted.conditional,
                "The log has only rounds with a selection, so compare the click rates with each "
                "other, and not with a real one.",
            ),
            (
                log.propensities is not None,
                "Inverse-propensity scoring is given for a ranker that does not learn, if the log "
                "has some of its items in each of its positions."
                if self._scores_propensities
                else "Inverse-propensity scoring needs the rounds without a selection too.",
            ),
        ]
        # Drawn worlds may have popularity bias where the likeliest has none.
        is_possible = self._fitted._posterior.chance_of_popularity > 0
        assumed = [
            x for x in self._centre.assumptions() if not (is_possible and x == NO_POPULARITY)
        ]
        return [*(sentence for applies, sentence in notes if applies), *assumed]
